"""Which seasons apply to a series: those of its frequency, or else those that its values show."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from lagwise.data.panel import Panel
from lagwise.thresholds import THRESHOLDS

NEWEST_VALUES = 20_000
MOST_SERIES = 50


def seasons_of(panel: Panel, target: str) -> tuple[int, ...]:
    """In ascending order, those that a typical series holds twice.

    The shortest is included as soon as it has begun to repeat, since it can then be carried on.
    """
    channel = panel.channel(target)
    natural, rows = natural_seasons(panel, target, channel.parts), np.median(channel.size)
    return tuple(s for s in natural if rows >= 2 * s or (s == natural[0] and rows > s + 2))


def natural_seasons(panel: Panel, target: str, series: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Those of the target's frequency or, if that has none, those that these `series` show."""
    frequency = panel.specs[target].frequency or panel.schema.frequency
    return frequency.seasons or detect_seasons(series)


def detect_seasons(series: Sequence[np.ndarray]) -> tuple[int, ...]:
    """The shortest strong period, and a multiple of it that repeats more closely still, if any."""
    from scipy.signal import find_peaks

    longest = sorted(series, key=len, reverse=True)[:MOST_SERIES]
    parts = [_bridged(values[-NEWEST_VALUES:]) for values in longest]
    rows = len(parts[len(parts) // 2])
    if rows < 12:
        return ()
    # Differences show a season through a wandering level, and the values show one through noise.
    curves = [
        _autocorrelation(form, rows // 3 + 2)
        for part in parts
        if len(part) >= rows
        for form in (np.diff(part), _without_trend(part))
    ]
    curve = np.mean(curves, axis=0)
    noise = 3 / np.sqrt(rows)
    peaks, _ = find_peaks(
        curve, max(THRESHOLDS.min_season_correlation, noise), prominence=max(0.15, noise)
    )
    peaks = peaks[[_beyond_chance(curve, peak, rows) for peak in peaks]] if len(peaks) else peaks
    if not len(peaks):
        return ()
    short = int(peaks[np.argmax(curve[peaks] >= 0.7 * curve[peaks].max())])
    # A broad peak's top is uncertain, but a period that is off by one drifts away in its multiples.
    nearby = range(short - short // 10, short + short // 10 + 1)
    cycles = np.arange(1, min(max((len(curve) - 1) // nearby[-1], 0), 4) + 1)
    short = max(nearby, key=lambda period: curve[period * cycles].sum()) if len(cycles) else short
    multiples = curve[short::short][:15]
    # A second season stands above the multiples of the first on both sides of it.
    gains = multiples[1:-1] - np.maximum(multiples[:-2], multiples[2:])
    repeats = np.flatnonzero((gains > max(0.02, noise / 3)) & (multiples[1:-1] > multiples[0]))
    return (short, short * int(repeats[0] + 2)) if len(repeats) else (short,)


def _beyond_chance(curve: np.ndarray, period: int, rows: int) -> bool:
    """Whether a period, with its first multiples, stands above the luckiest of all lags tried."""
    multiples = curve[period::period][:4]
    evidence = np.cumsum(multiples) / np.sqrt(np.arange(1, len(multiples) + 1))
    # The curve of pure noise has a standard deviation of about 1.1 / sqrt(rows).
    return (
        evidence.max()
        > NormalDist().inv_cdf(1 - THRESHOLDS.false_season_rate / len(curve)) * 1.1 / rows**0.5
    )


def _bridged(values: np.ndarray) -> np.ndarray:
    observed = np.flatnonzero(~np.isnan(values))
    if not len(observed):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), observed, values[observed] - values[observed[0]])


def _without_trend(values: np.ndarray) -> np.ndarray:
    time = np.arange(len(values)) - (len(values) - 1) / 2
    return values - time * (time @ values) / (time @ time)


def _autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    centred = values - values.mean()
    # What is left of a straight line or a constant is rounding error.
    if np.abs(centred).max() <= 1e-9 * np.abs(values).max():
        return np.zeros(lags)
    spectrum = np.fft.rfft(centred, 2 * len(centred))
    products = np.fft.irfft(spectrum * spectrum.conj())[:lags]
    return products / products[0]
