"""Forward-backward selection by the k-NN leave-one-out error (Sorjamaa and Lendasse, 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lagwise.errors import LagwiseError, require_integer
from lagwise.regression.jobs import Program, finished
from lagwise.regression.neighbours import sample_rows
from lagwise.regression.problem import Problem, Task
from lagwise.regression.training import Training
from lagwise.selection.base import Selector
from lagwise.selection.leave_one_out import InputSet
from lagwise.selection.result import Selection

if TYPE_CHECKING:
    from lagwise.regression.model import Model

NAMED_STARTS = ("empty", "all", "random")
# The distance matrix of this many rows takes 3.2 GB.
MOST_ROWS = 20_000


@dataclass(eq=False, repr=False)
class ForwardBackward(Selector, tag="selector.forward_backward"):
    """Stepwise selection by the leave-one-out error of k-nearest neighbours, at its best k.

    Each round adds or removes the one input that lowers the error most, until no change does.

    Args:
        start: The initial set: "empty", "all", "random", or a list of positions among the
            candidates, from 0.
        max_neighbours: The largest k to try.
        max_rows: With more rows than this, a random sample of this size is used. At most 20,000.
        seed: Seed of the random start and of the sample. None means the forecaster's seed, or 0
            outside a forecaster.
    """

    start: str | Sequence[int] = "empty"
    max_neighbours: int = 300
    max_rows: int = 1500
    seed: int | None = None

    def check(self) -> None:
        if isinstance(self.start, Sequence | np.ndarray) and not isinstance(self.start, str):
            for position in self.start:
                require_integer("A position in selector.start", position, 0)
        elif self.start not in NAMED_STARTS:
            raise LagwiseError(
                "selector.start must be empty, all, random or a list of positions; "
                f"got {self.start!r}."
            )
        require_integer("selector.max_neighbours", self.max_neighbours)
        require_integer("selector.max_rows", self.max_rows, 3, MOST_ROWS)
        if self.seed is not None:
            require_integer("selector.seed", self.seed, 0)

    def select(
        self, problem: Problem, model: "Model | None", training: Training
    ) -> Program[list[Selection]]:
        seed = training.seed if self.seed is None else self.seed
        return finished([self._search(problem, task, seed) for task in problem.tasks])

    def _search(self, problem: Problem, task: Task, seed: int) -> Selection:
        start = self._start(len(task.columns), seed)
        rows = sample_rows(np.flatnonzero(problem.usable(task)), self.max_rows, seed)
        if len(rows) < 2:
            return Selection(task.columns, min(1, len(task.columns)))
        x, y = problem.inputs(task.columns, rows), problem.y[rows, task.target]
        inputs = InputSet(x, y.astype(np.float64), self.max_neighbours)
        for position in start:
            inputs.flip(position)
        while (change := inputs.best_flip()) is not None:
            inputs.flip(change)

        kept = np.flatnonzero(inputs.chosen).tolist()
        ranking = sorted(kept, key=lambda position: -inputs.error_after_flip(position))
        errors = [inputs.row_errors().mean(axis=0).min()]
        for position in reversed(ranking):
            errors.append(inputs.error_after_flip(position) / len(rows))
            inputs.flip(position)
        return Selection(task.columns[ranking], len(ranking), np.array(errors[::-1]))

    def _start(self, candidates: int, seed: int) -> np.ndarray:
        if isinstance(self.start, str):
            share = {"empty": 0.0, "all": 1.0, "random": 0.5}[self.start]
            return np.flatnonzero(np.random.default_rng(seed).random(candidates) < share)
        positions = np.unique(np.array(self.start, dtype=int))
        if (positions >= candidates).any():
            raise LagwiseError(
                f"selector.start names position {positions[-1]}, but there are only "
                f"{candidates} candidates, counted from 0."
            )
        return positions
