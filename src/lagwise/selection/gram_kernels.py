"""Compiled loops over stacks of symmetric matrices, one matrix for each resample.

A stack has the shape (size, size, resamples) and only its lower triangle is used. With resamples
innermost every loop is a long vector operation, however few the inputs. The target comes first.
"""

import numpy as np

from lagwise.runtime.compiling import compiled

# All three are shares of a standardised column's sum of squares.
LEAST_PIVOT = 1e-9
RIDGE_IF_COLLINEAR = 1e-6
DUPLICATE_GAP = 1e-10
# The ways to measure a coefficient's spread.
QUANTILE, STD, MEDIAN = range(3)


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
def backward_path(
    training: np.ndarray,
    rows: np.ndarray,
    held_out: np.ndarray,
    resamples: int,
    width: int,
    ranks: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs in reverse order of removal, and the squared errors with each number of them.

    Those are summed over the held-out and over the training `rows` of each resample. The two
    `ranks` are those of the quantiles among the first `resamples`, which alone rank the inputs.
    """
    size, solved, least = len(training), training.copy(), LEAST_PIVOT * rows.max()
    redundant = np.zeros(size, np.bool_)
    if _collinear(training, least) or not _solve(solved, least):
        solved = training.copy()
        for i in range(1, size):
            redundant[i] = _constant_or_duplicate(training, held_out, i)
            for r in range(len(rows)):
                solved[i, i, r] += RIDGE_IF_COLLINEAR * rows[r]
        _solve(solved, 0.0)

    places, ranking = np.arange(size), np.empty(size - 1, np.int64)
    validated, trained = np.empty((size, held_out.shape[2])), np.empty((size, resamples))
    for count in range(size - 1, -1, -1):
        _squared_errors(solved, held_out, places[: count + 1], validated[count])
        for r in range(resamples):
            trained[count, r] = solved[0, 0, r]
        if count == 0:
            break
        # Redundant inputs go first, the later before the earlier.
        weakest = 0
        for i in range(1, count + 1):
            if redundant[places[i]] and places[i] > places[weakest]:
                weakest = i
        if weakest == 0:
            weakest = _least_significant(solved, count, resamples, width, ranks)
        ranking[count - 1] = places[weakest] - 1
        _drop(solved, weakest, count + 1)
        places[weakest] = places[count]
    return ranking, validated, trained


@compiled
def _least_significant(
    solved: np.ndarray, inputs: int, resamples: int, width: int, ranks: tuple[int, int]
) -> int:
    """The index of the input whose coefficient has the least |median| / spread."""
    ordered = np.empty((resamples, inputs))
    for i in range(inputs):
        for r in range(resamples):
            ordered[r, i] = solved[1 + i, 0, r]
    _sort_columns(ordered)
    weakest, least = 1, np.inf
    for i in range(inputs):
        own = ordered[:, i]
        median = (own[(resamples - 1) // 2] + own[resamples // 2]) / 2
        if width == QUANTILE:
            spread = own[ranks[1]] - own[ranks[0]]
        else:
            centre, squares = median if width == MEDIAN else own.sum() / resamples, 0.0
            for value in own:
                squares += (value - centre) ** 2
            spread = np.sqrt(squares / (resamples - 1))
        # In an exact fit the spread is rounding noise; the floor stops it inflating the ratio.
        significance = abs(median) / max(spread, 1e-9)
        if significance < least:
            weakest, least = 1 + i, significance
    return weakest


@compiled
def _sort_columns(table: np.ndarray) -> None:
    """All side by side, by Batcher's merge exchange, whose steps do not depend on the values."""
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
def _collinear(stack: np.ndarray, least_pivot: float) -> bool:
    """Whether the first resample shows it, which is far cheaper than to solve them all."""
    gram = stack[:, :, 0].copy()
    for pivot in range(1, len(gram)):
        if not gram[pivot, pivot] > least_pivot:
            return True
        column = gram[:, pivot].copy()
        for i in range(pivot + 1, len(gram)):
            factor = column[i] / column[pivot]
            for j in range(i + 1):
                gram[i, j] -= factor * column[j]
    return False


@compiled
def _constant_or_duplicate(training: np.ndarray, held_out: np.ndarray, i: int) -> bool:
    """Whether an input is constant, or repeats an earlier one up to scale."""
    own = training[i, i, -1] + held_out[i, i, -1]
    for j in range(1, i):
        other = training[j, j, -1] + held_out[j, j, -1]
        product = training[i, j, -1] + held_out[i, j, -1]
        if other > LEAST_PIVOT and product**2 >= (1 - DUPLICATE_GAP) * own * other:
            return True
    return own <= LEAST_PIVOT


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
def _solve(stack: np.ndarray, least_pivot: float) -> bool:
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
def _drop(stack: np.ndarray, pivot: int, size: int) -> None:
    """Remove an input from a solved stack by a rank-one update. The last input takes its place."""
    resamples, last = stack.shape[2], size - 1
    column, scaled = np.empty((size, resamples)), np.empty((size, resamples))
    _pivot_column(stack, pivot, size, column, scaled)
    _subtract_outer(stack, column, scaled, size)
    for i in range(last):
        for r in range(resamples):
            stack[max(i, pivot), min(i, pivot), r] = stack[last, last if i == pivot else i, r]


@compiled
def _squared_errors(
    solved: np.ndarray, held_out: np.ndarray, places: np.ndarray, total: np.ndarray
) -> None:
    """Fills `total` with each resample's sum of squared errors on its held-out rows.

    The matrices of `held_out` are paired with the last ones of `solved`. `places` maps each index
    of `solved` to its index in `held_out`, since `_drop` reorders the inputs.
    """
    resamples = held_out.shape[2]
    weights = np.empty((len(places), resamples))
    for i in range(len(places)):
        for r in range(resamples):
            weights[i, r] = -1.0 if i == 0 else solved[i, 0, solved.shape[2] - resamples + r]
    line = np.empty(resamples)
    total[:] = 0
    for i in range(len(places)):
        for r in range(resamples):
            line[r] = 0.5 * held_out[places[i], places[i], r] * weights[i, r]
        for j in range(i):
            high, low = max(places[i], places[j]), min(places[i], places[j])
            for r in range(resamples):
                line[r] += held_out[high, low, r] * weights[j, r]
        for r in range(resamples):
            total[r] += 2 * weights[i, r] * line[r]
