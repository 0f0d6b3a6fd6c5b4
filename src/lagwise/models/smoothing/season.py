"""The season of each of many windows, by classical decomposition."""

from dataclasses import dataclass

import numpy as np

from lagwise.core.compiling import compiled, sort_columns, vectorised

# Each older season counts for this share of the one after it.
MEMORY = 0.75
# At the ends of a window the trend is only extrapolated, so values there say less of the season.
EDGE_WEIGHT = 0.7
# The season shrinks toward none by so many times the share of it that noise would explain.
SHRINKAGE = 1.2
# A positive series is taken as multiplicative unless that fits this much worse than additive.
MULTIPLICATIVE_SLACK = 1.1
# Beyond this many times the usual distance from the median of its phase, a value is odd.
ODD_DISTANCE = 4.0


@dataclass(frozen=True, eq=False)
class Season:
    """A value is `adjusted * factor + offset`. Both are (windows, period), from step 1 on."""

    factor: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, period: int, robust: bool = False) -> "Season":
        """From (windows, rows), the oldest first, with NaN before a series begins."""
        season = cls(np.ones((len(values), period)), np.zeros((len(values), period)))
        if period > 1:
            _decompose(np.ascontiguousarray(values, float), robust, season.factor, season.offset)
        return season

    def remove(self, values: np.ndarray) -> np.ndarray:
        """Take the season out of `values`, which are the newest of each window."""
        phase = np.arange(-values.shape[1], 0) % self.factor.shape[1]
        return (values - self.offset.take(phase, axis=1)) / self.factor.take(phase, axis=1)

    def restore(self, adjusted: np.ndarray, steps: np.ndarray) -> np.ndarray:
        phase = (steps - 1) % self.factor.shape[1]
        return adjusted * self.factor[:, phase] + self.offset[:, phase]


@compiled
def _decompose(windows: np.ndarray, robust: bool, factor: np.ndarray, offset: np.ndarray) -> None:
    """Fills in the `factor` or the `offset` of each window that is longer than a season."""
    period = factor.shape[1]
    for number, values in enumerate(windows):
        while len(values) and np.isnan(values[0]):
            values = values[1:]
        if len(values) <= period + 1:
            continue
        trend, weights, absolute, relative, positive = _detrended(values, period)
        if robust:
            _discount_odd(weights, relative if positive else absolute)
        added, additive_misfit = _indices(absolute, weights, np.ones(trend.shape))
        swing, misfit = _indices(relative, weights, trend) if positive else (added, np.inf)
        for phase in range(period):
            if positive and misfit <= MULTIPLICATIVE_SLACK * additive_misfit:
                factor[number, phase] = max(1 + swing[phase], 0.01)
            else:
                offset[number, phase] = added[phase]


@compiled
def _detrended(
    values: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """The trend, each value's weight, and its absolute and relative distance from the trend.

    Each is (seasons, period), and 0 before the first value. Last comes whether all is positive.
    The trend is a centred mean over one period, carried to both ends along the mean slope.
    """
    rows, half, newest = len(values), period // 2, values[-1]
    totals, total = np.zeros(rows + 1), 0.0
    for row in range(rows):
        total += values[row] - newest
        totals[row + 1] = total
    slope = (total - totals[rows - period] - totals[period]) / (rows - period) / period
    shape = -(-rows // period), period
    trend, weights = np.zeros(shape), np.zeros(shape)
    absolute, relative, positive = np.zeros(shape), np.zeros(shape), True
    for season in range(len(trend)):
        age = len(trend) - 1 - season
        start, weight = rows - (age + 1) * period, MEMORY**age
        for phase in range(max(-start, 0), period):
            row = start + phase
            centre = min(max(row, half), rows - 1 - half)
            # For an even period, the mean of the two stretches that lie half a step to either side.
            sums = totals[centre + half + 1] - totals[centre + half + 1 - period]
            sums += totals[centre - half + period] - totals[centre - half]
            value = values[row]
            level = newest + sums / (2 * period) + slope * (row - centre)
            trend[season, phase] = level
            weights[season, phase] = weight if centre == row else weight * EDGE_WEIGHT
            absolute[season, phase], relative[season, phase] = value - level, value / level - 1
            positive &= min(value, level) > 0
    return trend, weights, absolute, relative, positive


@compiled
def _discount_odd(weights: np.ndarray, detrended: np.ndarray) -> None:
    """Lowers the weight of a value that is far from the median of its phase."""
    (seasons, period), ordered = detrended.shape, detrended.copy()
    # A phase that lacks its first value has one fewer, and that place is sorted to the end.
    counts, medians = seasons - (weights[0] == 0), np.empty(period)
    ordered[0][counts < seasons] = np.inf
    sort_columns(ordered)
    for phase, count in enumerate(counts):
        medians[phase] = (ordered[(count - 1) // 2, phase] + ordered[count // 2, phase]) / 2
    distances, found = np.empty(detrended.size), 0
    for season in range(seasons):
        for phase in range(period):
            distances[found] = distance = abs(detrended[season, phase] - medians[phase])
            # A phase's middle value is its own median, and says nothing of the usual distance.
            found += (distance > 0) & (weights[season, phase] > 0)
    limit = ODD_DISTANCE * np.median(distances[:found]) if found else np.inf
    for season in range(seasons):
        for phase in range(period):
            distance = abs(detrended[season, phase] - medians[phase])
            # It takes three values to tell which of them is odd.
            if distance > limit and counts[phase] > 2:
                weights[season, phase] *= (limit / distance) ** 2


@vectorised
def _indices(
    detrended: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each phase's weighted mean, shrunk as by James and Stein.

    Also gives the weighted squares of what the means leave over, each multiplied by its unit.
    """
    seasons, period = detrended.shape
    means, totals, squares = np.zeros(period), np.zeros(period), np.zeros(period)
    for season in range(seasons):
        for phase in range(period):
            weight = weights[season, phase]
            means[phase] += weight * detrended[season, phase]
            totals[phase] += weight
            squares[phase] += weight * weight
    centre = uncertainty = spare = noise = misfit = variance = 0.0
    for phase in range(period):
        total = max(totals[phase], 1e-150)
        means[phase] /= total
        centre += means[phase] / period
        # The variance of a weighted mean, as a share of the variance of one value.
        uncertain = squares[phase] / total**2
        uncertainty += uncertain / period
        spare += total * (1 - uncertain)
    for season in range(seasons):
        for phase in range(period):
            left = weights[season, phase] * (detrended[season, phase] - means[phase]) ** 2
            noise += left
            misfit += left * units[season, phase] ** 2
    for phase in range(period):
        variance += (means[phase] - centre) ** 2 / (period - 1)
    chance = noise / spare * uncertainty / max(variance, 1e-150)
    kept = max(1 - SHRINKAGE * chance, 0.0) if spare > 1e-6 else 0.0
    for phase in range(period):
        means[phase] = (means[phase] - centre) * kept
    return means, misfit
