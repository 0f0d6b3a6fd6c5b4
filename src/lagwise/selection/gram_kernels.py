"""Compiled loops over stacks of symmetric matrices, one matrix for each resample.

A stack has the shape (size, size, resamples) and only its lower triangle is used. With resamples
innermost every loop is a long vector operation, however few the inputs. The target comes first.
"""

import numpy as np

from lagwise.runtime.compiling import compiled


@compiled
def extract(
    grams: np.ndarray, index: np.ndarray, table: np.ndarray, lines: np.ndarray, omit: np.ndarray
) -> np.ndarray:
    """Stack the submatrices `index` of `grams`, which has the shape (resamples, size, size).

    `lines[r]` lists the rows of `table` in resample r. Those marked in `omit` are subtracted out.
    """
    size, resamples = len(index), len(grams)
    stack = np.zeros((size, size, resamples))
    for i in range(size):
        for start in range(0, resamples, 32):
            for j in range(i + 1):
                for r in range(start, min(start + 32, resamples)):
                    stack[i, j, r] = grams[r, index[i], index[j]]
    for r in range(resamples):
        for row in lines[r]:
            if omit[row]:
                for i in range(size):
                    for j in range(i + 1):
                        stack[i, j, r] -= table[row, index[i]] * table[row, index[j]]
    return stack


@compiled
def _subtract_outer(stack: np.ndarray, left: np.ndarray, right: np.ndarray, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            for r in range(stack.shape[2]):
                stack[i, j, r] -= left[i, r] * right[j, r]


@compiled
def _pivot_column(
    stack: np.ndarray, pivot: int, size: int, column: np.ndarray, scaled: np.ndarray
) -> None:
    for i in range(size):
        for r in range(stack.shape[2]):
            column[i, r] = stack[max(i, pivot), min(i, pivot), r]
            scaled[i, r] = column[i, r] / stack[pivot, pivot, r]


@compiled
def solve(stack: np.ndarray, least_pivot: float) -> bool:
    """Sweep out every input in place, or return False at a pivot that shows collinearity.

    Afterwards [0, 0] is the sum of squared errors, [1:, 0] are the coefficients, and the rest is
    minus the inverse of the inputs' Gram matrix.
    """
    size, resamples = len(stack), stack.shape[2]
    column, scaled = np.empty((size, resamples)), np.empty((size, resamples))
    for pivot in range(1, size):
        for r in range(resamples):
            if not stack[pivot, pivot, r] > least_pivot:
                return False
        _pivot_column(stack, pivot, size, column, scaled)
        _subtract_outer(stack, column, scaled, size)
        for i in range(size):
            for r in range(resamples):
                value = -1 / column[i, r] if i == pivot else scaled[i, r]
                stack[max(i, pivot), min(i, pivot), r] = value
    return True


@compiled
def drop(stack: np.ndarray, pivot: int, size: int) -> None:
    """Remove an input from a solved stack by a rank-one update. The last input takes its place."""
    resamples, last = stack.shape[2], size - 1
    column, scaled = np.empty((size, resamples)), np.empty((size, resamples))
    _pivot_column(stack, pivot, size, column, scaled)
    _subtract_outer(stack, column, scaled, size)
    for i in range(last):
        for r in range(resamples):
            stack[max(i, pivot), min(i, pivot), r] = stack[last, last if i == pivot else i, r]


@compiled
def squared_errors(solved: np.ndarray, held_out: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each resample's sum of squared errors on its held-out rows.

    The matrices of `held_out` are paired with the last ones of `solved`. `places` maps each index
    of `solved` to its index in `held_out`, since `drop` reorders the inputs.
    """
    resamples = held_out.shape[2]
    weights = np.empty((len(places), resamples))
    for i in range(len(places)):
        for r in range(resamples):
            weights[i, r] = -1.0 if i == 0 else solved[i, 0, solved.shape[2] - resamples + r]
    total, line = np.zeros(resamples), np.empty(resamples)
    for i in range(len(places)):
        for r in range(resamples):
            line[r] = 0.5 * held_out[places[i], places[i], r] * weights[i, r]
        for j in range(i):
            high, low = max(places[i], places[j]), min(places[i], places[j])
            for r in range(resamples):
                line[r] += held_out[high, low, r] * weights[j, r]
        for r in range(resamples):
            total[r] += 2 * weights[i, r] * line[r]
    return total
