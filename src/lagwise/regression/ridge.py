"""Least squares with weight decay, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.sampling import sample
from lagwise.core.threads import in_shares
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Affine, Model, Predictor, Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.validation import Validation, fit_validated, options_of

# Directions with less variance than this share of the largest are collinearity, and get no weight.
RANK_TOLERANCE = 1e-12
# Two columns are the same if their squared correlation is this close to 1.
DUPLICATE_GAP = 1e-10

AUTO_DECAYS = [10**power for power in range(-2, 4)]
# A further thread is worth waking for so many rows over all tasks.
THREAD_ROWS = 50_000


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


@dataclass(frozen=True)
class Linear(Model, Checked, tag="model.linear"):
    """Least squares with an intercept, or ridge regression.

    Args:
        weight_decay: The penalty on squared weights: a number, a list to validate among, or "auto".
        validation: How a list is validated.
    """

    takes_optimizer = False

    weight_decay: float | Sequence[float] | str = 0.0
    validation: Validation = field(default_factory=Validation)

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        def fit_all(wanted: Sequence[tuple[Task, float]]) -> Program[list[Predictor]]:
            def solve(part: slice) -> list[Predictor]:
                ridge = Ridge(problem)
                return [ridge.solve(task, decay) for task, decay in wanted[part]]

            shares = in_shares(solve, len(wanted), len(wanted) * len(problem.x) // THREAD_ROWS)
            return finished([predictor for share in shares for predictor in share])

        decays = options_of(self.weight_decay, AUTO_DECAYS, float)
        return fit_validated(problem, decays, fit_all, self.validation, training.seed)
