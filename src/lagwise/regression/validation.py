"""Choosing a model's settings by validation, for all tasks and options in one population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from lagwise.core.errors import (
    LagwiseError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from lagwise.core.records import Component
from lagwise.regression.jobs import Program, as_trial
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem, Task

Option = TypeVar("Option")
FitAll = Callable[[Sequence[tuple[Task, Option]]], Program[list[Predictor]]]


@dataclass(frozen=True)
class Validation(Component, tag="validation"):
    """How a model or a selector compares its own options, inside the training rows.

    Args:
        method: "tail" holds out the newest rows, and "cv" is repeated k-fold on shuffled rows.
        share: The share of the rows that "tail" holds out.
        folds: The folds of "cv".
        repeats: The repeats of "cv".
        refit: If false, the final model too leaves the tail out, as with a fixed validation set.
    """

    method: str = "tail"
    share: float = 0.2
    folds: int = 10
    repeats: int = 1
    refit: bool = True

    def check(self) -> None:
        require_choice("validation.method", self.method, ("tail", "cv"))
        require_number("validation.share", self.share, 0.01, 0.99)
        require_integer("validation.folds", self.folds, 2, 1000)
        require_integer("validation.repeats", self.repeats, 1, 1000)
        require_flag("validation.refit", self.refit)
        if self.method == "cv" and not self.refit:
            raise LagwiseError("validation.refit=false needs validation.method=tail.")

    def splits(self, usable: np.ndarray, seed: int) -> list[np.ndarray]:
        """Masks of held-out rows among the `usable`, drawn by `seed`; none for a lone row."""
        rows = np.flatnonzero(usable)
        if len(rows) < 2:
            return []
        if self.method == "tail":
            parts = [rows[-min(max(round(self.share * len(rows)), 1), len(rows) - 1) :]]
        else:
            random, folds = np.random.default_rng(seed), min(self.folds, len(rows))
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
    trials = []
    for number, task in enumerate(problem.tasks):
        usable = problem.usable(task)
        for held in validation.splits(usable, seed):
            trials.append((number, replace(task, rows=usable & ~held), held))
    wanted = [(task, option) for _, task, _ in trials for option in options]
    fitted = iter((yield from as_trial(fit_all(wanted))))
    errors = np.zeros((len(problem.tasks), len(options)))
    counts = np.zeros(len(problem.tasks))
    for number, task, held in trials:
        x, y = problem.table(replace(task, rows=held))
        errors[number] += [np.nanmean((next(fitted).predict(x) - y) ** 2) for _ in options]
        counts[number] += 1
    return errors / np.maximum(counts, 1)[:, None]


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
        for held in () if validation.refit else validation.splits(problem.usable(task), seed):
            task = replace(task, rows=problem.usable(task) & ~held)
        wanted.append((task, options[number]))
    return (yield from fit_all(wanted))


def listed_options(name: str, value: Any, auto: Sequence[Any]) -> list[Any]:
    """A setting that is one value, a list of values to validate among, or "auto"."""
    if isinstance(value, str) and value == "auto":
        return list(auto)
    several = isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    if several and not len(value):
        raise LagwiseError(f"{name} must not be an empty list.")
    return list(value) if several else [value]


def decay_options(value: Any, auto: Sequence[float]) -> list[float]:
    options = listed_options("model.weight_decay", value, auto)
    for option in options:
        require_number("model.weight_decay", option)
    return [float(option) for option in options]
