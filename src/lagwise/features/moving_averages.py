"""Moving averages at every delay and width: the brute-force baseline of Hido and Morimura."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lagwise.features.base import Column, Window, Windows, mean_column
from lagwise.features.spans import SpanBlock
from lagwise.features.windowed import MAX_COLUMNS, WindowFamily


@dataclass(frozen=True, kw_only=True)
class MovingAverages(WindowFamily, tag="features.moving_averages"):
    """Moving averages of each series, at every combination of delay and width.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        max_delay: Each average skips the newest 0 to `max_delay` values.
        max_width: Each average covers 1 to `max_width` values.
    """

    max_delay: int = 3
    max_width: int = 8

    def check(self) -> None:
        super().check()
        self._require_integer("max_delay", least=0)
        self._require_integer("max_width")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> SpanBlock:
        chosen = self._choose(windows)
        columns = tuple(islice(self._columns(chosen), MAX_COLUMNS + 1))
        self._limit_columns(len(columns))
        return SpanBlock(columns, chosen)

    def _columns(self, windows: Sequence[Window]) -> Iterator[Column]:
        for window in windows:
            for delay in range(min(self.max_delay + 1, window.length)):
                first_lag = window.first_lag + delay
                for width in range(1, min(self.max_width, window.length - delay) + 1):
                    yield mean_column(window.source, first_lag, first_lag + width - 1)
