"""Networks with one hidden layer, trained many at a time."""
