"""ARIMA(1, 1, 1) for many windows at once, averaged over a grid of coefficients like smoothing."""

from itertools import product

import numpy as np

from lagwise.models.smoothing.grid import Grid
from lagwise.models.smoothing.level import (
    LEAST_DAMPING,
    WINDOWS_AT_ONCE,
    akaike_weights,
    straight_slope,
    travelled,
)
from lagwise.runtime.compiling import compiled

AUTOREGRESSIVE = (-0.4, 0.0, 0.3, 0.5, 0.7, 0.85, 0.95)
# Near -1, this undoes the differencing: the series then returns to a level, or to a line.
MOVING_AVERAGE = (-0.95, -0.7, -0.35, 0.0, 0.3)
# Each pair of coefficients is tried without a drift and with one, which costs a parameter.
SETTINGS = np.array([*product(AUTOREGRESSIVE, MOVING_AVERAGE, (0, 1))])


def arima(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """(windows, steps), from (windows, rows), the oldest first, with NaN before a series begins."""
    autoregressive, _, drifting = SETTINGS.T[:, :, None]
    # The drift is not halved as Theta's is, so its slope must forget an ended trend twice as fast.
    drift = drifting * straight_slope(values, grid.half_life / 2)
    changes = np.diff(values)
    expected, misfit = _recursion(changes, drift, SETTINGS, grid.memory, grid.power == 2)
    weights = akaike_weights(misfit, (~np.isnan(changes)).sum(axis=1), drifting, grid)
    settled = (weights * expected).T @ (1 + travelled(autoregressive, steps - 1))
    drifted = np.outer((weights * drift).sum(axis=0), travelled(LEAST_DAMPING, steps))
    return values[:, -1:] + settled + drifted


@compiled
def _recursion(
    changes: np.ndarray, drifts: np.ndarray, settings: np.ndarray, memory: float, squared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The part of the next change that is not drift, and the misfit, as (settings, windows)."""
    expectations, misfits = np.zeros(drifts.shape), np.zeros(drifts.shape)
    for start in range(0, len(changes), WINDOWS_AT_ONCE):
        part = slice(start, start + WINDOWS_AT_ONCE)
        rows = changes[part].T.copy()
        for setting in range(len(settings)):
            autoregressive, moving_average = settings[setting, 0], settings[setting, 1]
            expected, misfit = expectations[setting][part], misfits[setting][part]
            drift = drifts[setting][part]
            for row in range(len(rows)):
                for n in range(len(drift)):
                    beyond_drift = rows[row, n] - drift[n]
                    beyond_drift = 0.0 if np.isnan(beyond_drift) else beyond_drift
                    error = beyond_drift - expected[n]
                    misfit[n] = memory * misfit[n] + (error * error if squared else abs(error))
                    expected[n] = autoregressive * beyond_drift + moving_average * error
    return expectations, misfits
