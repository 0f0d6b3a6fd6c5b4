"""Selects inputs and fits each step's model on one design matrix."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby, zip_longest

import numpy as np

from lagwise.design.matrix import Design
from lagwise.forecasting.pipelines import StepModel, earlier_forecasts
from lagwise.members.selected.jobs import JobRunner
from lagwise.members.selected.saliency import Pilot
from lagwise.regression.jobs import run
from lagwise.regression.model import Model, Predictor
from lagwise.regression.problem import Task
from lagwise.regression.training import Training
from lagwise.selection import Selection, Selector

Steps = tuple[StepModel, ...]
# Models, each with the width at which the selector's ranking is cut, and its most inputs.
Models = Sequence[tuple[Model, str | None, int | None]]


@dataclass(frozen=True, eq=False)
class Kept:
    """What the selector found for each step of a design, and the tasks to train on kept inputs."""

    design: Design
    selections: list[Selection]
    tasks: list[Task]

    def step(self, task: Task, predictor: Predictor) -> StepModel:
        selections = tuple(self._by_place[place] for place in task.targets)
        return StepModel(task.targets, task.columns, predictor, selections)

    @cached_property
    def _by_place(self) -> dict[int, Selection]:
        places = (task.targets[0] for task in self.design.problem.tasks)
        return dict(zip(places, self.selections, strict=True))


def fit_direct(
    design: Design,
    selector: Selector,
    models: Models,
    pilot: Pilot,
    training: Training,
    train: JobRunner,
) -> list[Steps]:
    """One selection, for the pilot's model, serves all. Recursion is this too, for step 1 alone."""
    selections = train.select(selector, design, pilot.model, training)
    fitted = []
    # Where only the inputs differ, the networks train as one population.
    for model, alike in groupby(models, key=lambda one: one[0]):
        cuts = [_cut(design, selections, *one, pilot, training, train) for one in alike]
        # Sizes that leave a step the same inputs give it the same network.
        unique = {_key(task): task for kept in cuts for task in kept.tasks}
        start = time.perf_counter()
        program = model.fit(design.problem.with_tasks(unique.values()), training)
        trained = run(program, partial(train, tasks=cuts[0].tasks))
        train.seconds += [(time.perf_counter() - start) / len(cuts)] * len(cuts)
        predictors = dict(zip(unique, trained, strict=True))
        fitted += [tuple(kept.step(t, predictors[_key(t)]) for t in kept.tasks) for kept in cuts]
    return fitted


def fit_dirrec(
    design: Design,
    selector: Selector,
    models: Models,
    pilot: Pilot,
    training: Training,
    train: JobRunner,
) -> list[Steps]:
    """Later steps select among, and learn from, held-out forecasts of the earlier ones.

    True values, or forecasts of rows that were trained on, would look far more reliable in training
    than they are in use.
    """
    columns, count = design.problem.x.shape[1], len(design.problem.tasks)
    fitted = []
    for model, width, most in models:
        problem, steps, start = design.problem.with_spare_columns(count), [], time.perf_counter()
        for place, task in enumerate(problem.tasks):
            offered = Task(np.append(task.columns, earlier_forecasts(columns, place)), place)
            own = replace(
                design, problem=problem.with_tasks([offered]), protected=[design.protected[place]]
            )
            selections = train.select(selector, own, model, training)
            kept = _cut(own, selections, model, width, most, pilot, training, train)
            step, train_step = problem.with_tasks(kept.tasks), partial(train, tasks=kept.tasks)
            if place < count - 1:
                (predictor,), held_out = run(model.fit_with_held_out(step, training), train_step)
                problem.x[:, columns + place] = held_out[:, 0]
            else:
                (predictor,) = run(model.fit(step, training), train_step)
            steps.append(kept.step(kept.tasks[0], predictor))
        fitted.append(tuple(steps))
        train.seconds.append(time.perf_counter() - start)
    return fitted


def _cut(
    design: Design,
    selections: list[Selection],
    model: Model,
    width: str | None,
    most: int | None,
    pilot: Pilot,
    training: Training,
    train: JobRunner,
) -> Kept:
    """The selector's set at `width`; or so many of the inputs that the pilot needs `most`."""
    selections = [own.widened(width if most is None else pilot.width) for own in selections]
    tasks = [
        Task(_followed_by(own.columns, protected), task.target)
        for own, protected, task in zip(
            selections, design.protected, design.problem.tasks, strict=True
        )
    ]
    if model.multi_output and len(tasks) > 1:
        tasks = [_joined(tasks)]
    if most is not None:
        rankings = pilot.rankings(design, tasks, training, train)
        tasks = [Task(own[:most], task.target) for own, task in zip(rankings, tasks, strict=True)]
    return Kept(design, selections, tasks)


def _followed_by(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """With those of the `others` that they lack, in ascending order."""
    missing = sorted(set(others.tolist()).difference(columns.tolist()))
    return np.array([*columns.tolist(), *missing], dtype=int)


def _joined(tasks: list[Task]) -> Task:
    """One task for all steps, on every input that any of them kept, in order of rank."""
    ranks = zip_longest(*(task.columns for task in tasks))
    columns = dict.fromkeys(number for rank in ranks for number in rank if number is not None)
    return Task(np.array(list(columns), dtype=int), tuple(range(len(tasks))))


def _key(task: Task) -> tuple:
    return (task.target, *task.columns.tolist())
