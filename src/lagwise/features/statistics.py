"""Sums, means and other statistics of each window, or of stretches of it.

Cumulative sums and moving averages follow Hido and Morimura (2012).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError, require_number
from lagwise.features.base import (
    Column,
    FixedFamily,
    Window,
    WindowBlock,
    mean_column,
    span_sums,
    sum_column,
    window_column,
)


@dataclass(frozen=True, kw_only=True)
class CumulativeSums(FixedFamily, tag="features.cumsum"):
    """The sums of the newest 1, 2, ..., `window` values of each series.

    The difference of two such sums is a delayed moving sum, so a sparse linear model on them can
    find the delay and the width of an effect.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
    """

    window: int | None = 24

    def _entries(self, window: Window) -> Iterator[tuple]:
        for last_lag in window.lags:
            yield (sum_column(window.source, window.first_lag, last_lag),)


@dataclass(frozen=True, kw_only=True)
class MovingAverages(FixedFamily, tag="features.moving_averages"):
    """Moving averages of each series, at every combination of delay and width.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        max_delay: Each average skips the newest 0 to `max_delay` values.
        max_width: Each average covers 1 to `max_width` values.
    """

    max_delay: int = field(default=3, metadata={"least": 0})
    max_width: int = 8

    def _entries(self, window: Window) -> Iterator[tuple]:
        for delay, first_lag in enumerate(window.lags[: self.max_delay + 1]):
            for last_lag in window.lags[delay:][: self.max_width]:
                yield (mean_column(window.source, first_lag, last_lag),)


@dataclass(frozen=True, eq=False)
class HaarBlock(WindowBlock, tag="block.haar"):
    """`spans` has a row for each column: its start, its newer half's width and its full width."""

    spans: Sequence[Sequence[int]]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        start, half, width = np.array(self.spans)[keep].T
        # Each span has its mean, and then its difference.
        is_difference = keep % 2 == 1
        newer, older = np.where(is_difference, half, width), (width - half)[is_difference]
        result = span_sums(values, start, newer) / newer
        result[:, is_difference] -= span_sums(values, (start + half)[is_difference], older) / older
        return result / np.where(is_difference, 2, 1)


@dataclass(frozen=True, kw_only=True)
class Haar(FixedFamily, tag="features.haar"):
    """Haar wavelet averages and differences of each window, over spans of 2, 4, 8, ... values.

    Spans are counted from the newest value, so only the oldest is cut short when the window's
    length is not a power of two.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        per_scale: How many of the newest spans to keep at each scale. None keeps all.

    Examples:
        >>> import numpy as np
        >>> from lagwise.features import Haar, Window
        >>> values = {"load": np.array([[8.0, 4.0]])}  # one row, the newest value first
        >>> block = Haar().fit([Window("load", 1, 2)], values, target=np.zeros(1), seed=0)
        >>> [column.name for column in block.columns]
        ['mean of load over lags 1 to 2', 'Haar difference of load over lags 1 to 2']
        >>> block.compute(values, keep=np.array([0, 1])).tolist()
        [[6.0, 2.0]]
    """

    _block_type = HaarBlock

    per_scale: int | None = 2

    def _entries(self, window: Window) -> Iterator[tuple]:
        half = 1
        while half < window.length:
            # A stretch with no older half already belongs to a finer scale.
            for start in range(0, window.length - half, 2 * half)[: self.per_scale]:
                part = Window(
                    window.source, window.lags[start], min(2 * half, window.length - start)
                )
                span = start, half, part.length
                yield mean_column(part.source, part.first_lag, part.last_lag), span
                yield window_column("Haar difference", part), span
            half *= 2


MEASURES: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "mean": np.mean,
    "min": np.min,
    "max": np.max,
    # Taken about the newest value, so that a constant window gives exactly zero.
    "std": lambda values, axis: (values - values[:, :1]).std(axis, ddof=1),
}
FULL_NAMES = {"min": "minimum", "max": "maximum", "std": "standard deviation"}


@dataclass(frozen=True, eq=False)
class StatisticsBlock(WindowBlock, tag="block.statistics"):
    """`measures` holds, for each column, the name of a measure or the level of a quantile."""

    measures: tuple[str | float, ...]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        measures = [self.measures[number] for number in keep]
        levels = [measure for measure in measures if not isinstance(measure, str)]
        quantiles = iter(np.quantile(values, levels, axis=1) if levels else ())
        return np.column_stack(
            [
                next(quantiles) if measure in levels else MEASURES[str(measure)](values, axis=1)
                for measure in measures
            ]
        )


@dataclass(frozen=True, kw_only=True)
class Statistics(FixedFamily, tag="features.statistics"):
    """Summary statistics of each window.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        measures: Any of "mean", "min", "max", "std" and "sum". The sum is off by default, as it is
            a multiple of the mean.
        quantiles: Quantile levels from 0 to 1, interpolated linearly.

    Examples:
        >>> import numpy as np
        >>> from lagwise.features import Statistics, Window
        >>> values = {"load": np.array([[3.0, 9.0, 6.0]])}  # one row, the newest value first
        >>> family = Statistics(measures=["mean", "max"], quantiles=[])
        >>> block = family.fit([Window("load", 1, 3)], values, target=np.zeros(1), seed=0)
        >>> [column.name for column in block.columns]
        ['mean of load over lags 1 to 3', 'maximum of load over lags 1 to 3']
        >>> block.compute(values, keep=np.array([0, 1])).tolist()
        [[6.0, 9.0]]
    """

    _block_type = StatisticsBlock
    _shortest = 2

    measures: Sequence[str] = field(
        default=("mean", "min", "max", "std"), metadata={"choices": MEASURES}
    )
    quantiles: Sequence[float] = (0.25, 0.5, 0.75)

    def check(self) -> None:
        super().check()
        for level in self.quantiles:
            require_number(f"{self.tag}.quantiles", level, least=0, most=1)
        if not self.measures and not self.quantiles:
            raise LagwiseError(f"{self.tag} needs at least one of measures and quantiles.")

    def _entries(self, window: Window) -> Iterator[tuple]:
        for measure in (*self.measures, *map(float, self.quantiles)):
            yield _column(measure, window), measure


def _column(measure: Any, window: Window) -> Column:
    if not isinstance(measure, str):
        return window_column(f"{measure} quantile", window)
    if measure in FULL_NAMES:
        return window_column(FULL_NAMES[measure], window)
    aggregate = mean_column if measure == "mean" else sum_column
    return aggregate(window.source, window.first_lag, window.last_lag)
