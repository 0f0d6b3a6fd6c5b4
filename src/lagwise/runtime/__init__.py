"""Where fits run, and how they are watched and resumed."""
