"""Least-squares coefficients of each window in a fixed basis, such as powers or B-splines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Column, Window
from lagwise.features.windowed import WindowBlock, window_column


@dataclass(frozen=True, eq=False)
class BasisBlock(WindowBlock, tag="block.basis"):
    """Each column is a weighted sum of its window, with precomputed `weights`."""

    weights: tuple[np.ndarray, ...]

    @classmethod
    def solve(cls, bases: Mapping[Window, tuple[Sequence[str], np.ndarray]]) -> "BasisBlock":
        """Build the block from each window's coefficient names and (length, coefficients) basis."""
        columns: list[Column] = []
        weights: list[np.ndarray] = []
        for window, (names, basis) in bases.items():
            columns.extend(window_column(name, window) for name in names)
            weights.extend(np.ascontiguousarray(np.linalg.pinv(basis)))
        return cls(tuple(columns), tuple(bases), tuple(weights))

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        weights = np.stack([self.weights[number] for number in keep], axis=1)
        # Each coefficient's weights sum to exactly 1 or 0, so the level can be subtracted and added
        # back. That keeps a large level from causing rounding error in the slopes.
        anchor = values[:, :1]
        return (values - anchor) @ weights + anchor * weights.sum(axis=0).round()
