"""The direct strategy: each step has its own inputs and its own model."""

from collections.abc import Sequence
from itertools import groupby, zip_longest

import numpy as np

from lagwise.data.panel import Output
from lagwise.data.problem import Task
from lagwise.features.design import Design
from lagwise.regression.jobs import Program
from lagwise.selection.result import Selection
from lagwise.strategies.head import Head, Variant, kept_columns
from lagwise.strategies.pipelines import Pipeline, StepModel, Stepwise

# Far steps need other columns than near ones. Batches keep the design matrix small.
OUTPUTS_AT_ONCE = 48

Wanted = tuple[Task, tuple[Selection, ...]]


class DirectHead(Head):
    @classmethod
    def batches(cls, outputs: Sequence[Output], multi_output: bool) -> list[Sequence[Output]]:
        if multi_output:
            return [outputs]
        count = -(-len(outputs) // OUTPUTS_AT_ONCE)
        size = -(-len(outputs) // count)
        return [outputs[start : start + size] for start in range(0, len(outputs), size)]

    def program(self, design: Design) -> Program[list[Pipeline]]:
        problem = design.problem
        selections = yield from self.selector.select(problem, self.variants[0].model, self.options)
        pipelines = []
        # Variants of one model differ in their masks alone, and train as one population.
        for model, variants in groupby(self.variants, key=lambda variant: variant.model):
            wanted = [_tasks(design, selections, variant) for variant in variants]
            tasks = (task for own in wanted for task, _ in own)
            predictors = iter((yield from model.fit(problem.with_tasks(tasks), self.options)))
            for own in wanted:
                models = tuple(
                    StepModel(_places(task), task.columns, next(predictors), chosen)
                    for task, chosen in own
                )
                pipelines.append(self.pipeline(design, models))
        return pipelines

    def pipeline(self, design: Design, models: tuple[StepModel, ...]) -> Pipeline:
        return Stepwise(self.outputs, design.inputs, models)


def _tasks(design: Design, selections: Sequence[Selection], variant: Variant) -> list[Wanted]:
    cut = [selection.widened(variant.width) for selection in selections]
    columns = [kept_columns(*pair) for pair in zip(cut, design.protected, strict=True)]
    if variant.model.multi_output and len(cut) > 1:
        by_rank = (n for rank in zip_longest(*columns) for n in rank if n is not None)
        union = np.array(list(dict.fromkeys(by_rank)), dtype=int)
        return [(Task(union, tuple(range(len(cut)))), tuple(cut))]
    return [(Task(own, place), (cut[place],)) for place, own in enumerate(columns)]


def _places(task: Task) -> tuple[int, ...]:
    return task.target if isinstance(task.target, tuple) else (task.target,)
