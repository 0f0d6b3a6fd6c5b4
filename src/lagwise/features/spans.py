"""Means and sums over stretches of a window."""

from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Window
from lagwise.features.windowed import WindowBlock


def span_sums(values: np.ndarray, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each row's sum over `widths[i]` positions from `starts[i]`, as (rows, spans).

    A sum reads only its own span and is taken about the span's first value. Subtracting running
    totals would be shorter, but loses precision to large offsets and to spikes outside the span.
    """
    sums = np.empty((len(values), len(starts)))
    for start in np.unique(starts):
        spans = np.flatnonzero(starts == start)
        stretch = values[:, start : start + widths[spans].max()]
        anchor = stretch[:, :1]
        running = np.cumsum(stretch - anchor, axis=1)
        sums[:, spans] = running[:, widths[spans] - 1] + anchor * widths[spans]
    return sums


@dataclass(frozen=True, eq=False)
class SpanBlock(WindowBlock, tag="block.spans"):
    """Means and sums of lags. Each `Column` defines its own, so nothing is fitted."""

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        columns = [self.columns[number] for number in keep]
        starts = np.array([column.lag - window.first_lag for column in columns])
        widths = np.array([column.width for column in columns])
        is_mean = [column.aggregate == "mean" for column in columns]
        return span_sums(values, starts, widths) / np.where(is_mean, widths, 1)
