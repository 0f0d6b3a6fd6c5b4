"""The mean target of the k nearest rows, with k by leave-one-out (Sorjamaa and Lendasse, 2006)."""

from dataclasses import dataclass, field

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.notices import Notice
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import HELD_OUT_FOLDS, Model, Predictor, Training
from lagwise.regression.neighbours import (
    errors_by_count,
    neighbours,
    on_grid,
    sample_rows,
)
from lagwise.regression.problem import Problem, Task

# Leave-one-out scores this many of the stored rows, each against all the others.
SCORED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class NeighbourMean(Predictor, tag="neighbour_mean"):
    """The stored rows, newest first, and how many of them to average."""

    x: np.ndarray
    y: np.ndarray
    neighbours: int

    def predict(self, x: np.ndarray) -> np.ndarray:
        if self.neighbours == len(self.y):
            return np.full(len(x), self.y.sum(dtype=float) / max(self.neighbours, 1))
        return self._average(x)

    def leave_one_out(self) -> np.ndarray:
        """Each stored row's prediction from the others. A lone row gets the standardised mean."""
        if self.neighbours == len(self.y):
            return (self.y.sum(dtype=float) - self.y) / max(self.neighbours - 1, 1)
        return self._average(self.x, np.arange(len(self.y)))

    def describe(self) -> dict[str, float]:
        return {"neighbours": self.neighbours}

    def _average(self, x: np.ndarray, left_out: np.ndarray | None = None) -> np.ndarray:
        """The mean of each row's neighbours. Row i ignores the stored `left_out[i]`."""
        result = np.full(len(x), np.nan)
        known = np.flatnonzero(np.isfinite(x).all(axis=1))
        for block, places in neighbours(x[known], self.x, self.neighbours, left_out):
            result[known[block]] = self.y[places].mean(axis=1, dtype=float)
        return result


@dataclass(frozen=True)
class KNN(Model, Checked, tag="model.knn"):
    """The mean target of the nearest training rows.

    Args:
        neighbours: How many rows to average, or "auto" for the best count by leave-one-out.
        max_neighbours: The largest count that "auto" tries.
        max_rows: A task with more rows stores a random sample of this size.
    """

    takes_optimizer = False

    neighbours: int | str = "auto"
    max_neighbours: int = 300
    max_rows: int = field(default=10_000, metadata={"least": 2})

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        return finished([self._fit(problem, task, training)[0] for task in problem.tasks])

    def fit_with_held_out(
        self, problem: Problem, training: Training, folds: int = HELD_OUT_FOLDS
    ) -> Program[tuple[list[Predictor], np.ndarray]]:
        """Stored rows are left out one at a time, so there are no folds."""
        fitted: list[Predictor] = []
        held_out = np.empty((len(problem.x), len(problem.tasks)))
        for column, task in zip(held_out.T, problem.tasks, strict=True):
            predictor, stored = self._fit(problem, task, training)
            others = np.setdiff1d(np.arange(len(problem.x)), stored)
            column[stored] = predictor.leave_one_out()
            column[others] = predictor.predict(problem.inputs(task.columns, others))
            fitted.append(predictor)
        return finished((fitted, held_out))

    def _fit(
        self, problem: Problem, task: Task, training: Training
    ) -> tuple[NeighbourMean, np.ndarray]:
        usable = np.flatnonzero(problem.usable(task))
        rows = sample_rows(usable, self.max_rows, training.seed)
        if len(rows) < len(usable):
            training.note(
                Notice("sample", f"k-NN stores a sample of {len(rows):,} rows; see model.max_rows.")
            )
        x = on_grid(problem.inputs(task.columns, rows)).astype(np.float32, order="C")
        y = problem.y[rows, task.target]
        return NeighbourMean(x, y, self._count(x, y, training.seed)), rows

    def _count(self, x: np.ndarray, y: np.ndarray, seed: int) -> int:
        rows, inputs = x.shape
        if rows < 2 or not inputs:
            return rows
        if not isinstance(self.neighbours, str):
            return min(int(self.neighbours), rows)
        scored = sample_rows(np.arange(rows), SCORED_ROWS, seed)
        errors = np.zeros(min(self.max_neighbours, rows - 1))
        for block, places in neighbours(x[scored], x, len(errors), scored):
            errors += errors_by_count(y[places], y[scored[block]]).sum(axis=0)
        return int(errors.argmin()) + 1
