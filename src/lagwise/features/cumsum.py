"""Cumulative sums (Hido and Morimura): two of them, subtracted, give any delayed moving sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Window, Windows, sum_column
from lagwise.features.spans import SpanBlock
from lagwise.features.windowed import WindowFamily


@dataclass(frozen=True, kw_only=True)
class CumulativeSums(WindowFamily, tag="features.cumsum"):
    """The sums of the newest 1, 2, ..., `window` values of each series.

    The difference of two such sums is a delayed moving sum, so a sparse linear model on them can
    find the delay and the width of an effect.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
    """

    window: int | None = 24

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> SpanBlock:
        chosen = self._choose(windows)
        self._limit_columns(sum(window.length for window in chosen))
        columns = tuple(
            sum_column(window.source, window.first_lag, last_lag)
            for window in chosen
            for last_lag in range(window.first_lag, window.last_lag + 1)
        )
        return SpanBlock(columns, chosen)
