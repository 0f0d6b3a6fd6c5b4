"""Extrapolates the level and trend of many windows at once: by smoothing, Theta or ARIMA.

Each method averages a grid of settings by Akaike weights (Kolassa, 2011), which takes the place of
a search for each window. A power transform (Box and Cox, 1964) first evens out a window's changes.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.core.compiling import compiled
from lagwise.core.limits import TINY
from lagwise.data.gaps import quotient
from lagwise.models.smoothing.grid import Grid

# How much of each error goes into the level.
ALPHAS = np.array([0.05, 0.12, 0.2, 0.33, 0.55, 0.8, 1.0])
STARTING_ROWS = 24
# Even a trend that was steady so far fades in a forecast, by at least this much at each step.
LEAST_DAMPING = 0.98
# A recursion runs on so many windows side by side, as vector operations within the cache.
WINDOWS_AT_ONCE = 256

# The coefficients that ARIMA(1, 1, 1) averages over.
AUTOREGRESSIVE = (-0.4, 0.0, 0.3, 0.5, 0.7, 0.85, 0.95)
# Near -1, this undoes the differencing: the series then returns to a level, or to a line.
MOVING_AVERAGE = (-0.95, -0.7, -0.35, 0.0, 0.3)
# Each pair of coefficients is tried without a drift and with one, which costs a parameter.
ARIMA_SETTINGS = np.array([*product(AUTOREGRESSIVE, MOVING_AVERAGE, (0, 1))])


class Smoothed(NamedTuple):
    """For each setting and window: its weight, and its final level and slope."""

    weights: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    alpha: np.ndarray
    damping: np.ndarray


def straight_slope(values: np.ndarray, half_life: float) -> np.ndarray:
    """The least-squares slope of each of (windows, rows), in which NaN counts for nothing."""
    ages, seen = np.arange(values.shape[1])[::-1], np.isfinite(values)
    weights = 0.5 ** (ages / half_life) * np.vander(-ages, 3, increasing=True).T
    total, times, squares = weights @ seen.astype(float).T
    levels, products, _ = weights @ np.where(seen, values, 0).T
    return np.nan_to_num(quotient(total * products - times * levels, total * squares - times**2))


def travelled(damping: np.ndarray | float, steps: np.ndarray) -> np.ndarray:
    """How far a slope of 1 leads in so many steps, if it is damped before each."""
    return damping * (1 - damping**steps) / (1 - damping)


def _follow(
    values: np.ndarray,
    level: np.ndarray,
    change: np.ndarray,
    settings: np.ndarray,
    parameters: np.ndarray,
    grid: Grid,
) -> np.ndarray:
    """Runs `_recursion`, and gives the Akaike weights as (settings, windows)."""
    misfit = _recursion(values, level, change, settings, grid.memory, grid.power == 2)
    counts = np.isfinite(values).sum(axis=1)
    spare = (counts - parameters - 1).clip(0.5)
    remembered = np.append(0, grid.memory ** np.arange(counts.max())).cumsum()[counts]
    deviance = 2 / grid.power * remembered * np.log(misfit.clip(TINY))
    akaike = deviance + 2 * parameters * counts / spare
    weights = np.exp((akaike.min(axis=0) - akaike) / 2)
    return weights / weights.sum(axis=0)


def smooth(values: np.ndarray, grid: Grid) -> Smoothed:
    """From (windows, rows), the oldest first, with NaN before a series begins."""
    beta, damping, parameters = np.repeat(grid.trends, len(ALPHAS), axis=0).T[:, :, None]
    alpha = np.tile(ALPHAS, len(grid.trends))[:, None]
    slope = straight_slope(values, grid.half_life) * (damping > 0)

    # The starting level is what the same smoothing, run backward, makes of the first values.
    ahead = np.arange(STARTING_ROWS)
    rows = ahead[:, None] + np.isnan(values).argmin(axis=1)
    inside = rows < values.shape[1]
    opening = np.where(inside, np.take_along_axis(values.T, rows * inside, 0), 0)
    memory = (1 - alpha) ** ahead
    level = memory @ opening - slope * ((memory * (ahead + 1)) @ inside)
    level /= (memory @ inside).clip(TINY)

    change, settings = damping * slope, np.hstack([alpha, damping, damping * alpha * beta])
    weights = _follow(values, level, change, settings, parameters, grid)
    return Smoothed(weights, level, change / damping.clip(TINY), alpha, damping)


def damped_trend(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """(windows, steps), after Gardner and McKenzie (1985)."""
    smoothed = smooth(values, grid)
    ahead = travelled(smoothed.damping.clip(max=LEAST_DAMPING), steps)
    level = (smoothed.weights * smoothed.level).sum(axis=0)
    return level[:, None] + (smoothed.weights * smoothed.slope).T @ ahead


def theta(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """(windows, steps): simple smoothing plus half the slope (Hyndman and Billah, 2003)."""
    smoothed = smooth(values, replace(grid, trends=grid.trends[:1]))
    drift = straight_slope(values, grid.half_life) / 2
    counts = np.isfinite(values).sum(axis=1)
    alpha = smoothed.alpha
    behind = (1 - (1 - alpha) ** counts) / alpha - 1
    level = (smoothed.weights * (smoothed.level + drift * behind)).sum(axis=0)
    return level[:, None] + drift[:, None] * steps


@compiled
def _recursion(
    values: np.ndarray,
    levels: np.ndarray,
    changes: np.ndarray,
    settings: np.ndarray,
    memory: float,
    squared: bool,
) -> np.ndarray:
    """Takes `levels` and `changes` to the windows' ends, and gives the misfits in their shape.

    A value is expected at the level plus the change. Each of the `settings` has the share of an
    error that goes into the level, the change's decay, and the share that goes into the change.
    With no share for the level, that stays fixed, which makes the model an ARMA(1, 1).
    """
    misfits = np.zeros(levels.shape)
    for start in range(0, len(values), WINDOWS_AT_ONCE):
        part = slice(start, start + WINDOWS_AT_ONCE)
        rows = values[part].T.copy()
        for setting, (alpha, damping, gain) in enumerate(settings):
            level, change = levels[setting][part], changes[setting][part]
            misfit = misfits[setting][part]
            for row in range(len(rows)):
                for n in range(len(level)):
                    begun = not np.isnan(rows[row, n])
                    # Each is stored anew in any case, as a store under a condition is slow.
                    expected = level[n] + (change[n] if begun else 0.0)
                    error = rows[row, n] - expected if begun else 0.0
                    misfit[n] = memory * misfit[n] + (error * error if squared else abs(error))
                    change[n] = (damping if begun else 1.0) * change[n] + gain * error
                    if alpha:
                        level[n] = expected + alpha * error
    return misfits


def arima(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """(windows, steps) by ARIMA(1, 1, 1) with a fading drift. `values` are as in `smooth`."""
    autoregressive, moving_average, drifting = ARIMA_SETTINGS.T[:, :, None]
    # The drift is not halved as Theta's is, so its slope must forget an ended trend twice as fast.
    drift = drifting * straight_slope(values, grid.half_life / 2)
    # The drift is the fixed level of the differences, and the part beyond it is `expected`.
    expected, fixed = np.zeros(drift.shape), np.zeros(drifting.shape)
    settings = np.hstack([fixed, autoregressive, autoregressive + moving_average])
    weights = _follow(np.diff(values), drift, expected, settings, drifting, grid)
    settled = (weights * expected).T @ (1 + travelled(autoregressive, steps - 1))
    drifted = np.outer((weights * drift).sum(axis=0), travelled(LEAST_DAMPING, steps))
    return values[:, -1:] + settled + drifted


def likely_power(values: np.ndarray, least: float) -> np.ndarray:
    """The mean of 1 and `least`, each weighed by its likelihood for a random walk with drift.

    From (windows, rows), with NaN before a series begins, to (windows, 1). It is 1 for a window
    that is not all positive.
    """
    power = np.ones((len(values), 1))
    plain = _scatter(values)
    # A straight line has no scatter to even out.
    eligible = ~(values <= 0).any(axis=1) & (plain > 0)
    values, plain = values[eligible], plain[eligible]
    changed = np.isfinite(values[:, :-1])
    transformed = (_scatter(values**least) / least).clip(TINY)
    # The Jacobian puts both likelihoods in the units of the plain values.
    jacobian = (least - 1) * np.log(values[:, 1:]).sum(axis=1, where=changed)
    log_odds = changed.sum(axis=1) * (np.log(plain) - np.log(transformed)) + jacobian
    power[eligible, 0] -= (1 - least) * expit(log_odds)
    return power


def raised(values: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Each window to its `power`, keeping the sign so that a falling series may cross zero."""
    return values if (power == 1).all() else np.copysign(np.abs(values) ** power, values)


@compiled
def _scatter(values: np.ndarray) -> np.ndarray:
    """The summed distance of each window's changes from their mean."""
    scatter = np.zeros(len(values))
    for window, series in enumerate(values):
        while len(series) and np.isnan(series[0]):
            series = series[1:]
        for row in range(1, len(series)):
            mean = (series[-1] - series[0]) / (len(series) - 1)
            scatter[window] += abs(series[row] - series[row - 1] - mean)
    return scatter
