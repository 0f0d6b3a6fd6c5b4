"""Selection by the lasso, with the penalty of least Mallows' Cp."""

from dataclasses import dataclass

import numpy as np

from lagwise.regression.jobs import Program, finished
from lagwise.regression.lasso_path import fit_lasso
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Problem
from lagwise.selection.base import Selection, Selector


@dataclass(eq=False)
class Lasso(Selector, tag="selector.lasso"):
    """Keeps the inputs with a nonzero lasso weight, at the penalty of least Mallows' Cp.

    They are ranked by when they first entered the lasso path, and at least one is kept. It takes no
    arguments.
    """

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        found = []
        for task in problem.tasks:
            weights, _, _, entry = fit_lasso(*problem.table(task))
            # An input may join early and leave again, so the kept ones are put first.
            ranking = task.columns[np.lexsort((entry, weights == 0))]
            found.append(Selection(ranking, int(np.count_nonzero(weights)) or min(1, len(ranking))))
        return finished(found)
