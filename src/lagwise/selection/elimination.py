"""SISAL's backward elimination, on stacks of Gram matrices with one matrix for each resample.

A stack has the shape (size, size, resamples) and only its lower triangle is used. With resamples
innermost every loop is a long vector operation, however few the inputs. The target comes first.
Tasks with similar columns share the work of making their stacks.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from lagwise.core.compiling import compiled, sort_columns
from lagwise.core.threads import in_threads
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import distinct_columns
from lagwise.regression.validation import before_tail

Result = TypeVar("Result")

# Elimination costs the cube of the candidates, so screening leaves it no more than these.
MOST_CANDIDATES = 120
# The most numbers in the Gram matrices that tasks share, which limits memory.
SHARED_CELLS = 16_000_000
# So many numbers of the table are gathered at once, which fits the cache.
GATHERED_CELLS = 32_768
# A task with at most this share of unusable rows reuses the Gram matrices of all rows, and
# subtracts those rows afterwards. That is cheaper than computing its own.
OMITTED_SHARE = 0.05
# These two are shares of a standardised column's sum of squares.
LEAST_PIVOT = 1e-9
RIDGE_IF_COLLINEAR = 1e-6
# In an exact fit a coefficient's spread is rounding noise, which must not inflate its significance.
LEAST_SPREAD = 1e-9
# The ways to measure that spread, and their numbers in the compiled loops.
WIDTHS = ("quantile", "std", "median")
QUANTILE, STD, MEDIAN = range(len(WIDTHS))


def screened(problem: Problem, task: Task) -> Task:
    """The task on the columns that forward regression takes first (Wang, 2009), if it has too many.

    This is a Cholesky factorisation whose pivot is the column that explains most of what is left.
    """
    if len(task.columns) <= MOST_CANDIDATES:
        return task
    x, y = problem.table(task)
    gram, covariances = x.T @ x, y @ x
    variances = gram.diagonal() + RIDGE_IF_COLLINEAR * len(problem.x)
    for line in (factor := np.zeros((MOST_CANDIDATES, len(gram)))):
        best = (covariances**2 / variances).argmax()
        spread = np.sqrt(variances[best])
        line += (gram[best] - factor[:, best] @ factor) / spread
        covariances -= line * covariances[best] / spread
        variances -= line**2
        variances[best] = np.inf  # Marks it as taken.
    return replace(task, columns=task.columns[np.isinf(variances)])


class Resamples(NamedTuple):
    """The rows that each resample is validated on, and under the bootstrap those it trains on.

    In cross-validation a resample trains on all other rows, and each run of `folds` lines holds out
    every row once. Bootstrap resamples share a single line of `held_out`. Their lines of `training`
    are drawn with replacement, except the last: the original training rows. Short lines are padded
    with the number of rows, an index one past the last row.
    """

    held_out: np.ndarray
    folds: int = 0
    training: np.ndarray | None = None

    @property
    def lines(self) -> list[np.ndarray]:
        return [self.held_out] if self.training is None else [self.held_out, self.training]


def repeated_folds(rows: int, repeats: int, folds: int, seed: int) -> Resamples:
    folds = min(folds, rows)
    drawn = np.random.default_rng(seed).permuted(np.tile(np.arange(rows), (repeats, 1)), axis=1)
    padded = np.pad(drawn, [(0, 0), (0, -rows % folds)], constant_values=rows)
    lines = padded.reshape(repeats, -1, folds).mT.reshape(repeats * folds, -1)
    return Resamples(np.ascontiguousarray(lines), folds)


def contiguous_blocks(rows: int, folds: int) -> Resamples:
    """Folds of the same sizes, filled with the rows in their order."""
    blocks = repeated_folds(rows, 1, folds, seed=0)
    blocks.held_out[blocks.held_out < rows] = np.arange(rows)
    return blocks


def bootstrap_pairs(rows: int, repeats: int, validation: float, seed: int) -> Resamples:
    """Draw from the older rows, and validate on the newest `validation` share."""
    train = before_tail(rows, validation)
    draws = np.random.default_rng(seed).integers(train, size=(repeats, train))
    return Resamples(np.arange(train, rows)[None], training=np.vstack([draws, np.arange(train)]))


class Grams(NamedTuple):
    """One task's stacks, and the number of rows behind each matrix.

    Under the bootstrap the last training matrix is of the training rows themselves. It is the one
    that is validated, and is not among the `resamples`.
    """

    resamples: int
    held_out: np.ndarray
    held_out_rows: np.ndarray
    training: np.ndarray
    training_rows: np.ndarray


def for_each_task(
    problem: Problem,
    plan_for: Callable[[int, int], Resamples],
    work: Callable[[Grams], Result],
    omitted_rows: int = 0,
) -> list[Result]:
    """What `work` makes of each task's Grams. `plan_for(rows, inputs)` says how to resample.

    A task also shares the resamples of all rows if it lacks no more than `omitted_rows` of them.
    """
    rows = len(problem.x)
    inputs = max(len(task.columns) for task in problem.tasks)
    found: dict[Task, Result] = {}
    sharing = []
    for task in problem.tasks:
        usable = problem.usable(task)
        if (~usable).sum() <= max(OMITTED_SHARE * rows, omitted_rows):
            sharing.append(task)
        else:
            found |= _one_pass(problem, [task], usable, plan_for(int(usable.sum()), inputs), work)
    if sharing:
        plan = plan_for(rows, inputs)
        for batch in _batches(sharing, len(plan.lines[-1])):
            found |= _one_pass(problem, batch, np.ones(rows, bool), plan, work)
    return [found[task] for task in problem.tasks]


def _batches(tasks: list[Task], resamples: int) -> Iterator[list[Task]]:
    """Group tasks while one Gram matrix of all their columns is cheaper than one for each."""
    batch: list[Task] = []
    union: set[int] = set()
    for task in tasks:
        columns = set(task.columns.tolist())
        cells = (len(union | columns) + len(batch) + 1) ** 2
        added = cells - (len(union) + len(batch)) ** 2
        if batch and (added > 2 * (len(columns) + 1) ** 2 or resamples * cells > SHARED_CELLS):
            yield batch
            batch, union = [], set()
        batch.append(task)
        union |= columns
    yield batch


def _one_pass(
    problem: Problem,
    tasks: list[Task],
    rows: np.ndarray,
    plan: Resamples,
    work: Callable[[Grams], Result],
) -> dict[Task, Result]:
    """The results of some tasks, from one shared set of Gram matrices of the `rows` in a mask."""
    count = len(tasks)
    columns = np.unique(np.concatenate([task.columns for task in tasks])).astype(int)
    # The plan pads its row lists with the index of this extra row of zeros, which adds nothing.
    table = np.zeros((rows.sum() + 1, count + len(columns)))
    table[:-1, :count] = np.nan_to_num(problem.y[:, [task.target for task in tasks]][rows])
    table[:-1, count:] = problem.inputs(columns, rows)
    products = [(_products(table, lines), lines) for lines in plan.lines]
    resamples = len(plan.held_out) if plan.training is None else len(plan.training) - 1

    def of_task(place: int) -> tuple[Task, Result]:
        task = tasks[place]
        index = np.append(place, count + columns.searchsorted(task.columns))
        usable = problem.usable(task)[rows]
        stacks = [_extract(*product, table, index, usable) for product in products]
        if plan.folds:
            ((held, held_rows),) = stacks
            total = held[:, :, : plan.folds].sum(axis=2, keepdims=True)
            stacks.append((total - held, usable.sum() - held_rows))
        return task, work(Grams(resamples, *stacks[0], *stacks[1]))

    cells = len(plan.lines[-1]) * (max(len(task.columns) for task in tasks) + 1) ** 2
    return dict(in_threads(of_task, range(count), SHARED_CELLS // cells))


def _products(table: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The Gram matrix of the rows of `table` that each of the `lines` lists."""
    width = table.shape[1]
    grams = np.empty((len(lines), width, width))
    step = max(GATHERED_CELLS // (lines.shape[1] * width), 1)

    def multiply(start: int) -> None:
        part = table.take(lines[start : start + step], axis=0)
        np.matmul(part.swapaxes(1, 2), part, out=grams[start : start + step])

    in_threads(multiply, range(0, len(lines), step))
    return grams


@compiled
def _extract(
    grams: np.ndarray, lines: np.ndarray, table: np.ndarray, index: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The submatrices `index` of (resamples, size, size) as a stack, and the rows behind each.

    `lines[r]` lists the rows of `table` in resample r. Those that are not `usable` are subtracted.
    """
    size, resamples = len(index), len(grams)
    stack, rows = np.zeros((size, size, resamples)), np.zeros(resamples, np.int64)
    for i in range(size):
        for j in range(i + 1):
            for r in range(resamples):
                stack[i, j, r] = grams[r, index[i], index[j]]
    for r in range(resamples):
        for row in lines[r]:
            if row == len(usable):  # padding
                continue
            if usable[row]:
                rows[r] += 1
            else:
                for i in range(size):
                    for j in range(i + 1):
                        stack[i, j, r] -= table[row, index[i]] * table[row, index[j]]
    return stack, rows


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
    """Repeatedly drop the input with the least significant coefficient, until none is left.

    This overwrites the held-out stack.
    """
    resamples, held_out, held_out_rows, stack, rows = grams
    rows = np.maximum(rows, 1)
    solved, redundant = _regress(stack, held_out, rows)
    low = min(max(round(resamples * quantile), 1), resamples - 1)
    high = max(round(resamples * (1 - quantile)), low + 1)
    ranking, validation, training = _backward_path(
        solved, held_out, redundant, resamples, WIDTHS.index(width), (low - 1, high - 1)
    )
    training /= rows[:resamples]
    validated = held_out_rows > 0
    validation = validation[:, validated] / held_out_rows[validated]
    return Path(
        ranking,
        validation.sum(axis=1).clip(0) / max(validated.sum(), 1),
        training.mean(axis=1).clip(0),
        training.std(axis=1, ddof=1),
    )


def _regress(
    training: np.ndarray, held_out: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The solved training stack, and the columns that are constant or repeat an earlier one.

    If the inputs are collinear, a slight ridge makes the stack solvable.
    """
    solved = training.copy()
    if _solve(solved, LEAST_PIVOT * rows.max()):
        return solved, np.empty(0, dtype=int)
    solved, inputs = training.copy(), np.arange(1, len(solved))
    solved[inputs, inputs] += RIDGE_IF_COLLINEAR * rows
    _solve(solved, 0.0)
    gram = training[1:, 1:, -1] + held_out[1:, 1:, -1]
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
    # The original column at each index of both stacks. Dropped inputs gather at the end.
    places = np.arange(size)
    validation = np.zeros((size, held_out.shape[2]))
    training = np.empty((size, resamples))
    for inputs in range(size - 1, -1, -1):
        _squared_errors(solved, held_out, inputs + 1, validation[inputs])
        for r in range(resamples):
            training[inputs, r] = solved[0, 0, r]
        if not inputs:
            break
        # Redundant inputs go first, the later before the earlier.
        if len(redundant):
            weakest = (places == redundant[-1]).argmax()
            redundant = redundant[:-1]
        else:
            weakest = 1 + _least_significant(solved[1 : inputs + 1, 0, :resamples], width, ranks)
        # A second sweep takes an input out of the model again.
        _sweep(solved, weakest, inputs + 1)
        _overwrite(solved, weakest, inputs)
        _overwrite(held_out, weakest, inputs)
        places[weakest], places[inputs] = places[inputs], places[weakest]
    return places[1:] - 1, validation, training


@compiled
def _least_significant(coefficients: np.ndarray, width: int, ranks: tuple[int, int]) -> int:
    """The line of (inputs, resamples) that has the least |median| / spread."""
    ordered = coefficients.T.copy()
    resamples = coefficients.shape[1]
    sort_columns(ordered)
    weakest, least = 0, np.inf
    for i, values in enumerate(ordered.T):
        median = (values[(resamples - 1) // 2] + values[resamples // 2]) / 2
        if width == QUANTILE:
            spread = values[ranks[1]] - values[ranks[0]]
        else:
            centre = median if width == MEDIAN else values.mean()
            spread = np.sqrt(((values - centre) ** 2).sum() / (resamples - 1))
        significance = abs(median) / max(spread, LEAST_SPREAD)
        if significance < least:
            weakest, least = i, significance
    return weakest


@compiled
def _sweep(stack: np.ndarray, pivot: int, size: int) -> None:
    """The sweep operator, on the first `size` rows and columns."""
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
    for i in range(size):
        for r in range(resamples):
            value = -1 / column[i, r] if i == pivot else scaled[i, r]
            stack[max(i, pivot), min(i, pivot), r] = value


@compiled
def _solve(stack: np.ndarray, least_pivot: float) -> bool:
    """Sweep out every input in place, or return False at a pivot that shows collinearity.

    Afterwards [0, 0] is the sum of squared errors, [1:, 0] are the coefficients, and the rest is
    minus the inverse of the inputs' Gram matrix.
    """
    for pivot in range(1, len(stack)):
        if not (stack[pivot, pivot] > least_pivot).all():
            return False
        _sweep(stack, pivot, len(stack))
    return True


@compiled
def _overwrite(stack: np.ndarray, dropped: int, last: int) -> None:
    """Moves the `last` input into the place of a `dropped` one."""
    for i in range(last):
        for r in range(stack.shape[2]):
            stack[max(i, dropped), min(i, dropped), r] = stack[last, last if i == dropped else i, r]


@compiled
def _squared_errors(solved: np.ndarray, held_out: np.ndarray, size: int, total: np.ndarray) -> None:
    """Adds to `total` each resample's sum of squared errors on its held-out rows.

    The matrices of `held_out` are paired with the last ones of `solved`.
    """
    resamples = held_out.shape[2]
    weights = solved[:size, 0, -resamples:].copy()
    line = np.empty(resamples)
    weights[0] = -1
    for i in range(size):
        for r in range(resamples):
            line[r] = 0.5 * held_out[i, i, r] * weights[i, r]
        for j in range(i):
            for r in range(resamples):
                line[r] += held_out[i, j, r] * weights[j, r]
        for r in range(resamples):
            total[r] += 2 * weights[i, r] * line[r]
