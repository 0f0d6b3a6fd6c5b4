"""Choosing a model's settings by validation, for all tasks and options in one population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.errors import (
    LagwiseError,
)
from lagwise.regression.jobs import Program, as_trial
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem, Task

MOST_FOLDS = MOST_REPEATS = 1000
# The least and the greatest share of rows that may be held out.
SHARE_RANGE = {"least": 0.01, "most": 0.99}

Option = TypeVar("Option")
FitAll = Callable[[Sequence[tuple[Task, Option]]], Program[list[Predictor]]]


def before_tail(rows: int, share: float) -> int:
    """How many rows precede the newest `share`. Each part gets one at least."""
    return rows - min(max(round(share * rows), 1), rows - 1)


@dataclass(frozen=True)
class Validation(Checked, tag="validation"):
    """How a model or a selector compares its own options, inside the training rows.

    Args:
        method: "tail" holds out the newest rows, and "cv" is repeated k-fold on shuffled rows.
        share: The share of the rows that "tail" holds out.
        folds: The folds of "cv".
        repeats: The repeats of "cv".
        refit: If false, the final model too leaves the tail out, as with a fixed validation set.
    """

    method: Literal["tail", "cv"] = "tail"
    share: float = field(default=0.2, metadata=SHARE_RANGE)
    folds: int = field(default=10, metadata={"least": 2, "most": MOST_FOLDS})
    repeats: int = field(default=1, metadata={"most": MOST_REPEATS})
    refit: bool = True

    def check(self) -> None:
        super().check()
        if self.method == "cv" and not self.refit:
            raise LagwiseError("validation.refit=false needs validation.method=tail.")

    def splits(self, usable: np.ndarray, seed: int) -> list[np.ndarray]:
        """Masks of held-out rows among the `usable`, drawn by `seed`; none for a lone row."""
        rows = np.flatnonzero(usable)
        if len(rows) < 2:
            return []
        if self.method == "tail":
            parts = [rows[before_tail(len(rows), self.share) :]]
        else:
            random = np.random.default_rng(seed)
            folds = min(self.folds, len(rows))
            orders = (random.permutation(rows) for _ in range(self.repeats))
            parts = [part for order in orders for part in np.array_split(order, folds)]
        return [np.bincount(part, minlength=len(usable)) > 0 for part in parts]


def validation_errors(
    problem: Problem,
    options: Sequence[Option],
    fit_all: FitAll[Option],
    validation: Validation,
    seed: int,
) -> Program[np.ndarray]:
    """The mean held-out squared error of each task (row) under each option (column)."""
    splits = [_split(problem, task, validation, seed) for task in problem.tasks]
    wanted = [(trained, option) for pairs in splits for trained, _ in pairs for option in options]
    fitted = iter((yield from as_trial(fit_all(wanted))))
    errors = np.zeros((len(splits), len(options)))
    for task_errors, pairs in zip(errors, splits, strict=True):
        for _, held_out in pairs:
            x, y = problem.table(held_out)
            task_errors += [np.nanmean((next(fitted).predict(x) - y) ** 2) for _ in options]
        task_errors /= max(len(pairs), 1)
    return errors


def fit_validated(
    problem: Problem,
    options: Sequence[Option],
    fit_all: FitAll[Option],
    validation: Validation,
    seed: int,
) -> Program[list[Predictor]]:
    """Fit each task on all its rows, with the option that validates best for it."""
    best = np.zeros(len(problem.tasks), dtype=int)
    if len(options) > 1:
        errors = yield from validation_errors(problem, options, fit_all, validation, seed)
        best = errors.argmin(axis=1)
    wanted = []
    for task, number in zip(problem.tasks, best, strict=True):
        if not validation.refit and (pairs := _split(problem, task, validation, seed)):
            task = pairs[0][0]
        wanted.append((task, options[number]))
    return (yield from fit_all(wanted))


def _split(
    problem: Problem, task: Task, validation: Validation, seed: int
) -> list[tuple[Task, Task]]:
    """For each split, the task on its training rows and on its held-out rows."""
    usable = problem.usable(task)
    masks = validation.splits(usable, seed)
    return [(replace(task, rows=usable & ~held), replace(task, rows=held)) for held in masks]


def options_of(setting: Any, auto: Sequence[float], kind: type) -> list[Any]:
    """Of a setting that is one number of a `kind`, a list of them to validate among, or "auto"."""
    return np.array(auto if isinstance(setting, str) else setting, kind, ndmin=1).tolist()
