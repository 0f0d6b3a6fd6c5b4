"""The papers' method as a member: select a few inputs for each step, and fit a model on them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, zip_longest
from operator import attrgetter
from typing import Self

import numpy as np

from lagwise.data.panel import Output, Panel
from lagwise.ensemble.runners import JobRunner, LightningRunner
from lagwise.ensemble.saliency import Pilot
from lagwise.features import calendar
from lagwise.features.inputs import Normalisation
from lagwise.features.matrix import AUTO_ROWS, Design
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import (
    AnyStep,
    Recursive,
    StepModel,
    Stepwise,
    earlier_forecasts,
)
from lagwise.forecasting.plan import Windows
from lagwise.members import Context, Method
from lagwise.regression.jobs import run
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Task
from lagwise.selection import KeepAll, Selection, Selector

# Beside a local model's 1, the trained members share TRAINED_PRIOR * rows / (rows + so many).
TRAINED_PRIOR, TRAINED_PRIOR_ROWS = 2.0, 100
# Fits that are not saved train on so many rows, unless `max_rows` is set.
VALIDATION_ROWS = 70_000
Steps = tuple[StepModel, ...]
# Each task to train, on the inputs that were kept, with what the selector found for its steps.
Kept = dict[Task, tuple[Selection, ...]]


def fit_direct(
    design: Design,
    selector: Selector,
    methods: "Sequence[SelectedMethod]",
    pilot: Pilot,
    training: Training,
    train: JobRunner,
) -> list[Steps]:
    """One selection, for the pilot's model, serves all. Recursion is this too, for step 1 alone."""
    selections = train.select(selector, design, pilot.model, training)
    fitted = []
    # Where only the inputs differ, the networks train as one population.
    for model, alike in groupby(methods, key=attrgetter("model")):
        cuts = [_cut(design, selections, method, pilot, training, train) for method in alike]
        # Sizes that leave a step the same inputs give it the same network.
        unique = {_key(task): task for kept in cuts for task in kept}
        start = time.perf_counter()
        program = model.fit(design.problem.with_tasks(unique.values()), training)
        trained = run(program, partial(train, tasks=[*cuts[0]]))
        train.seconds += [(time.perf_counter() - start) / len(cuts)] * len(cuts)
        predictors = dict(zip(unique, trained, strict=True))
        fitted += [
            tuple(_step(task, predictors[_key(task)], kept) for task in kept) for kept in cuts
        ]
    return fitted


def fit_dirrec(
    design: Design,
    selector: Selector,
    methods: "Sequence[SelectedMethod]",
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
    for method in methods:
        model = method.model
        problem, steps, start = design.problem.with_spare_columns(count), [], time.perf_counter()
        for place, task in enumerate(problem.tasks):
            offered = Task(np.append(task.columns, earlier_forecasts(columns, place)), place)
            step_design = replace(
                design, problem=problem.with_tasks([offered]), protected=[design.protected[place]]
            )
            selections = train.select(selector, step_design, model, training)
            kept = _cut(step_design, selections, method, pilot, training, train)
            step, train_step = problem.with_tasks(kept), partial(train, tasks=[*kept])
            if place < count - 1:
                (predictor,), held_out = run(model.fit_with_held_out(step, training), train_step)
                problem.x[:, columns + place] = held_out[:, 0]
            else:
                (predictor,) = run(model.fit(step, training), train_step)
            steps += [_step(task, predictor, kept) for task in kept]
        fitted.append(tuple(steps))
        train.seconds.append(time.perf_counter() - start)
    return fitted


def _cut(
    design: Design,
    selections: list[Selection],
    method: "SelectedMethod",
    pilot: Pilot,
    training: Training,
    train: JobRunner,
) -> Kept:
    """The selector's set at the method's width; or so many inputs as the pilot needs most."""
    width = method.width if method.inputs is None else pilot.width
    selections = [selection.widened(width) for selection in selections]
    dates = [
        n for n, column in enumerate(design.inputs.columns) if column.source == calendar.SOURCE
    ]
    kept: Kept = {}
    for selection, protected, task in zip(
        selections, design.protected, design.problem.tasks, strict=True
    ):
        columns = np.append(selection.columns, np.setdiff1d(protected, selection.columns))
        if not method.model.keeps_calendar:
            idle = np.setdiff1d(dates, selection.widened("best").columns)
            columns = np.setdiff1d(columns, idle, assume_unique=True)
        kept[Task(columns, task.target)] = (selection,)
    if method.model.multi_output and len(kept) > 1:
        kept = {_joined([*kept]): tuple(selections)}
    if method.inputs is None:
        return kept
    rankings = zip(kept, pilot.rankings(design, [*kept], training, train), strict=True)
    return {Task(ranking[: method.inputs], task.target): kept[task] for task, ranking in rankings}


def _step(task: Task, predictor: Predictor, kept: Kept) -> StepModel:
    return StepModel(task.targets, task.columns, predictor, kept[task])


def _joined(tasks: list[Task]) -> Task:
    """One task for all steps, on every input that any of them kept, in order of rank."""
    ranks = zip_longest(*(task.columns for task in tasks))
    columns = dict.fromkeys(number for rank in ranks for number in rank if number is not None)
    return Task(np.array(list(columns), dtype=int), tuple(range(len(tasks))))


def _key(task: Task) -> tuple:
    return (task.target, *task.columns.tolist())


# Far steps need other columns than near ones. Fitting so many at a time keeps the matrix small.
# Under the defaults, all the later ones share one model, so that they cost little.
OUTPUTS_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class SelectedMethod(Method):
    """A `model` for each step, on the inputs that the plan's selector keeps.

    Attributes:
        normalisation: How the targets are made relative to their recent level.
        width: Where the selector's ranking is cut, as in `Selection.widened`.
        inputs: If set, it reads only so many inputs: those that the first method needs most.
        share: Its share of the prior weight that all trained members have together.
    """

    model: Model
    normalisation: Normalisation
    width: str | None = None
    inputs: int | None = None
    share: float = 1.0
    optional: bool = False

    learns = True

    def prior(self, context: Context) -> float:
        rows = context.training.rows or 0
        return self.share * TRAINED_PRIOR * rows / (rows + TRAINED_PRIOR_ROWS)

    def fit(self, panel: Panel, context: Context) -> Member:
        return self.fit_together([self], panel, context)[0]

    @classmethod
    def fit_together(cls, methods: Sequence[Self], panel: Panel, context: Context) -> list[Member]:
        """Inputs are selected for the first of each layout. Those alike share a design matrix."""
        pilots, members = dict[bool, Pilot](), dict[Self, Member]()
        for first in methods:
            if first not in members:
                pilot = pilots.setdefault(first.model.any_step, Pilot(first.model, first.width))
                alike = [method for method in methods if method.layout == first.layout]
                parts = [
                    _pipelines(alike, pilot, windows, context)
                    for windows in first._parts(panel, context)
                ]
                for fitted_method, timed in zip(alike, zip(*parts, strict=True), strict=True):
                    pipelines, seconds = zip(*timed, strict=True)
                    member = Member.of(
                        fitted_method.model, fitted_method.width, pipelines, fitted_method.inputs
                    )
                    members[fitted_method] = member.taking(sum(seconds))
        return [members[method] for method in methods]

    @property
    def layout(self) -> tuple[Normalisation, bool]:
        """Equal among methods that have the same candidates."""
        return self.normalisation, self.model.any_step

    def _parts(self, panel: Panel, context: Context) -> Iterator[Windows]:
        """Of the outputs that can be fitted apart."""
        plan, outputs = context.plan, context.outputs
        rows = AUTO_ROWS if context.final else VALIDATION_ROWS
        candidates = replace(context.candidates, long_means=self.model.any_step)
        windows = partial(Windows, plan, panel, candidates, self.normalisation, rows=rows)
        if plan.strategy != "direct" or plan.model.multi_output:
            yield windows(outputs)
            return
        near = len(outputs)
        # A target at its own rate has steps that are no rows of the table, so they share no model.
        if not panel.specs[outputs[0].target].frequency:
            if self.model.any_step:
                near = 0
            elif plan.blended and plan.lags is None:
                near = min(near, OUTPUTS_AT_ONCE)
        for start in range(0, near, OUTPUTS_AT_ONCE):
            yield windows(outputs[start : start + OUTPUTS_AT_ONCE])
        if outputs[near:]:
            yield windows(outputs[near:], any_step=True)


def _pipelines(
    alike: Sequence[SelectedMethod], pilot: Pilot, windows: Windows, context: Context
) -> list[tuple[Stepwise, float]]:
    """Each method's pipeline, and the seconds that its model took."""
    plan, outputs = context.plan, tuple(windows.outputs)
    selector = (type(plan.selector), vars(plan.selector))
    weight = sum(weight for method, weight in context.weights if method in alike)
    training = replace(context.training, weight=weight)
    settings = (selector, alike, pilot.model, pilot.width, training)
    saves_networks = context.final and any(method.model.takes_optimizer for method in alike)
    runner = LightningRunner if saves_networks else JobRunner
    train = runner(windows, settings, context.monitor, context.final)
    design = train.design
    fit = fit_dirrec if plan.strategy == "dirrec" else fit_direct
    needed = _needs_selection(alike, pilot, design.inputs.outputs[0], context)
    fitted = fit(design, plan.selector if needed else KeepAll(), alike, pilot, training, train)
    pipelines = (
        Recursive.of(outputs, design, steps)
        if plan.strategy == "recursive"
        else (AnyStep if windows.any_step else Stepwise)(outputs, design.inputs, steps)
        for steps in fitted
    )
    return list(zip(pipelines, train.seconds, strict=True))


def _needs_selection(
    alike: Sequence[SelectedMethod], pilot: Pilot, output: Output, context: Context
) -> bool:
    """False if the pilot has settled every method's inputs and the selection is not saved."""
    if context.final or context.plan.strategy == "dirrec" or not pilot.has_ranked(output):
        return True
    return any(method.inputs is None for method in alike)
