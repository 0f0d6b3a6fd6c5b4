"""Many regression tasks that share one matrix, and how its columns are standardised."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lagwise.core.records import Record
from lagwise.core.sampling import sample

# A spread this small beside the mean is rounding error, not signal.
CONSTANT_SPREAD = 1e-15


@dataclass(frozen=True, eq=False)
class Scaling(Record, tag="scaling"):
    """Each column's mean and standard deviation. A constant column has spread 0 and maps to 0."""

    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray) -> "Scaling":
        """Learn from (rows, columns), ignoring NaN."""
        observed = np.isfinite(values)
        count = np.maximum(observed.sum(axis=0), 1)
        # Sums are taken about a value of the column, so that a large offset costs no precision.
        anchor = np.nan_to_num(values[observed.argmax(axis=0), np.arange(values.shape[1])])
        centred = np.where(observed, values - anchor, 0.0)
        shift = centred.sum(axis=0) / count
        centred -= shift
        centred *= observed
        spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / count)
        mean = anchor + shift
        return cls(mean, np.where(spread > CONSTANT_SPREAD * np.abs(mean), spread, 0.0))

    def apply(self, values: np.ndarray) -> np.ndarray:
        factor = 1 / np.where(self.spread > 0, self.spread, np.inf)
        return (values - self.mean) * factor

    def undo(self, values: np.ndarray) -> np.ndarray:
        return values * self.spread + self.mean

    def take(self, columns: np.ndarray) -> "Scaling":
        return Scaling(self.mean[columns], self.spread[columns])


# From so many rows on, columns are copied one at a time, which keeps the work in the cache.
LONG_COLUMN = 4096


@dataclass(frozen=True, eq=False)
class Task:
    """Predict column `target` of y from `columns` of x, learning from `rows` (default: all).

    Only a multi-output model is given a tuple of targets. `columns` may be empty.
    """

    columns: np.ndarray
    target: int | tuple[int, ...]
    rows: np.ndarray | None = None

    @property
    def targets(self) -> tuple[int, ...]:
        """The columns of y, as a tuple even where there is one."""
        return self.target if isinstance(self.target, tuple) else (self.target,)


@dataclass(frozen=True, eq=False)
class Problem:
    """Finite inputs `x`, and targets `y` that are NaN where unobserved. Rows are in time order.

    Tasks read a few columns each, so `x` is best laid out column by column.
    """

    x: np.ndarray
    y: np.ndarray
    tasks: tuple[Task, ...]

    def with_tasks(self, tasks: Iterable[Task]) -> "Problem":
        """The same matrices with other `tasks`."""
        return replace(self, tasks=tuple(tasks))

    def sampled(self, enough: int, seed: int = 0) -> "Problem":
        """The same tasks on rows that `seed` draws, so that each can use about `enough` of them."""
        fewest = min(self.usable(task).sum() for task in self.tasks)
        rows = sample(len(self.x), enough * len(self.x) // max(fewest, 1), seed)
        if len(rows) == len(self.x):
            return self
        tasks = (t if t.rows is None else replace(t, rows=t.rows[rows]) for t in self.tasks)
        return Problem(self.x.T.take(rows, axis=1).T, self.y.T.take(rows, axis=1).T, tuple(tasks))

    def with_spare_columns(self, count: int) -> "Problem":
        """A copy whose x has `count` further columns of zeros."""
        return replace(self, x=np.asfortranarray(np.pad(self.x, [(0, 0), (0, count)])))

    def usable(self, task: Task) -> np.ndarray:
        """The mask of rows that the task may learn from."""
        observed = np.isfinite(self.y[:, task.target])
        observed = observed.any(axis=1) if observed.ndim > 1 else observed
        return observed if task.rows is None else observed & task.rows

    def inputs(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A float64 copy of some columns, in the rows of a mask or of a list."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(self.x) < LONG_COLUMN:
            return self.x.T[columns].take(rows, axis=1).T.astype(float, copy=False)
        table = np.empty((len(rows), len(columns)), order="F")
        for place, column in enumerate(columns):
            table[:, place] = self.x[:, column].take(rows)
        return table

    def table(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """A float64 copy of the task's own inputs and target. Hold one task's at a time."""
        rows = self.usable(task)
        return self.inputs(task.columns, rows), self.y[:, task.target][rows].astype(float)
