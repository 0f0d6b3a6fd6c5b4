"""Explanatory columns that leave the range which they had in training."""

from collections.abc import Mapping

import numpy as np

from lagwise.data.panel import Origins, Panel
from lagwise.design.reader import Reader
from lagwise.thresholds import THRESHOLDS

Ranges = Mapping[str, tuple[float, float]]


def beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """How far values lie outside a range, in widths of it. Any change of a constant counts as 1."""
    distance = np.nan_to_num(np.maximum(low - values, values - high)).clip(0)
    return distance / (high - low) if low < high else np.sign(distance)


def widening(ranges: Ranges, panel: Panel, origins: Origins, steps: np.ndarray) -> np.ndarray:
    """The factor on the error at each of (origins, steps), for the known column furthest out."""
    reader, furthest = Reader(panel, origins), np.zeros((len(origins), len(steps)))
    for name, (low, high) in ranges.items():
        if panel.specs[name].role == "known":
            furthest = np.maximum(furthest, beyond(reader.at_steps(name, steps), low, high))
    # The error of carrying a curve on straight grows with the square. No model reads a value as
    # further out than one width.
    return 1 + THRESHOLDS.widening_per_range * furthest.clip(max=1) ** 2
