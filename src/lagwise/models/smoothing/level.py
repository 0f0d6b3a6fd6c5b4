"""Smooths the level and the trend of many windows at once, over a grid of settings.

Averaging the grid by Akaike weights (Kolassa, 2011) takes the place of a search for each window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# How much of each error goes into the level.
ALPHAS = np.array([0.05, 0.12, 0.2, 0.33, 0.55, 0.8, 1.0])
STARTING_ROWS = 24
# Even a trend that was steady so far fades in a forecast, by at least this much at each step.
LEAST_DAMPING = 0.98


class Trend(NamedTuple):
    """The share of the level's correction that goes into the slope, and the slope's decay."""

    beta: float
    damping: float
    parameters: int


NO_TREND = Trend(0.0, 0.0, 2)
TRENDS = (
    NO_TREND,
    Trend(0.0, 1.0, 3),
    Trend(0.06, 0.98, 4),
    Trend(0.2, 0.92, 4),
    Trend(0.5, 0.85, 4),
)


class Smoothed(NamedTuple):
    """For each setting and window: its weight, and its final level and slope."""

    weights: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    alpha: np.ndarray
    damping: np.ndarray


def straight_slope(values: np.ndarray) -> np.ndarray:
    """The least-squares slope of each of (windows, rows), in which NaN counts for nothing."""
    seen = ~np.isnan(values)
    time = np.arange(values.shape[1]) * seen
    time = (time - time.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)) * seen
    return np.nansum(time * values, axis=1) / np.square(time).sum(axis=1).clip(1e-300)


def smooth(values: np.ndarray, trends: Sequence[Trend]) -> Smoothed:
    """From (windows, rows), the oldest first, with NaN before a series begins."""
    beta, damping, parameters = np.repeat(trends, len(ALPHAS), axis=0).T[:, :, None]
    alpha = np.tile(ALPHAS, len(trends))[:, None]
    first = np.isnan(values).sum(axis=1)
    counts = values.shape[1] - first
    slope = straight_slope(values) * (damping > 0)

    # The starting level is what the same smoothing, run backward, makes of the first values.
    ahead = np.arange(STARTING_ROWS)
    opening = np.take_along_axis(values, (first[:, None] + ahead).clip(max=values.shape[1] - 1), 1)
    memory, inside = (1 - alpha) ** ahead, (ahead < counts[:, None]).T
    level = memory @ np.where(inside, opening.T, 0) - slope * ((memory * (ahead + 1)) @ inside)
    level /= (memory @ inside).clip(1e-300)

    squares, filled = np.zeros_like(level), np.nan_to_num(values).T.copy()
    for time in range(first.min(), values.shape[1]):
        begun = time >= first if time < first.max() else True
        slope *= damping**begun
        level += slope * begun
        error = (filled[time] - level) * begun
        squares += error * error
        error *= alpha
        level += error
        slope += beta * error

    spare = (counts - parameters - 1).clip(0.5)
    akaike = counts * np.log(squares.clip(1e-300)) + 2 * parameters * counts / spare
    weights = np.exp((akaike.min(axis=0) - akaike) / 2)
    return Smoothed(weights / weights.sum(axis=0), level, slope, alpha, damping)


def damped_trend(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(windows, steps), after Gardner and McKenzie (1985)."""
    smoothed = smooth(values, TRENDS)
    damping = smoothed.damping.clip(max=LEAST_DAMPING)
    travelled = damping * (1 - damping**steps) / (1 - damping)
    level = (smoothed.weights * smoothed.level).sum(axis=0)
    return level[:, None] + (smoothed.weights * smoothed.slope).T @ travelled


def theta(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(windows, steps): simple smoothing plus half the slope (Hyndman and Billah, 2003)."""
    smoothed, drift = smooth(values, [NO_TREND]), straight_slope(values) / 2
    counts, alpha = np.isfinite(values).sum(axis=1), smoothed.alpha
    behind = (1 - (1 - alpha) ** counts) / alpha - 1
    level = (smoothed.weights * (smoothed.level + drift * behind)).sum(axis=0)
    return level[:, None] + drift[:, None] * steps
