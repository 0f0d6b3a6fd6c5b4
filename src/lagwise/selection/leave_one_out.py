"""The k-NN leave-one-out error of an input set, and of the sets one change away from it."""

from dataclasses import dataclass

import numpy as np

from lagwise.regression.neighbours import FAR, blocks, errors_by_count, nearest, on_grid

# Errors that differ by less than this share differ by the order of summation alone.
TIE = 1e-9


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

    def flip(self, position: int) -> None:
        """Add the input if it is out, and remove it if it is in."""
        for block in self.blocks:
            self.distances[block] = self._flipped(position, block)
        self.chosen[position] ^= True

    def row_errors(self) -> np.ndarray:
        """Each row's squared error under the best k. With no inputs, all rows are neighbours."""
        if not self.chosen.any():
            return ((self.y - self.y.mean()) * len(self.y) / (len(self.y) - 1)) ** 2
        errors = np.vstack(
            [self._errors(self.distances[b].copy(), b, self.max_neighbours) for b in self.blocks]
        )
        return errors[:, errors.sum(axis=0).argmin()]

    def best_flip(self) -> int | None:
        """The input whose addition or removal lowers the error most, or None if none does.

        The only input is never removed, and an empty set always gains one. A partial sum of squared
        errors can only grow, so a k, or a whole trial, is abandoned once its sum passes the best
        total so far. This pruning is exact, and happens sooner with the worst-fitted rows first.
        """
        current = self.row_errors()
        best, bound = None, current.sum() * (1 - TIE) if self.chosen.any() else np.inf
        hardest = np.argsort(-current, kind="stable")
        first, *rest = (hardest[block] for block in self.blocks)
        last_input = self.chosen & (self.chosen.sum() == 1)
        trials = [Trial(int(p), np.zeros(self.max_neighbours)) for p in np.flatnonzero(~last_input)]
        trials = [trial for trial in trials if self._extend(trial, first, bound)]
        for trial in sorted(trials, key=lambda trial: trial.errors.min()):
            finished = all(self._extend(trial, rows, bound) for rows in rest)
            if finished and trial.errors.min() < bound:
                best, bound = trial.position, trial.errors.min() * (1 - TIE)
        return best

    def _extend(self, trial: Trial, rows: np.ndarray, bound: float) -> bool:
        """Add these rows' errors, unless no k is under the bound any more."""
        hopeful = np.flatnonzero(trial.errors < bound)
        if not len(hopeful):
            return False
        count = int(hopeful[-1]) + 1
        errors = self._errors(self._flipped(trial.position, rows), rows, count)
        trial.errors = trial.errors[:count] + errors.sum(axis=0)
        return True

    def _flipped(self, position: int, rows: np.ndarray | slice) -> np.ndarray:
        column = self.columns[position]
        change = np.subtract.outer(column[rows], column)
        np.square(change, out=change)
        combine = np.subtract if self.chosen[position] else np.add
        return combine(self.distances[rows], change, out=change)

    def _errors(self, distances: np.ndarray, rows: np.ndarray | slice, count: int) -> np.ndarray:
        return errors_by_count(self.y.take(nearest(distances, count)), self.y[rows])
