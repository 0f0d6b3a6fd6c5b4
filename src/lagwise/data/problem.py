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
    """Finite inputs `x`, and targets `y` that are NaN where unobserved. Rows are in time order.

    Tasks read a few columns each, so `x` is best laid out column by column.
    """

    x: np.ndarray
    y: np.ndarray
    tasks: tuple[Task, ...]

    def with_tasks(self, tasks: Iterable[Task]) -> "Problem":
        return replace(self, tasks=tuple(tasks))

    def usable(self, task: Task) -> np.ndarray:
        """The mask of rows that the task may learn from."""
        observed = np.isfinite(self.y[:, np.atleast_1d(task.target)]).any(axis=1)
        return observed if task.rows is None else observed & task.rows

    def inputs(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A float64 copy of some columns, in the rows of a mask or of a list."""
        lines = self.x.T[columns]
        return lines.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1).T.astype(
            float
        )

    def table(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """A float64 copy of the task's own inputs and target. Hold one task's at a time."""
        rows = self.usable(task)
        return self.inputs(task.columns, rows), self.y[:, task.target][rows].astype(float)
