"""Forward-backward selection by the k-NN leave-one-out error (Sorjamaa and Lendasse, 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
from lagwise.selection.base import Selection, Selector

NAMED_STARTS = ("empty", "all", "random")
# The distance matrix of this many rows takes 3.2 GB.
MOST_ROWS = 20_000

# Errors that differ by less than this share differ by the order of summation alone.
RELATIVE_TIE = 1e-9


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
        self, problem: Problem, model: Model | None, training: Training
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


@dataclass(eq=False)
class Trial:
    """A change of one input, and its summed errors over the rows seen so far, for k = 1, 2, ..."""

    position: int
    errors: np.ndarray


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
        combine = np.subtract if self.chosen[position] else np.add
        for block in self.blocks:
            change = np.subtract.outer(column[block], column)
            combine(self.distances[block], np.square(change, out=change), out=self.distances[block])
        self.chosen[position] ^= True

    def error_after_flip(self, position: int) -> float:
        """The summed squared error, under the best k, that the flip would give."""
        if self.chosen[position] and self.chosen.sum() == 1:
            return float(self._errors_of_mean().sum())
        trial = Trial(position, np.zeros(self.max_neighbours))
        self._extend(trial, np.arange(len(self.y)), np.inf)
        return float(trial.errors.min())

    def row_errors(self) -> np.ndarray:
        """Each row's squared error as (rows, k). With no inputs, all rows are neighbours."""
        if not self.chosen.any():
            return self._errors_of_mean()[:, None]
        places = (nearest(self.distances[b].copy(), self.max_neighbours) for b in self.blocks)
        return errors_by_count(self.y.take(np.vstack(list(places))), self.y)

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
        last_input = self.chosen & (self.chosen.sum() == 1)
        trials = [Trial(int(p), np.zeros(self.max_neighbours)) for p in np.flatnonzero(~last_input)]
        trials = [trial for trial in trials if self._extend(trial, first, bound)]
        for trial in sorted(trials, key=lambda trial: trial.errors.min()):
            if self._extend(trial, rest, bound) and trial.errors.min() < bound:
                best, bound = trial.position, trial.errors.min() * (1 - RELATIVE_TIE)
        return best

    def _extend(self, trial: Trial, rows: np.ndarray, bound: float) -> bool:
        """Add these rows' errors, for as long as any k is under the bound."""
        from lagwise.selection.neighbour_kernels import add_errors

        column, sign = self.columns[trial.position], -1.0 if self.chosen[trial.position] else 1.0
        left = add_errors(
            self.distances, column, sign, self.y, rows, trial.errors, bound, self.reach
        )
        trial.errors = trial.errors[:left]
        return left > 0

    def _errors_of_mean(self) -> np.ndarray:
        return ((self.y - self.y.mean()) * len(self.y) / (len(self.y) - 1)) ** 2
