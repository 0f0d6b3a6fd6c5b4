"""Exponential smoothing, Theta and ARIMA, which extrapolate each window on its own."""
