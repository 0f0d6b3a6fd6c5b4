"""Fitted decision trees as plain arrays, whichever library grew them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagwise.regression.model import Predictor

CELLS_AT_ONCE = 100_000


class Tree(NamedTuple):
    """Node 0 is the root. A row goes `left` if its `column` is at most the `threshold`.

    A leaf has a negative `left`, and its `value` is the tree's answer.
    """

    column: np.ndarray
    threshold: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest(Predictor, tag="forest"):
    """`bias` plus the sum of the trees that begin at `roots`. Their nodes are laid end to end.

    Attributes:
        column: The input that each node compares, or -1 at a leaf.
        number: Its threshold or, at a leaf, its value.
        children: Its left and its right child, as (nodes, 2).
    """

    roots: np.ndarray
    column: np.ndarray
    number: np.ndarray
    children: np.ndarray
    bias: float

    @classmethod
    def of(cls, trees: Sequence[Tree], weight: float = 1.0, bias: float = 0.0) -> "Forest":
        """Each tree counts with this `weight`."""
        sizes = [len(tree.left) for tree in trees]
        roots = np.cumsum(sizes) - sizes
        column, threshold, left, right, value = map(np.concatenate, zip(*trees, strict=True))
        children = np.column_stack([left, right]) + np.repeat(roots, sizes)[:, None]
        return cls(
            roots,
            np.where(left < 0, -1, column).astype(np.int32),
            np.where(left < 0, weight * value, threshold),
            children.astype(np.int32),
            bias,
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        # The libraries compare in single precision.
        parts = np.array_split(x.astype(np.float32), 1 + len(x) * len(self.roots) // CELLS_AT_ONCE)
        sums = np.concatenate([self._sums(part) for part in parts])
        return np.where(np.isnan(x).any(axis=1), np.nan, self.bias + sums)

    def describe(self) -> dict[str, float]:
        return {"trees": len(self.roots)}

    def _sums(self, x: np.ndarray) -> np.ndarray:
        """All rows go down all trees together, a level at a time."""
        nodes, children = np.tile(self.roots, len(x)), self.children.ravel()
        cells, moving = x.ravel(), np.flatnonzero(self.column[nodes] >= 0)
        while len(moving):
            at = nodes[moving]
            values = cells[moving // len(self.roots) * x.shape[1] + self.column[at]]
            nodes[moving] = at = children[2 * at + (values > self.number[at])]
            moving = moving[self.column[at] >= 0]
        return self.number[nodes].reshape(len(x), len(self.roots)).sum(axis=1)
