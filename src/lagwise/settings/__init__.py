"""A forecaster's arguments, checked and resolved."""
