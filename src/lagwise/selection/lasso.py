"""Selection by the lasso, with the penalty of least Mallows' Cp."""

from dataclasses import dataclass

import numpy as np

from lagwise.regression.jobs import Program, finished
from lagwise.regression.lasso_path import fit_lasso
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Problem, Task
from lagwise.selection.base import Selection, Selector


@dataclass(eq=False, repr=False)
class Lasso(Selector, tag="selector.lasso"):
    """Keeps the inputs with a nonzero lasso weight, at the penalty of least Mallows' Cp.

    They are ranked by when they first entered the lasso path, and at least one is kept. It takes no
    arguments.
    """

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        return finished([_select(problem, task) for task in problem.tasks])


def _select(problem: Problem, task: Task) -> Selection:
    fit = fit_lasso(*problem.table(task))
    # An input may join early and leave again, so the kept ones are put first.
    order = np.lexsort((fit.entry, fit.weights == 0))
    kept = max(int(np.count_nonzero(fit.weights)), min(1, len(order)))
    return Selection(task.columns[order], kept)
