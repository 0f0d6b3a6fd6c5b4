"""ARIMA(1, 1, 1) for many windows at once, averaged over a grid of coefficients like smoothing."""

from itertools import product

import numpy as np

from lagwise.models.smoothing.level import (
    LEAST_DAMPING,
    Grid,
    akaike_weights,
    straight_slope,
    travelled,
)

AUTOREGRESSIVE = (-0.4, 0.0, 0.3, 0.5, 0.7, 0.85, 0.95)
# Near -1, this undoes the differencing: the series then returns to a level, or to a line.
MOVING_AVERAGE = (-0.95, -0.7, -0.35, 0.0, 0.3)
# Each pair of coefficients is tried without a drift and with one, which costs a parameter.
SETTINGS = np.array([*product(AUTOREGRESSIVE, MOVING_AVERAGE, (0, 1))])


def arima(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """(windows, steps), from (windows, rows), the oldest first, with NaN before a series begins."""
    autoregressive, moving_average, drifting = SETTINGS.T[:, :, None]
    # The drift is not halved as Theta's is, so its slope must forget an ended trend twice as fast.
    drift = drifting * straight_slope(values, grid.half_life / 2)
    changes = np.diff(values).T.copy()
    begun = ~np.isnan(changes)

    # `expected` is the part of the next change that is not drift.
    expected, misfit = np.zeros_like(drift), np.zeros_like(drift)
    for change, own in zip(changes, begun, strict=True):
        beyond_drift = change - drift if own.all() else np.where(own, change - drift, 0)
        error = beyond_drift - expected
        misfit *= grid.memory
        misfit += np.abs(error) ** grid.power
        expected = autoregressive * beyond_drift + moving_average * error

    weights = akaike_weights(misfit, begun.sum(axis=0), drifting, grid)
    settled = (weights * expected).T @ (1 + travelled(autoregressive, steps - 1))
    drifted = np.outer((weights * drift).sum(axis=0), travelled(LEAST_DAMPING, steps))
    return values[:, -1:] + settled + drifted
