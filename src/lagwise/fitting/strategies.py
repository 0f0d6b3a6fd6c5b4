"""Selects inputs and fits each step's model on one design matrix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, zip_longest

import numpy as np

from lagwise.design.matrix import Design
from lagwise.fitting.jobs import JobRunner
from lagwise.forecasting.pipelines import StepModel, earlier_forecasts
from lagwise.lightning.preselection import Preselection
from lagwise.regression.jobs import run
from lagwise.regression.model import Model
from lagwise.regression.problem import Task
from lagwise.regression.training import Training
from lagwise.selection import Selection, Selector

Steps = tuple[StepModel, ...]
# Models, each with the width at which the selector's ranking is cut for it.
Models = Sequence[tuple[Model, str | None]]


def fit_direct(
    design: Design, selector: Selector, models: Models, training: Training, train: JobRunner
) -> list[Steps]:
    """One selection serves all the models. Recursion is this too, for step 1 alone."""
    selected = Preselection(selector).fit(design, models[0][0], training, train)
    fitted = []
    # Where only the widths differ, the networks train as one population.
    for model, alike in groupby(models, key=lambda pair: pair[0]):
        masks = [selected.widened(width) for _, width in alike]
        wanted = [_tasks(own, model) for own in masks]
        problem = design.problem.with_tasks(task for own in wanted for task, _ in own)
        predictors = iter(run(model.fit(problem, training), partial(train, masks=masks[0])))
        fitted += [
            tuple(StepModel(t.targets, t.columns, next(predictors), chosen) for t, chosen in own)
            for own in wanted
        ]
    return fitted


def fit_dirrec(
    design: Design, selector: Selector, models: Models, training: Training, train: JobRunner
) -> list[Steps]:
    """Later steps select among, and learn from, held-out forecasts of the earlier ones.

    True values, or forecasts of rows that were trained on, would look far more reliable in training
    than they are in use.
    """
    width, count = design.problem.x.shape[1], len(design.problem.tasks)
    fitted = []
    for model, cut in models:
        problem, steps = design.problem.with_spare_columns(count), []
        for place, task in enumerate(problem.tasks):
            offered = Task(np.append(task.columns, earlier_forecasts(width, place)), place)
            own = replace(
                design, problem=problem.with_tasks([offered]), protected=[design.protected[place]]
            )
            masks = Preselection(selector).fit(own, model, training, train).widened(cut)
            kept, train_step = problem.with_tasks(masks.tasks()), partial(train, masks=masks)
            if place < count - 1:
                (predictor,), held_out = run(model.fit_with_held_out(kept, training), train_step)
                problem.x[:, width + place] = held_out[:, 0]
            else:
                (predictor,) = run(model.fit(kept, training), train_step)
            steps.append(
                StepModel((place,), kept.tasks[0].columns, predictor, tuple(masks.selections))
            )
        fitted.append(tuple(steps))
    return fitted


def _tasks(masks: Preselection, model: Model) -> list[tuple[Task, tuple[Selection, ...]]]:
    """A task for each step; or for a multi-output model one, on every input that any step kept."""
    tasks = masks.tasks()
    if not model.multi_output or len(tasks) == 1:
        return [(task, (own,)) for task, own in zip(tasks, masks.selections, strict=True)]
    by_rank = (n for rank in zip_longest(*masks.columns()) for n in rank if n is not None)
    union = np.array(list(dict.fromkeys(by_rank)), dtype=int)
    return [(Task(union, tuple(range(len(tasks)))), tuple(masks.selections))]
