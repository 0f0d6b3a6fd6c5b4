"""SISAL's resamples: which rows each trains and validates on, and their Gram matrices.

A plan holds 2-D arrays with one line of row numbers for each resample. Short lines are padded with
the number of rows, an index one past the last row. Tasks with similar columns share the work.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from lagwise.core.compiling import compiled
from lagwise.core.threads import in_threads
from lagwise.regression.problem import Problem, Task
from lagwise.regression.validation import before_tail

Result = TypeVar("Result")

# The most numbers in the Gram matrices that tasks share, which limits memory.
SHARED_CELLS = 16_000_000
# So many numbers of the table are gathered at once, which fits the cache.
GATHERED_CELLS = 32_768
# So many Gram matrices are read side by side, which fits the cache too.
SIDE_BY_SIDE = 32
# A task with at most this share of unusable rows reuses the Gram matrices of all rows, and
# subtracts those rows afterwards. That is cheaper than computing its own.
OMITTED_SHARE = 0.05


class Resamples(NamedTuple):
    """The rows that each resample is validated on, and under the bootstrap those it trains on.

    In cross-validation a resample trains on all other rows, and each run of `folds` lines holds out
    every row once. Bootstrap resamples share a single line of `held_out`. Their lines of `training`
    are drawn with replacement, except the last: the original training rows.
    """

    held_out: np.ndarray
    folds: int = 0
    training: np.ndarray | None = None

    @property
    def lines(self) -> list[np.ndarray]:
        return [self.held_out] if self.training is None else [self.held_out, self.training]


def repeated_folds(rows: int, repeats: int, folds: int, seed: int) -> Resamples:
    folds = min(folds, rows)
    size = -(-rows // folds)
    order = np.full((repeats, size * folds), rows)
    drawn = order[:, :rows]
    drawn[:] = np.arange(rows)
    np.random.default_rng(seed).permuted(drawn, axis=1, out=drawn)
    lines = order.reshape(repeats, size, folds).mT.reshape(-1, size)
    return Resamples(np.ascontiguousarray(lines), folds)


def contiguous_blocks(rows: int, folds: int) -> Resamples:
    blocks = np.array_split(np.arange(rows), min(folds, rows))
    lines = np.full((len(blocks), len(blocks[0])), rows)
    for line, block in zip(lines, blocks, strict=True):
        line[: len(block)] = block
    return Resamples(lines, len(blocks))


def bootstrap_pairs(rows: int, repeats: int, validation: float, seed: int) -> Resamples:
    """Draw from the older rows, and validate on the newest `validation` share."""
    train = before_tail(rows, validation)
    draws = np.random.default_rng(seed).integers(train, size=(repeats, train))
    return Resamples(np.arange(train, rows)[None], training=np.vstack([draws, np.arange(train)]))


class Grams(NamedTuple):
    """One task's stacks (see elimination.py), and the number of rows behind each matrix.

    Under the bootstrap the last training matrix is of the training rows themselves. It is the one
    that is validated, and is not among the `resamples`.
    """

    training: np.ndarray
    training_rows: np.ndarray
    held_out: np.ndarray
    held_out_rows: np.ndarray
    resamples: int


def for_each_task(
    problem: Problem,
    plan_for: Callable[[int, int], Resamples],
    work: Callable[[Grams], Result],
    omitted_rows: int = 0,
) -> list[Result]:
    """What `work` makes of each task's Grams. `plan_for(rows, inputs)` says how to resample.

    A task also shares the resamples of all rows if it lacks no more than `omitted_rows` of them.
    """
    rows, inputs = len(problem.x), max(len(task.columns) for task in problem.tasks)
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
    table[:-1, count:] = problem.x[:, columns] if rows.all() else problem.inputs(columns, rows)
    products = [(_products(table, lines), lines) for lines in plan.lines]

    def of_task(place: int) -> tuple[Task, Result]:
        task = tasks[place]
        index = np.append(place, count + columns.searchsorted(task.columns))
        usable = problem.usable(task)[rows]
        stacks = [_extract(*product, table, index, usable) for product in products]
        held, held_rows = stacks[0]
        if plan.folds:
            total = held[:, :, : plan.folds].sum(axis=2, keepdims=True)
            grams = Grams(total - held, usable.sum() - held_rows, held, held_rows, len(held_rows))
        else:
            grams = Grams(*stacks[1], held, held_rows, len(plan.lines[1]) - 1)
        return task, work(grams)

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
        for start in range(0, resamples, SIDE_BY_SIDE):
            for j in range(i + 1):
                for r in range(start, min(start + SIDE_BY_SIDE, resamples)):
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
