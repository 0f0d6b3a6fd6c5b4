"""The lasso as Hido and Morimura use it, and the defaults' ridge regression."""

from dataclasses import dataclass

import numpy as np

from lagwise.regression.jobs import Program, finished
from lagwise.regression.lasso_path import fit_lasso
from lagwise.regression.model import Affine, Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.regression.ridge import Linear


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
