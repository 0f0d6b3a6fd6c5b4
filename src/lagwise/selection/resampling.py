"""SISAL's resamples: which rows each trains and validates on, and their Gram matrices.

A plan holds 2-D arrays with one line of row numbers for each resample. Short lines are padded with
the number of rows, an index one past the last row. Tasks with similar columns share the work.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lagwise.core.compiling import compiled
from lagwise.core.threads import in_threads
from lagwise.regression.problem import Problem

Result = TypeVar("Result")

# The most numbers in the Gram matrices that tasks share, which limits memory.
SHARED_CELLS = 16_000_000
# So many numbers of the table are gathered at once, which fits the cache.
GATHERED_CELLS = 32_768
# A task with at most this share of unusable rows reuses the Gram matrices of all rows, and
# subtracts those rows afterwards. That is cheaper than computing its own.
OMITTED_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Folds:
    """K-fold cross-validation: each resample holds out one line and trains on all other rows.

    Each run of `count` lines is one repeat, which holds out every row once.
    """

    held_out: np.ndarray
    count: int


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Bootstrap resamples that share one validation set, the single line of `held_out`.

    The lines of `training` are drawn with replacement, except the last: the original training rows.
    """

    training: np.ndarray
    held_out: np.ndarray


def repeated_folds(rows: int, repeats: int, folds: int, seed: int) -> Folds:
    folds = min(folds, rows)
    size = -(-rows // folds)
    order = np.full((repeats, size * folds), rows)
    order[:, :rows] = np.arange(rows)
    np.random.default_rng(seed).permuted(order[:, :rows], axis=1, out=order[:, :rows])
    lines = order.reshape(repeats, size, folds).swapaxes(1, 2).reshape(-1, size)
    return Folds(np.ascontiguousarray(lines), folds)


def contiguous_blocks(rows: int, folds: int) -> Folds:
    blocks = np.array_split(np.arange(rows), min(folds, rows))
    lines = np.full((len(blocks), len(blocks[0])), rows)
    for line, block in zip(lines, blocks, strict=True):
        line[: len(block)] = block
    return Folds(lines, len(blocks))


def bootstrap_pairs(rows: int, repeats: int, validation: float, seed: int) -> Bootstrap:
    """Draw from the older rows, and validate on the newest `validation` share."""
    train = rows - min(max(round(validation * rows), 1), rows - 1)
    draws = np.random.default_rng(seed).integers(train, size=(repeats, train))
    return Bootstrap(np.vstack([draws, np.arange(train)]), np.arange(train, rows)[None])


@dataclass(frozen=True, eq=False)
class Grams:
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
    plan_for: Callable[[int, int], Folds | Bootstrap],
    work: Callable[[Grams], Result],
    omitted_rows: int = 0,
) -> list[Result]:
    """What `work` makes of each task's Grams. `plan_for(rows, inputs)` says how to resample.

    A task also shares the resamples of all rows if it lacks no more than `omitted_rows` of them.
    """
    found: dict[int, Result] = {}
    for numbers, rows, plan in _passes(problem, plan_for, omitted_rows):
        found.update(zip(numbers, _one_pass(problem, numbers, rows, plan, work), strict=True))
    return [found[number] for number in range(len(problem.tasks))]


def _passes(
    problem: Problem, plan_for: Callable[[int, int], Folds | Bootstrap], omitted_rows: int
) -> Iterator[tuple[list[int], np.ndarray, Folds | Bootstrap]]:
    """The numbers of tasks that share Gram matrices, with the mask of their rows and their plan."""
    inputs = max(len(task.columns) for task in problem.tasks)
    everything = np.ones(len(problem.x), dtype=bool)
    sharing = []
    for number, task in enumerate(problem.tasks):
        usable = problem.usable(task)
        if (~usable).sum() <= max(OMITTED_SHARE * len(usable), omitted_rows):
            sharing.append(number)
        else:
            yield [number], usable, plan_for(int(usable.sum()), inputs)
    if sharing:
        plan = plan_for(len(everything), inputs)
        resamples = len(plan.held_out if isinstance(plan, Folds) else plan.training)
        for batch in _batches(problem, sharing, resamples):
            yield batch, everything, plan


def _batches(problem: Problem, numbers: list[int], resamples: int) -> Iterator[list[int]]:
    """Group tasks while one Gram matrix of all their columns is cheaper than one for each."""
    batch: list[int] = []
    union: set[int] = set()
    for number in numbers:
        columns = set(problem.tasks[number].columns.tolist())
        width = len(union | columns) + len(batch) + 1
        added = width**2 - (len(union) + len(batch)) ** 2
        if batch and (added > 2 * (len(columns) + 1) ** 2 or resamples * width**2 > SHARED_CELLS):
            yield batch
            batch, union = [], set()
        batch.append(number)
        union |= columns
    yield batch


def _one_pass(
    problem: Problem,
    numbers: list[int],
    rows: np.ndarray,
    plan: Folds | Bootstrap,
    work: Callable[[Grams], Result],
) -> list[Result]:
    """The results of the tasks with these `numbers`, from one shared set of Gram matrices."""
    tasks = [problem.tasks[number] for number in numbers]
    columns = np.unique(np.concatenate([task.columns for task in tasks])).astype(int)
    # The plan pads its row lists with the index of this extra row of zeros, which adds nothing.
    table = np.zeros((rows.sum() + 1, len(tasks) + len(columns)))
    table[:-1, : len(tasks)] = np.nan_to_num(problem.y[:, [task.target for task in tasks]][rows])
    table[:-1, len(tasks) :] = (
        problem.x[:, columns] if rows.all() else problem.inputs(columns, rows)
    )
    all_lines = [plan.held_out] if isinstance(plan, Folds) else [plan.held_out, plan.training]
    products = [_products(table, lines) for lines in all_lines]

    def of_task(place: int) -> Result:
        task = tasks[place]
        index = np.append(place, len(tasks) + np.searchsorted(columns, task.columns))
        usable = problem.usable(task)[rows]
        omit, counted = np.append(~usable, False), np.append(usable, False)
        stacks = [
            (_extract(grams, index, table, lines, omit), counted[lines].sum(axis=1))
            for grams, lines in zip(products, all_lines, strict=True)
        ]
        held, held_rows = stacks[0]
        if isinstance(plan, Folds):
            total = held[:, :, : plan.count].sum(axis=2, keepdims=True)
            training, resamples = (total - held, usable.sum() - held_rows), len(held_rows)
        else:
            training, resamples = stacks[1], len(plan.training) - 1
        return work(Grams(*training, held, held_rows, resamples))

    cells = len(all_lines[-1]) * (max(len(task.columns) for task in tasks) + 1) ** 2
    return in_threads(of_task, range(len(tasks)), SHARED_CELLS // cells)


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
