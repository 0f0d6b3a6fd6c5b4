"""Smooths the level and the trend of many windows at once, over a grid of settings.

Averaging the grid by Akaike weights (Kolassa, 2011) takes the place of a search for each window.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.models.smoothing.grid import Grid
from lagwise.runtime.compiling import compiled

# How much of each error goes into the level.
ALPHAS = np.array([0.05, 0.12, 0.2, 0.33, 0.55, 0.8, 1.0])
STARTING_ROWS = 24
# Even a trend that was steady so far fades in a forecast, by at least this much at each step.
LEAST_DAMPING = 0.98
# A recursion runs on so many windows side by side, as vector operations within the cache.
WINDOWS_AT_ONCE = 128


class Smoothed(NamedTuple):
    """For each setting and window: its weight, and its final level and slope."""

    weights: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    alpha: np.ndarray
    damping: np.ndarray


def straight_slope(values: np.ndarray, half_life: float) -> np.ndarray:
    """The least-squares slope of each of (windows, rows), in which NaN counts for nothing."""
    return _slopes(values, 0.5 ** (np.arange(values.shape[1])[::-1] / half_life))


def travelled(damping: np.ndarray | float, steps: np.ndarray) -> np.ndarray:
    """How far a slope of 1 leads in so many steps, if it is damped before each."""
    return damping * (1 - damping**steps) / (1 - damping)


def akaike_weights(
    misfit: np.ndarray, counts: np.ndarray, parameters: np.ndarray, grid: Grid
) -> np.ndarray:
    """The weight of each setting. `misfit` is (settings, windows), a sum of `counts` errors."""
    spare = (counts - parameters - 1).clip(0.5)
    remembered = np.append(0, grid.memory ** np.arange(counts.max())).cumsum()[counts]
    deviance = 2 / grid.power * remembered * np.log(misfit.clip(1e-300))
    akaike = deviance + 2 * parameters * counts / spare
    weights = np.exp((akaike.min(axis=0) - akaike) / 2)
    return weights / weights.sum(axis=0)


def smooth(values: np.ndarray, grid: Grid) -> Smoothed:
    """From (windows, rows), the oldest first, with NaN before a series begins."""
    beta, damping, parameters = np.repeat(grid.trends, len(ALPHAS), axis=0).T.copy()[:, :, None]
    alpha = np.tile(ALPHAS, len(grid.trends))[:, None]
    first = np.isnan(values).sum(axis=1)
    counts = values.shape[1] - first
    slope = straight_slope(values, grid.half_life) * (damping > 0)

    # The starting level is what the same smoothing, run backward, makes of the first values.
    ahead = np.arange(STARTING_ROWS)
    opening = np.take_along_axis(values, (first[:, None] + ahead).clip(max=values.shape[1] - 1), 1)
    memory, inside = (1 - alpha) ** ahead, (ahead < counts[:, None]).T
    level = memory @ np.where(inside, opening.T, 0) - slope * ((memory * (ahead + 1)) @ inside)
    level /= (memory @ inside).clip(1e-300)

    misfit = _recursion(values, level, slope, alpha, beta, damping, grid.memory, grid.power == 2)
    return Smoothed(akaike_weights(misfit, counts, parameters, grid), level, slope, alpha, damping)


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
    counts, alpha = np.isfinite(values).sum(axis=1), smoothed.alpha
    behind = (1 - (1 - alpha) ** counts) / alpha - 1
    level = (smoothed.weights * (smoothed.level + drift * behind)).sum(axis=0)
    return level[:, None] + drift[:, None] * steps


@compiled
def _slopes(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    slopes = np.zeros(len(values))
    for window in range(len(values)):
        total = times = squares = levels = products = 0.0
        for row in range(len(weights)):
            value = values[window, row]
            if not np.isnan(value):
                weight, time = weights[row], row + 1 - len(weights)
                total += weight
                times += weight * time
                squares += weight * time * time
                levels += weight * value
                products += weight * time * value
        spread = total * squares - times * times
        if spread > 0:
            slopes[window] = (total * products - times * levels) / spread
    return slopes


@compiled
def _recursion(
    values: np.ndarray,
    levels: np.ndarray,
    slopes: np.ndarray,
    alphas: np.ndarray,
    betas: np.ndarray,
    dampings: np.ndarray,
    memory: float,
    squared: bool,
) -> np.ndarray:
    """Takes `levels` and `slopes` to the windows' ends, and gives the misfits in their shape."""
    misfits = np.zeros(levels.shape)
    for start in range(0, len(values), WINDOWS_AT_ONCE):
        part = slice(start, start + WINDOWS_AT_ONCE)
        rows = values[part].T.copy()
        for setting in range(len(levels)):
            alpha, beta, damping = alphas[setting, 0], betas[setting, 0], dampings[setting, 0]
            level, slope = levels[setting][part], slopes[setting][part]
            misfit = misfits[setting][part]
            for row in range(len(rows)):
                for n in range(len(level)):
                    begun, damped = not np.isnan(rows[row, n]), damping * slope[n]
                    # Each is stored anew in any case, as a store under a condition is slow.
                    expected = level[n] + (damped if begun else 0.0)
                    error = rows[row, n] - expected if begun else 0.0
                    misfit[n] = memory * misfit[n] + (error * error if squared else abs(error))
                    level[n] = expected + alpha * error
                    slope[n] = (damped if begun else slope[n]) + beta * alpha * error
    return misfits
