"""Least squares with weight decay, in closed form."""

import numpy as np

from lagwise.core.sampling import sample
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Affine, Model, Predictor, Training
from lagwise.regression.problem import Problem, Task

# Directions with less variance than this share of the largest are collinearity, and get no weight.
RANK_TOLERANCE = 1e-12
# Two columns are the same if their squared correlation is this close to 1.
DUPLICATE_GAP = 1e-10


def distinct_columns(gram: np.ndarray, floor: float) -> np.ndarray:
    """The mask of columns whose squares pass a `floor`, and that repeat no earlier one to scale."""
    squares = gram.diagonal()
    varies = squares > floor
    repeats = np.tril(gram**2 >= (1 - DUPLICATE_GAP) * np.outer(squares, squares), -1)
    return varies & ~(repeats & varies).any(axis=1)


class Ridge:
    """Ridge solutions of a problem's tasks. Tasks asked for in a row share what work they can."""

    def __init__(self, problem: Problem, most_rows: int | None = None) -> None:
        self.problem = problem
        self._sample = np.zeros(len(problem.x), dtype=bool)
        self._sample[sample(len(problem.x), most_rows)] = True
        self._columns = self._rows = np.empty(0)

    def solve(self, task: Task, decay: float) -> Affine:
        usable = self.problem.usable(task) & self._sample
        if not usable.any():
            return Affine(np.zeros(len(task.columns)), 0.0)
        if not (np.array_equal(usable, self._rows) and np.array_equal(task.columns, self._columns)):
            self._decompose(task.columns, usable)
        y = self.problem.y[usable, task.target].astype(float)
        shrunk = (y @ self._x @ self._directions) / (self._variances + decay)
        weights = self._directions @ shrunk
        return Affine(weights, float(y.mean() - self._mean @ weights), {"weight_decay": decay})

    def _decompose(self, columns: np.ndarray, usable: np.ndarray) -> None:
        self._columns, self._rows = columns, usable
        x = self.problem.inputs(columns, usable)
        self._mean = x.mean(axis=0)
        x -= self._mean
        variances, directions = np.linalg.eigh(x.T @ x)
        real = variances > RANK_TOLERANCE * variances.max(initial=0)
        self._x, self._variances, self._directions = x, variances[real], directions[:, real]


class LeastSquares(Model):
    """What a wrapper selector wraps when it is given no model."""

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        ridge = Ridge(problem)
        return finished([ridge.solve(task, 0.0) for task in problem.tasks])
