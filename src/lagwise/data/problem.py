"""Many regression tasks that share one standardised matrix."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Task:
    """Predict column `target` of y from `columns` of x, learning from `rows` (default: all).

    Only a multi-output model is given a tuple of targets. `columns` may be empty.
    """

    columns: np.ndarray
    target: int | tuple[int, ...]
    rows: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Finite inputs `x`, and targets `y` that are NaN where unobserved. Rows are in time order."""

    x: np.ndarray
    y: np.ndarray
    tasks: tuple[Task, ...]

    def with_tasks(self, tasks: Iterable[Task]) -> "Problem":
        return replace(self, tasks=tuple(tasks))

    def usable(self, task: Task) -> np.ndarray:
        """The mask of rows that the task may learn from."""
        observed = np.isfinite(self.y[:, np.atleast_1d(task.target)]).any(axis=1)
        return observed if task.rows is None else observed & task.rows

    def table(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """A float64 copy of the task's own inputs and target. Hold one task's at a time."""
        rows = np.flatnonzero(self.usable(task))
        x = self.x.take(task.columns, axis=1)
        y = self.y.take(task.target, axis=1)
        return x[rows].astype(np.float64), y[rows].astype(np.float64)
