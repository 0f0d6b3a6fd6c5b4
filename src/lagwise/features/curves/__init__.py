"""The families that fit a curve to each lag: parametric and monotone."""
