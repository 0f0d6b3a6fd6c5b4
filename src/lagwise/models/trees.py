"""Gradient-boosted trees (Friedman, 2001), grown by LightGBM (Ke and others, 2017).

Fitted trees are kept as plain arrays, whichever library grew them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.errors import missing_extra
from lagwise.core.threads import MOST_THREADS
from lagwise.regression.model import Affine, Predictor, TableModel

CELLS_AT_ONCE = 100_000

# The number of trees is chosen on this newest share of the rows. The search ends after PATIENCE
# trees without a new best.
HELD_OUT_SHARE, PATIENCE = 0.2, 25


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
        nodes = np.tile(self.roots, len(x))
        children = self.children.ravel()
        cells = x.ravel()
        moving = np.flatnonzero(self.column[nodes] >= 0)
        while len(moving):
            at = nodes[moving]
            values = cells[moving // len(self.roots) * x.shape[1] + self.column[at]]
            nodes[moving] = at = children[2 * at + (values > self.number[at])]
            moving = moving[self.column[at] >= 0]
        return self.number[nodes].reshape(len(x), len(self.roots)).sum(axis=1)


@dataclass(frozen=True)
class Trees(TableModel, Checked, tag="model.trees"):
    """Gradient-boosted trees. Training needs the `trees` extra, and forecasting does not.

    Args:
        max_trees: The most trees of a step. It keeps as many as do best on its newest rows.
        leaves: The most leaves of a tree.
        min_leaf_rows: The fewest rows in a leaf.
        learning_rate: The share of each tree's correction that is made.
    """

    unit = "sets of trees"
    threads = MOST_THREADS

    max_trees: int = 400
    leaves: int = field(default=15, metadata={"least": 2, "most": 2**17})
    min_leaf_rows: int = 10
    learning_rate: float = field(default=0.1, metadata={"least": 1e-6, "most": 1})

    def check(self) -> None:
        super().check()
        if find_spec("lightgbm") is None:
            raise missing_extra("The model trees", "trees")

    def fit_table(self, x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        import lightgbm

        numbers = list(range(len(y)))
        held_out = int(HELD_OUT_SHARE * len(y))
        if not held_out:
            return Affine.constant(x, y)
        settings = {
            # Errors beyond a standard deviation count linearly, as the forecast is of the median.
            "objective": "huber",
            "alpha": 1.0,
            "num_leaves": self.leaves,
            "min_data_in_leaf": self.min_leaf_rows,
            "learning_rate": self.learning_rate,
            "feature_fraction": 0.8,
            "seed": seed % 2**31,
            "use_missing": False,
            "force_col_wise": True,
            "num_threads": 1,
            "verbosity": -1,
        }
        rows = lightgbm.Dataset(x.astype(np.float32), y, params=settings, free_raw_data=False)
        trial = lightgbm.train(
            settings,
            rows.subset(numbers[:-held_out]),
            self.max_trees,
            [rows.subset(numbers[-held_out:])],
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
        return forest_of(lightgbm.train(settings, rows, max(trial.best_iteration, 1)))


def forest_of(booster: Any) -> Forest:
    """From the text form of a LightGBM model of numeric inputs."""
    trees = []
    for block in booster.model_to_string().split("\nend of trees")[0].split("\nTree=")[1:]:
        lines = dict(line.split("=") for line in block.splitlines() if "=" in line)
        column, threshold, left, right, leaves = (
            np.array(lines[name].split(), dtype=float)
            for name in ("split_feature", "threshold", "left_child", "right_child", "leaf_value")
        )
        # LightGBM numbers its leaves apart, from -1 down. Here they follow the other nodes.
        left, right = (np.where(side < 0, len(column) - 1 - side, side) for side in (left, right))
        nodes = (
            np.append(part, np.full(len(leaves), -1)) for part in (column, threshold, left, right)
        )
        trees.append(Tree(*nodes, value=np.append(np.zeros_like(column), leaves)))  # type: ignore[misc]
    return Forest.of(trees)
