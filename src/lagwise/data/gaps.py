"""Estimates the values in a series' gaps from those that were observed before them."""

from collections.abc import Sequence

import numpy as np

# A gap is estimated from so many earlier seasons.
REPEATS = 4


def filled(values: np.ndarray, seasons: Sequence[int] = (), repeats: int = REPEATS) -> np.ndarray:
    """The values with an estimate in each gap after the first of them.

    An estimate is the value at that time of an earlier season, moved to the level before the gap.
    The longest of the `seasons` that has such values is used, and if none has, the last value.
    """
    missing = np.isnan(values)
    observed, result = np.flatnonzero(~missing), values.copy()
    gaps = np.flatnonzero(missing & np.maximum.accumulate(~missing))
    if not len(gaps):
        return result
    last = observed[np.searchsorted(observed, gaps) - 1]
    result[gaps] = values[last]
    for season in seasons:
        estimates = _from_earlier_seasons(values, gaps, last, season, repeats)
        result[gaps] = np.where(np.isnan(estimates), result[gaps], estimates)
    return result


def first_read(observed: np.ndarray, seasons: Sequence[int], repeats: int) -> int:
    """The first row that the estimates in a gap depend on, by the mask of the values before it."""
    stop = np.flatnonzero(observed).max(initial=0) + 1
    return max(int(stop) - ((repeats + 1) * max(seasons) if seasons else 1), 0)


def lagged(values: np.ndarray, steps: int, before: float = np.nan) -> np.ndarray:
    """Each value so many steps earlier along the last axis, and `before` where there is none."""
    earlier = np.full_like(values, before)
    earlier[..., steps:] = values[..., :-steps]
    return earlier


def median(values: np.ndarray, axis: int) -> np.ndarray:
    """As `np.nanmedian`, with NaN where all values are, but far quicker on short axes."""
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, n, axis) for n in ((count - 1) // 2, count // 2))
    return ((low + high) / 2).squeeze(axis)


def quotient(values: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """NaN where the divisor is not positive."""
    return values / np.where(divisors > 0, divisors, np.nan)


def _from_earlier_seasons(
    values: np.ndarray, gaps: np.ndarray, last: np.ndarray, season: int, repeats: int
) -> np.ndarray:
    """The median over several seasons, so that one odd season does not count."""
    same_phase = last + (gaps - last - 1) % season + 1
    # The further into a gap, the less the last value says, and the more values give the level.
    oldest = (last + 1 - np.minimum(gaps - last, season)).clip(0)
    estimates = np.full((len(gaps), repeats), np.nan)
    for estimate, lag in zip(estimates.T, range(season, len(values), season), strict=False):
        earlier = lagged(values, lag)
        changes = np.append(np.nan, values - earlier)
        total, count = (
            sums[last + 1] - sums[oldest] for sums in np.nancumsum([changes, ~np.isnan(changes)], 1)
        )
        earlier = earlier[same_phase]
        floor = np.where(np.minimum(earlier, values[last]) >= 0, 0, -np.inf)
        estimate[:] = np.maximum(earlier + quotient(total, count), floor)
    return median(estimates, axis=1)
