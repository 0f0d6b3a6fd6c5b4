"""Gradient-boosted trees (Friedman, 2001), grown by LightGBM (Ke and others, 2017)."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from lagwise.errors import missing_extra, require_integer, require_number
from lagwise.models.forest import Forest, Tree
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Predictor
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Affine
from lagwise.regression.training import Training
from lagwise.runtime.progress import counting
from lagwise.runtime.threads import in_threads

# The number of trees is chosen on this newest share of the rows, and so many more are tried after
# the best so far.
HELD_OUT_SHARE, PATIENCE = 0.2, 25


@dataclass(frozen=True)
class Trees(Model, tag="model.trees"):
    """Gradient-boosted trees. Training needs the `trees` extra, and forecasting does not.

    Args:
        max_trees: The most trees of a step. It keeps as many as do best on its newest rows.
        leaves: The most leaves of a tree.
        min_leaf_rows: The fewest rows in a leaf.
        learning_rate: The share of each tree's correction that is made.
    """

    takes_optimizer = False
    linear_stand_in = False

    max_trees: int = 400
    leaves: int = 15
    min_leaf_rows: int = 10
    learning_rate: float = 0.1

    def check(self) -> None:
        require_integer("model.max_trees", self.max_trees)
        require_integer("model.leaves", self.leaves, 2, 2**17)
        require_integer("model.min_leaf_rows", self.min_leaf_rows)
        require_number("model.learning_rate", self.learning_rate, 1e-6, 1)
        if find_spec("lightgbm") is None:
            raise missing_extra("The model trees", "trees")

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        tasks = counting(problem.tasks, "sets of trees")
        return finished(in_threads(lambda task: self._fit(problem, task, training), tasks))

    def _fit(self, problem: Problem, task: Task, training: Training) -> Predictor:
        import lightgbm

        x, y = problem.table(task)
        older = len(y) - int(HELD_OUT_SHARE * len(y))
        if not x.shape[1] or older == len(y):
            return Affine.constant(x, y)
        settings = {
            # Errors beyond a standard deviation count linearly, as the forecast is of the median.
            "objective": "huber",
            "alpha": 1.0,
            "num_leaves": self.leaves,
            "min_data_in_leaf": self.min_leaf_rows,
            "learning_rate": self.learning_rate,
            "feature_fraction": 0.8,
            "seed": training.seed % 2**31,
            "use_missing": False,
            "force_col_wise": True,
            "num_threads": 1,
            "verbosity": -1,
        }
        rows = lightgbm.Dataset(x.astype(np.float32), y, params=settings, free_raw_data=False)
        trial = lightgbm.train(
            settings,
            rows.subset(list(range(older))),
            self.max_trees,
            [rows.subset(list(range(older, len(y))))],
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
        booster = lightgbm.train(settings, rows, max(trial.best_iteration, 1))
        return forest_of(booster)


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
        left, right = (np.where(own < 0, len(column) - 1 - own, own) for own in (left, right))
        nodes = (
            np.append(own, np.full(len(leaves), -1)) for own in (column, threshold, left, right)
        )
        trees.append(Tree(*nodes, value=np.append(0 * column, leaves)))  # type: ignore[misc]
    return Forest.of(trees)
