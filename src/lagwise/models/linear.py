"""Linear models: least squares, ridge, and the lasso as Hido and Morimura use it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lagwise.core.threads import in_shares
from lagwise.regression.jobs import Program, finished
from lagwise.regression.lasso_path import fit_lasso
from lagwise.regression.model import Affine, Model, Predictor, Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge
from lagwise.regression.validation import Validation, decay_options, fit_validated

AUTO_DECAYS = [10**power for power in range(-2, 4)]
# A further thread is worth waking for so many rows over all tasks.
THREAD_ROWS = 50_000


@dataclass(frozen=True)
class Linear(Model, tag="model.linear"):
    """Least squares with an intercept, or ridge regression.

    Args:
        weight_decay: The penalty on squared weights: a number, a list to validate among, or "auto".
        validation: How a list is validated.
    """

    takes_optimizer = False

    weight_decay: float | Sequence[float] | str = 0.0
    validation: Validation = field(default_factory=Validation)

    def check(self) -> None:
        decay_options(self.weight_decay, AUTO_DECAYS)
        self.validation.check()

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        def fit_all(wanted: Sequence[tuple[Task, float]]) -> Program[list[Predictor]]:
            def solve(part: slice) -> list[Predictor]:
                ridge = Ridge(problem)
                return [ridge.solve(task, decay) for task, decay in wanted[part]]

            shares = in_shares(solve, len(wanted), len(wanted) * len(problem.x) // THREAD_ROWS)
            return finished([predictor for share in shares for predictor in share])

        decays = decay_options(self.weight_decay, AUTO_DECAYS)
        return fit_validated(problem, decays, fit_all, self.validation, training.seed)


@dataclass(frozen=True)
class LassoModel(Model, tag="model.lasso"):
    """A linear model with the lasso's own shrunken weights, at the penalty of least Cp."""

    takes_optimizer = False

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        fitted: list[Predictor] = []
        for task in problem.tasks:
            weights, bias, penalty, _ = fit_lasso(*problem.table(task))
            settings = {"penalty": penalty, "nonzero": int(np.count_nonzero(weights))}
            fitted.append(Affine(weights, bias, settings))
        return finished(fitted)


# What the defaults use wherever a linear model will do.
LINEAR = Linear(weight_decay=1.0)
