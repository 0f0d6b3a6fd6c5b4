"""Fits an ensemble: validation in time order, the search for defaults, weights and intervals."""
