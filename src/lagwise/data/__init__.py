"""From files to series on a time grid, and the regression tasks made of them."""
