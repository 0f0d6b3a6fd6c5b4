"""The seasonal decomposition in whole-array NumPy, as an oracle for the compiled one."""

import numpy as np

from lagwise.data.gaps import median
from lagwise.models.smoothing.season import (
    EDGE_WEIGHT,
    MEMORY,
    MULTIPLICATIVE_SLACK,
    ODD_DISTANCE,
    SHRINKAGE,
    Season,
)


def season_by_arrays(values: np.ndarray, period: int, robust: bool) -> Season:
    ones, zeros = np.ones((len(values), period)), np.zeros((len(values), period))
    if period < 2 or values.shape[1] <= period:
        return Season(ones, zeros)
    values = np.pad(values, ((0, 0), (-values.shape[1] % period, 0)), constant_values=np.nan)
    trend, weights = _trend(values, period)
    positive = (np.minimum(values, trend) > 0).all(1, keepdims=True, where=~np.isnan(values))
    absolute, relative = values - trend, values / np.where(trend > 0, trend, np.nan) - 1
    if robust:
        weights = weights * _agreement(np.where(positive, relative, absolute), period)
    offset, additive_misfit = _indices(absolute, weights, period)
    swing, misfit = _indices(relative, weights, period)
    errors = [np.nansum(weights * own**2, axis=1) for own in (misfit * trend, additive_misfit)]
    multiplicative = positive & (errors[0] <= MULTIPLICATIVE_SLACK * errors[1])[:, None]
    return Season(
        np.where(multiplicative, (1 + swing).clip(0.01), ones),
        np.where(multiplicative, zeros, offset),
    )


def _trend(values: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """A centred mean over one period, carried to both ends along the mean slope; and weights."""
    rows, half = values.shape[1], period // 2
    first, time = np.isnan(values).sum(axis=1, keepdims=True), np.arange(rows)
    enough = rows - first > period + 1
    newest = np.nan_to_num(values[:, -1:])
    totals = np.pad(np.nancumsum(values - newest, axis=1), ((0, 0), (1, 0)))
    centre = np.minimum(np.maximum(time, first + half), rows - 1 - half)

    def total(position: np.ndarray) -> np.ndarray:
        return np.take_along_axis(totals, position.clip(0, rows), axis=1)

    # For an even period, the mean of the two stretches that lie half a step to either side.
    sums = total(centre + half + 1) - total(centre + half + 1 - period)
    sums += total(centre - half + period) - total(centre - half)
    changes = values[:, period:] - values[:, :-period]
    slope = (
        np.nansum(changes, axis=1, keepdims=True) / np.maximum(rows - first - period, 1) / period
    )
    trend = newest + sums / (2 * period) + slope * (time - centre)
    weights = np.where(centre == time, 1.0, EDGE_WEIGHT) * MEMORY ** ((rows - 1 - time) // period)
    return trend, weights * ((time >= first) & enough)


def _agreement(detrended: np.ndarray, period: int) -> np.ndarray:
    """A weight of 1, or less for a value that is far from the median of its phase."""
    values = detrended.reshape(len(detrended), -1, period)
    distances = np.abs(values - median(values, axis=1)[:, None]).reshape(len(detrended), -1)
    # A phase's middle value is its own median, and says nothing of the usual distance.
    usual = median(np.where(distances > 0, distances, np.nan), axis=1)[:, None]
    # It takes three values to tell which of them is odd.
    judged = np.tile(np.isfinite(values).sum(axis=1) > 2, values.shape[1])
    return np.where(judged, np.fmin(ODD_DISTANCE * usual / distances.clip(1e-300), 1) ** 2, 1)


def _indices(
    detrended: np.ndarray, weights: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each phase's weighted mean, shrunk as by James and Stein; and what the means leave over."""
    shape = (len(detrended), -1, period)
    values, weights = np.nan_to_num(detrended).reshape(shape), weights.reshape(shape)
    total = weights.sum(axis=1).clip(1e-300)
    means = (weights * values).sum(axis=1) / total
    misfit = values - means[:, None]
    # The variance of a weighted mean, as a share of the variance of one value.
    uncertain = np.square(weights / total[:, None]).sum(axis=1)
    spare = (total * (1 - uncertain)).sum(axis=1)
    noise = (weights * misfit**2).sum(axis=(1, 2)) / spare.clip(1e-300)
    means -= means.mean(axis=1, keepdims=True)
    chance = noise * uncertain.mean(axis=1) / means.var(axis=1, ddof=1).clip(1e-150)
    kept = np.where(spare > 1e-6, 1 - SHRINKAGE * chance, 0).clip(0)
    return means * kept[:, None], misfit.reshape(len(detrended), -1)
