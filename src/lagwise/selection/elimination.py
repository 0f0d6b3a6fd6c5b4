"""SISAL's backward elimination, on stacks of Gram matrices with one matrix for each resample.

A stack has the shape (size, size, resamples) and only its lower triangle is used. With resamples
innermost every loop is a long vector operation, however few the inputs. The target comes first.
"""

from typing import NamedTuple

import numpy as np

from lagwise.core.compiling import compiled
from lagwise.regression.ridge import distinct_columns
from lagwise.selection.resampling import Grams

# Both are shares of a standardised column's sum of squares.
LEAST_PIVOT = 1e-9
RIDGE_IF_COLLINEAR = 1e-6
# In an exact fit a coefficient's spread is rounding noise, which must not inflate its significance.
LEAST_SPREAD = 1e-9
# The ways to measure that spread, and their numbers in the compiled loops.
WIDTHS = ("quantile", "std", "median")
QUANTILE, STD, MEDIAN = range(len(WIDTHS))


class Path(NamedTuple):
    """The result of backward elimination.

    `ranking` lists the inputs in reverse order of removal. Entry n of each error array is for the
    model on the first n inputs of `ranking`.
    """

    ranking: np.ndarray
    validation_error: np.ndarray
    training_error: np.ndarray
    training_spread: np.ndarray


def eliminate(grams: Grams, width: str, quantile: float) -> Path:
    """Repeatedly drop the input with the least significant coefficient, until none is left."""
    rows, resamples = np.maximum(grams.training_rows, 1), grams.resamples
    solved, redundant = _regress(grams, rows)
    low = min(max(round(resamples * quantile), 1), resamples - 1)
    high = max(round(resamples * (1 - quantile)), low + 1)
    ranking, validation, training = _backward_path(
        solved, grams.held_out, redundant, resamples, WIDTHS.index(width), (low - 1, high - 1)
    )
    training /= rows[:resamples]
    validated = grams.held_out_rows > 0
    validation = validation[:, validated] / grams.held_out_rows[validated]
    return Path(
        ranking,
        validation.sum(axis=1).clip(0) / max(validated.sum(), 1),
        training.mean(axis=1).clip(0),
        training.std(axis=1, ddof=1),
    )


def _regress(grams: Grams, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solved training stack, and the columns that are constant or repeat an earlier one.

    If the inputs are collinear, a slight ridge makes the stack solvable.
    """
    solved, least_pivot = grams.training.copy(), LEAST_PIVOT * rows.max()
    # The first resample usually shows collinearity, at far less cost than all of them.
    if _solve(solved[:, :, :1].copy(), least_pivot) and _solve(solved, least_pivot):
        return solved, np.empty(0, dtype=int)
    solved, inputs = grams.training.copy(), np.arange(1, len(solved))
    solved[inputs, inputs] += RIDGE_IF_COLLINEAR * rows
    _solve(solved, 0.0)
    gram = grams.training[1:, 1:, -1] + grams.held_out[1:, 1:, -1]
    return solved, inputs[~distinct_columns(gram, LEAST_PIVOT)]


@compiled
def _backward_path(
    solved: np.ndarray,
    held_out: np.ndarray,
    redundant: np.ndarray,
    resamples: int,
    width: int,
    ranks: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs in reverse order of removal, and the squared errors with each number of them.

    Those are summed over the held-out and over the training rows of each resample. The two `ranks`
    are those of the quantiles among the first `resamples`, which alone rank the inputs.
    """
    size = len(solved)
    # The original column at each index of `solved`. Dropped inputs gather at the end.
    places = np.arange(size)
    validation, training = np.zeros((size, held_out.shape[2])), np.empty((size, resamples))
    for inputs in range(size - 1, -1, -1):
        _squared_errors(solved, held_out, places[: inputs + 1], validation[inputs])
        for r in range(resamples):
            training[inputs, r] = solved[0, 0, r]
        if not inputs:
            break
        # Redundant inputs go first, the later before the earlier.
        if len(redundant):
            weakest, redundant = (places == redundant[-1]).argmax(), redundant[:-1]
        else:
            weakest = 1 + _least_significant(solved[1 : inputs + 1, 0, :resamples], width, ranks)
        _drop(solved, weakest, inputs + 1)
        places[weakest], places[inputs] = places[inputs], places[weakest]
    return places[1:] - 1, validation, training


@compiled
def _least_significant(coefficients: np.ndarray, width: int, ranks: tuple[int, int]) -> int:
    """The line of (inputs, resamples) that has the least |median| / spread."""
    ordered, resamples = coefficients.T.copy(), coefficients.shape[1]
    _sort_columns(ordered)
    weakest, least = 0, np.inf
    for i, values in enumerate(ordered.T):
        median = (values[(resamples - 1) // 2] + values[resamples // 2]) / 2
        if width == QUANTILE:
            spread = values[ranks[1]] - values[ranks[0]]
        else:
            centre, squares = median if width == MEDIAN else values.sum() / resamples, 0.0
            for value in values:
                squares += (value - centre) ** 2
            spread = np.sqrt(squares / (resamples - 1))
        significance = abs(median) / max(spread, LEAST_SPREAD)
        if significance < least:
            weakest, least = i, significance
    return weakest


@compiled
def _sort_columns(table: np.ndarray) -> None:
    """Sorts all columns at once by Batcher's merge exchange, whose steps suit vector operations."""
    rows, top = len(table), 1
    while 2 * top < rows:
        top *= 2
    bit = top
    while bit:
        stage, wanted, distance = top, 0, bit
        while distance:
            for row in range(rows - distance):
                if row & bit == wanted:
                    for i in range(table.shape[1]):
                        a, b = table[row, i], table[row + distance, i]
                        table[row, i], table[row + distance, i] = min(a, b), max(a, b)
            stage, wanted, distance = stage // 2, bit, stage - bit
        bit //= 2


@compiled
def _sweep(stack: np.ndarray, pivot: int, size: int) -> np.ndarray:
    """Subtract the pivot's rank-one term from the first `size` rows and columns.

    Returns the pivot's column as it was before, divided by the pivot.
    """
    resamples = stack.shape[2]
    column, scaled = np.empty((size, resamples)), np.empty((size, resamples))
    for i in range(size):
        for r in range(resamples):
            column[i, r] = stack[max(i, pivot), min(i, pivot), r]
            scaled[i, r] = column[i, r] / stack[pivot, pivot, r]
    for i in range(size):
        for j in range(i + 1):
            for r in range(resamples):
                stack[i, j, r] -= column[i, r] * scaled[j, r]
    return scaled


@compiled
def _solve(stack: np.ndarray, least_pivot: float) -> bool:
    """Sweep out every input in place, or return False at a pivot that shows collinearity.

    Afterwards [0, 0] is the sum of squared errors, [1:, 0] are the coefficients, and the rest is
    minus the inverse of the inputs' Gram matrix.
    """
    size, _, resamples = stack.shape
    for pivot in range(1, size):
        pivots = stack[pivot, pivot].copy()
        if not (pivots > least_pivot).all():
            return False
        scaled = _sweep(stack, pivot, size)
        for i in range(size):
            for r in range(resamples):
                value = -1 / pivots[r] if i == pivot else scaled[i, r]
                stack[max(i, pivot), min(i, pivot), r] = value
    return True


@compiled
def _drop(stack: np.ndarray, pivot: int, size: int) -> None:
    """Remove an input from a solved stack by a rank-one update. The last input takes its place."""
    last = size - 1
    _sweep(stack, pivot, size)
    for i in range(last):
        for r in range(stack.shape[2]):
            stack[max(i, pivot), min(i, pivot), r] = stack[last, last if i == pivot else i, r]


@compiled
def _squared_errors(
    solved: np.ndarray, held_out: np.ndarray, places: np.ndarray, total: np.ndarray
) -> None:
    """Adds to `total` each resample's sum of squared errors on its held-out rows.

    The matrices of `held_out` are paired with the last ones of `solved`. `places` maps each index
    of `solved` to its index in `held_out`, since `_drop` reorders the inputs.
    """
    resamples = held_out.shape[2]
    weights, line = solved[: len(places), 0, -resamples:].copy(), np.empty(resamples)
    weights[0] = -1
    for i, place in enumerate(places):
        for r in range(resamples):
            line[r] = 0.5 * held_out[place, place, r] * weights[i, r]
        for j in range(i):
            high, low = max(place, places[j]), min(place, places[j])
            for r in range(resamples):
                line[r] += held_out[high, low, r] * weights[j, r]
        for r in range(resamples):
            total[r] += 2 * weights[i, r] * line[r]
