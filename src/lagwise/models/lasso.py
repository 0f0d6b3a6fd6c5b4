"""The lasso as a model, as Hido and Morimura use it on cumulative sums."""

from dataclasses import dataclass

import numpy as np

from lagwise.regression.jobs import Program, finished
from lagwise.regression.lasso_path import fit_lasso
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.regression.ridge import Affine


@dataclass(frozen=True)
class LassoModel(Model, tag="model.lasso"):
    """A linear model with the lasso's own shrunken weights, at the penalty of least Cp."""

    takes_optimizer = False

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        fitted: list[Predictor] = []
        for task in problem.tasks:
            fit = fit_lasso(*problem.table(task))
            settings = {"penalty": fit.penalty, "nonzero": int(np.count_nonzero(fit.weights))}
            fitted.append(Affine(fit.weights, fit.bias, settings))
        return finished(fitted)
