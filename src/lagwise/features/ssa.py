"""The linear recurrence that each window follows, as in singular spectrum analysis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lagwise.features.base import Column, Window, Windows
from lagwise.features.windowed import WindowBlock, WindowFamily, window_column

MAX_ORDER = 64
# Added to the normal equations of a window scaled to -1..1. Where many recurrences fit equally
# well, as on a constant or a pure sine, it picks the smallest.
RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class SSABlock(WindowBlock, tag="block.ssa"):
    """For each column, the order of its recurrence and which coefficient it is, from 0."""

    shift: int
    orders: np.ndarray
    coefficients: np.ndarray

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        order = int(self.orders[keep[0]])
        centred = values - values[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        size = np.abs(centred).max(axis=1, keepdims=True)
        centred /= np.where(size > 0, size, 1)
        hankel = sliding_window_view(centred, order + 1, axis=1)[:, :: self.shift]
        gram = hankel.transpose(0, 2, 1) @ hankel
        solution = np.linalg.solve(gram[:, 1:, 1:] + RIDGE * np.eye(order), gram[:, 1:, :1])
        return solution[:, self.coefficients[keep], 0]


@dataclass(frozen=True, kw_only=True)
class SSA(WindowFamily, tag="features.ssa"):
    """The coefficients of an autoregression fitted to each centred window.

    This is the linear recurrence of singular spectrum analysis, found by least squares.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        order: The number of coefficients, at most 64. A short window gets fewer.
        shift: How many values apart the rows of the window's Hankel matrix lie.
    """

    order: int = 3
    shift: int = 1

    def check(self) -> None:
        super().check()
        self._require_integer("order", most=MAX_ORDER)
        self._require_integer("shift")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> SSABlock:
        chosen = self._choose(windows)
        shifted = f", shift {self.shift}" if self.shift > 1 else ""
        columns: list[Column] = []
        numbers = []
        for window in chosen:
            # A short window gets a lower order, to leave more equations than unknowns.
            order = min(self.order, (window.length - 1) // (self.shift + 1))
            for coefficient in range(order):
                quantity = f"SSA coefficient {coefficient + 1} (order {order}{shifted})"
                columns.append(window_column(quantity, window))
                numbers.append((order, coefficient))
            self._limit_columns(len(columns))
        orders, coefficients = np.array(numbers, dtype=np.int64).reshape(-1, 2).T.copy()
        return SSABlock(tuple(columns), chosen, self.shift, orders, coefficients)
