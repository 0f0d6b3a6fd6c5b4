"""Smooths the level and the trend of many windows at once, over a grid of settings.

Averaging the grid by Akaike weights (Kolassa, 2011) takes the place of a search for each window.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lagwise.records import Record

# How much of each error goes into the level.
ALPHAS = np.array([0.05, 0.12, 0.2, 0.33, 0.55, 0.8, 1.0])
STARTING_ROWS = 24
# Even a trend that was steady so far fades in a forecast, by at least this much at each step.
LEAST_DAMPING = 0.98


@dataclass(frozen=True)
class Grid(Record, tag="smoothing.grid"):
    """The trends that are averaged, each at every alpha, and how they are weighed.

    Attributes:
        trends: For each, the share of the level's correction that goes into the slope, the slope's
            decay, and the count of parameters. The first is no trend.
        power: Errors count by this power of their size.
        memory: Each error counts for this share of the one after it.
        half_life: The steps over which a value's weight in the starting slope, or drift, halves.
        box_cox_floor: Positive values are first raised to a power between this and 1.
        robust: Whether a value far from the others at its time of the season counts for less.
    """

    trends: tuple[tuple[float, float, int], ...]
    power: int
    memory: float
    half_life: float
    box_cox_floor: float = 1.0
    robust: bool = False


# That of model files which name no grid.
FIRST_GRID = Grid(
    ((0.0, 0.0, 2), (0.0, 1.0, 3), (0.06, 0.98, 4), (0.2, 0.92, 4), (0.5, 0.85, 4)),
    power=2,
    memory=1.0,
    half_life=math.inf,
)
# The newer values count for more, so that a trend which has ended is soon let go.
GRID = Grid(
    (*FIRST_GRID.trends, (0.2, 0.98, 4)),
    power=1,
    memory=0.98,
    half_life=16.0,
    box_cox_floor=0.5,
    robust=True,
)


class Smoothed(NamedTuple):
    """For each setting and window: its weight, and its final level and slope."""

    weights: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    alpha: np.ndarray
    damping: np.ndarray


def straight_slope(values: np.ndarray, half_life: float) -> np.ndarray:
    """The least-squares slope of each of (windows, rows), in which NaN counts for nothing."""
    time = np.arange(1 - values.shape[1], 1)
    weights = ~np.isnan(values) * 0.5 ** (-time / half_life)
    time = time - (weights @ time / weights.sum(axis=1).clip(1e-300))[:, None]
    return np.nansum(weights * time * values, axis=1) / (weights * time**2).sum(axis=1).clip(1e-300)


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
    beta, damping, parameters = np.repeat(grid.trends, len(ALPHAS), axis=0).T[:, :, None]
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

    misfit, filled = np.zeros_like(level), np.nan_to_num(values).T.copy()
    for time in range(first.min(), values.shape[1]):
        begun = time >= first if time < first.max() else True
        slope *= damping**begun
        level += slope * begun
        error = (filled[time] - level) * begun
        misfit *= grid.memory
        misfit += np.abs(error) ** grid.power
        error *= alpha
        level += error
        slope += beta * error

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
