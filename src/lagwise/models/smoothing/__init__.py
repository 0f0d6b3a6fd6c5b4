"""Exponential smoothing and Theta, which extrapolate each window on its own."""
