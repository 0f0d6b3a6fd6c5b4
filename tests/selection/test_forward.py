from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from lagwise.core.errors import LagwiseError
from lagwise.models.knn import KNN
from lagwise.models.linear import Linear
from lagwise.models.networks.mlp import MLP, MultiOutputMLP
from lagwise.optim.optimizers import LevenbergMarquardt
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.validation import Validation
from lagwise.selection import forward
from lagwise.selection.forward import Forward

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 6))
NOISE = RANDOM.normal(size=200)
Y = np.column_stack([2 * X[:, 3] - X[:, 0] + NOISE, np.abs(X[:, 4]) + 0.1 * NOISE])
PROBLEM = Problem(X, Y, (Task(np.arange(6), 0), Task(np.array([5, 4, 2]), 1)))
TWO_FOLDS = Validation("cv", folds=2, repeats=2)


def naive_path(task, decays):
    splits = TWO_FOLDS.splits(np.ones(200, dtype=bool), 0)

    def error(columns, decay):
        x, y = X[:, columns], Y[:, task.target]
        misses = [Ridge(decay).fit(x[~s], y[~s]).predict(x[s]) - y[s] for s in splits]
        return np.mean(np.square(misses))

    added, errors = [], []
    while left := [column for column in task.columns if column not in added]:
        least, column = min((error([*added, c], decay), c) for c in left for decay in decays)
        added.append(column)
        errors.append(least)
    return added, errors


@pytest.mark.parametrize(("decays", "cells"), [([0.0], 10**6), ([0.1, 30.0], 1600)])
def test_agrees_with_a_naive_search(decays, cells, monkeypatch):
    monkeypatch.setattr(forward, "ROUND_CELLS", cells)
    selector = Forward(validation=TWO_FOLDS, patience=None)
    found = run(selector.select(PROBLEM, Linear(decays), Training()))
    for task, selection in zip(PROBLEM.tasks, found, strict=True):
        added, errors = naive_path(task, decays)
        assert selection.ranking.tolist() == added
        assert selection.validation_error[1:] == pytest.approx(errors)
        assert selection.validation_error[0] == pytest.approx(Y[:, task.target].var(), rel=0.05)
        assert selection.kept == np.argmin(errors) + 1


def test_a_round_is_one_fit_for_each_listed_setting():
    fits = []

    @dataclass(frozen=True)
    class Spy(Linear):
        def fit(self, problem, training):
            fits.append((self.weight_decay, len(problem.tasks)))
            return super().fit(problem, training)

    run(Forward(Spy([1.0, 2.0]), TWO_FOLDS, max_inputs=2).select(PROBLEM, None, Training()))
    assert fits == [(1.0, 9 * 4), (2.0, 9 * 4), (1.0, 7 * 4), (2.0, 7 * 4)]


def test_patience_ends_the_search():
    selector = Forward(patience=1).fit(X, 2 * X[:, 3] - X[:, 0])
    assert selector.selection_.columns.tolist() == [3, 0]
    assert len(selector.selection_.ranking) == 3
    assert np.array_equal(selector.transform(X), X[:, [0, 3]])


@pytest.mark.parametrize("model", [KNN(), MLP([2, 3], restarts=1), MultiOutputMLP(3, restarts=1)])
def test_a_nonlinear_model_finds_an_uncorrelated_input(model):
    training = Training(LevenbergMarquardt(iterations=15))
    _, found = run(Forward(max_inputs=1).select(PROBLEM, model, training))
    assert found.columns.tolist() == [4]
    assert found.validation_error[1] < 0.2 * found.validation_error[0]


def test_tasks_with_no_candidates_or_one_row():
    tasks = [Task(np.arange(0), 0), Task(np.arange(3), 0, np.arange(200) == 0)]
    found = run(Forward().select(PROBLEM.with_tasks(tasks), None, Training()))
    assert [selection.columns.tolist() for selection in found] == [[], [0]]


@pytest.mark.parametrize(
    "setting", [{"model": "mlp"}, {"validation": 0.2}, {"max_inputs": 0}, {"patience": 0}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(LagwiseError, match=f"selector.{next(iter(setting))}"):
        Forward(**setting).check()
