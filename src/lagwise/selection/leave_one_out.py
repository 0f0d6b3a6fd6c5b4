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
        best, bound = None, current.sum(axis=0).min() * (1 - TIE) if self.chosen.any() else np.inf
        hardest = np.argsort(-current.sum(axis=1), kind="stable")
        first, rest = np.split(hardest, [self.blocks[0].stop])
        last_input = self.chosen & (self.chosen.sum() == 1)
        trials = [Trial(int(p), np.zeros(self.max_neighbours)) for p in np.flatnonzero(~last_input)]
        trials = [trial for trial in trials if self._extend(trial, first, bound)]
        for trial in sorted(trials, key=lambda trial: trial.errors.min()):
            if self._extend(trial, rest, bound) and trial.errors.min() < bound:
                best, bound = trial.position, trial.errors.min() * (1 - TIE)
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
