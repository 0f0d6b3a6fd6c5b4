"""Least-squares coefficients of each window in a fixed basis, such as powers or B-splines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Column, Window
from lagwise.features.windowed import WindowBlock, window_column


@dataclass(frozen=True, eq=False)
class BasisBlock(WindowBlock, tag="block.basis"):
    """Each column is a weighted sum of its window, with `weights` that are found once."""

    weights: tuple[np.ndarray, ...]

    @classmethod
    def solve(cls, bases: Mapping[Window, tuple[Sequence[str], np.ndarray]]) -> "BasisBlock":
        """From each window's coefficient names and basis, of shape (length, coefficients)."""
        columns: list[Column] = []
        weights: list[np.ndarray] = []
        for window, (names, basis) in bases.items():
            columns.extend(window_column(name, window) for name in names)
            weights.extend(np.ascontiguousarray(np.linalg.pinv(basis)))
        return cls(tuple(columns), tuple(bases), tuple(weights))

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        weights = np.stack([self.weights[number] for number in keep], axis=1)
        # An offset moves each coefficient by exactly itself or not at all. Applying it apart keeps
        # a large level from leaking into slopes through rounding.
        anchor = values[:, :1]
        return (values - anchor) @ weights + anchor * weights.sum(axis=0).round()
