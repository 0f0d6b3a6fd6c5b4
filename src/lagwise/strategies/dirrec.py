"""The DirRec strategy (Sorjamaa and Lendasse, 2006): each step may use the earlier forecasts."""

import numpy as np

from lagwise.data.problem import Problem, Task
from lagwise.features.design import Design
from lagwise.regression.jobs import Program
from lagwise.strategies.head import Head, Variant, kept_columns
from lagwise.strategies.pipelines import Pipeline, StepModel, Stepwise

# Selection grows with the cube of its candidates, so very long horizons see the nearest steps only.
EARLIER_STEPS = 100


class DirRecHead(Head):
    """Later steps learn from held-out forecasts of the earlier ones.

    True values, or forecasts of rows that were trained on, would look far more reliable in training
    than they are in use.
    """

    def program(self, design: Design) -> Program[list[Pipeline]]:
        pipelines = []
        for variant in self.variants:
            pipelines.append((yield from self._chain(design, variant)))
        return pipelines

    def _chain(self, design: Design, variant: Variant) -> Program[Pipeline]:
        base, model = design.problem, variant.model
        width, count = base.x.shape[1], len(base.tasks)
        x = np.zeros((len(base.x), width + count), dtype=base.x.dtype, order="F")
        x[:, :width] = base.x
        models = []
        for place, task in enumerate(base.tasks):
            earlier = width + np.arange(max(place - EARLIER_STEPS, 0), place)
            problem = Problem(x, base.y, (Task(np.append(task.columns, earlier), place),))
            (selection,) = yield from self.selector.select(problem, model, self.options)
            selection = selection.widened(variant.width)
            columns = kept_columns(selection, design.protected[place])
            problem = problem.with_tasks([Task(columns, place)])
            if place < count - 1:
                (predictor,), held_out = yield from model.fit_with_held_out(problem, self.options)
                x[:, width + place] = held_out[:, 0]
            else:
                (predictor,) = yield from model.fit(problem, self.options)
            models.append(StepModel((place,), columns, predictor, (selection,)))
        return Stepwise(self.outputs, design.inputs, tuple(models))
