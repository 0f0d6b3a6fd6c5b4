"""Forward-backward selection by the k-NN leave-one-out error (Sorjamaa and Lendasse, 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lagwise.core.checked import Checked, is_list
from lagwise.core.errors import LagwiseError, require_integer
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Training
from lagwise.regression.neighbours import (
    FAR,
    blocks,
    errors_by_count,
    nearest,
    on_grid,
    sample_rows,
)
from lagwise.regression.problem import Problem, Task
from lagwise.selection.base import FEWEST_ROWS, Selection, Selector

# The chance of each input to be in a starting set.
NAMED_STARTS = {"empty": 0, "all": 1, "random": 0.5}
# The distance matrix of this many rows takes 3.2 GB.
MOST_ROWS = 20_000

# Errors that differ by less than this share differ by the order of summation alone.
RELATIVE_TIE = 1e-9


@dataclass(eq=False)
class ForwardBackward(Selector, Checked, tag="selector.forward_backward"):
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
    max_rows: int = field(default=1500, metadata={"least": FEWEST_ROWS, "most": MOST_ROWS})
    seed: int | None = field(default=None, metadata={"least": 0})

    def check(self) -> None:
        if is_list(self.start):
            for position in self.start:
                require_integer("A position in selector.start", position, 0)
        elif self.start not in list(NAMED_STARTS):
            raise LagwiseError(
                "selector.start must be empty, all, random or a list of positions; "
                f"got {self.start!r}."
            )
        super().check()

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        seed = training.seed if self.seed is None else self.seed
        return finished([self._search(problem, task, seed) for task in problem.tasks])

    def _search(self, problem: Problem, task: Task, seed: int) -> Selection:
        start = self._start(len(task.columns), seed)
        rows = sample_rows(np.flatnonzero(problem.usable(task)), self.max_rows, seed)
        if len(rows) < 2:
            return Selection(task.columns, min(1, len(task.columns)))
        y = problem.y[rows, task.target].astype(float)
        inputs = InputSet(problem.inputs(task.columns, rows), y, self.max_neighbours)
        for position in start:
            inputs.flip(position)
        while (change := inputs.best_flip()) is not None:
            inputs.flip(change)

        kept = np.flatnonzero(inputs.chosen).tolist()
        ranking = sorted(kept, key=inputs.error_after_flip, reverse=True)
        errors = [inputs.row_errors().mean(axis=0).min()]
        for position in reversed(ranking):
            errors.append(inputs.error_after_flip(position) / len(rows))
            inputs.flip(position)
        return Selection(task.columns[ranking], len(ranking), np.array(errors[::-1]))

    def _start(self, candidates: int, seed: int) -> np.ndarray:
        if isinstance(self.start, str):
            draws = np.random.default_rng(seed).random(candidates)
            return np.flatnonzero(draws < NAMED_STARTS[self.start])
        positions = np.unique(np.array(self.start, dtype=int))
        if (positions >= candidates).any():
            raise LagwiseError(
                f"selector.start names position {positions[-1]}, but there are only "
                f"{candidates} candidates, counted from 0."
            )
        return positions


class InputSet:
    """A set of inputs with its matrix of squared distances, kept up to date as the set changes."""

    def __init__(self, x: np.ndarray, y: np.ndarray, max_neighbours: int) -> None:
        self.columns = np.ascontiguousarray(on_grid(x).T)
        self.y = y
        self.max_neighbours = min(max_neighbours, len(y) - 1)
        self.chosen = np.zeros(len(self.columns), dtype=bool)
        self.distances = np.diag(np.full(len(y), FAR))
        self.blocks = blocks(len(y), len(y))
        # For each row, a guess at the distance of its last neighbour, as a bit pattern.
        self.reach = np.ones(len(y)).view(np.int64)

    def flip(self, position: int) -> None:
        """Add the input if it is out, and remove it if it is in."""
        column = self.columns[position]
        for block in self.blocks:
            self.distances[block] += self._sign(position) * (column[block, None] - column) ** 2
        self.chosen[position] ^= True

    def error_after_flip(self, position: int) -> float:
        """The summed squared error, under the best k, that the flip would give."""
        if self._is_last(position):
            return self._errors_of_mean().sum()
        return self._add_errors(position, np.arange(len(self.y)), np.zeros(self.max_neighbours))

    def row_errors(self) -> np.ndarray:
        """Each row's squared error as (rows, k). With no inputs, all rows are neighbours."""
        if not self.chosen.any():
            return self._errors_of_mean()[:, None]
        places = [nearest(self.distances[b].copy(), self.max_neighbours) for b in self.blocks]
        return errors_by_count(self.y.take(np.vstack(places)), self.y)

    def best_flip(self) -> int | None:
        """The input whose addition or removal lowers the error most, or None if none does.

        The only input is never removed, and an empty set always gains one. A partial sum of squared
        errors can only grow, so a k, or a whole trial, is abandoned once its sum passes the best
        total so far. This pruning is exact, and happens sooner with the worst-fitted rows first.
        """
        current = self.row_errors()
        best = None
        bound = current.sum(axis=0).min() * (1 - RELATIVE_TIE) if self.chosen.any() else np.inf
        hardest = np.argsort(-current.sum(axis=1), kind="stable")
        first, rest = np.split(hardest, [self.blocks[0].stop])
        # For each flip, its summed errors over the rows seen so far, for k = 1, 2, ...
        trials = {
            position: np.zeros(self.max_neighbours)
            for position in range(len(self.chosen))
            if not self._is_last(position)
        }
        begun = [(self._add_errors(p, first, errors, bound), p) for p, errors in trials.items()]
        for _, position in sorted(begun):
            if (error := self._add_errors(position, rest, trials[position], bound)) < bound:
                best, bound = position, error * (1 - RELATIVE_TIE)
        return best

    def _add_errors(
        self, position: int, rows: np.ndarray, errors: np.ndarray, bound: float = np.inf
    ) -> float:
        """Add the rows' errors after a flip, while any k is under the bound; give the least sum."""
        from lagwise.selection.neighbour_kernels import add_errors

        column = self.columns[position]
        add_errors(
            self.distances, column, self._sign(position), self.y, rows, errors, bound, self.reach
        )
        return errors.min()

    def _sign(self, position: int) -> float:
        """Whether a flip adds to the distances, or takes from them."""
        return -1.0 if self.chosen[position] else 1.0

    def _is_last(self, position: int) -> bool:
        return self.chosen[position] and self.chosen.sum() == 1

    def _errors_of_mean(self) -> np.ndarray:
        return ((self.y - self.y.mean()) * len(self.y) / (len(self.y) - 1)) ** 2
