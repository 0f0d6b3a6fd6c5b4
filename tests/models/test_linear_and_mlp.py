from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from lagwise import LagwiseError
from lagwise.models import MLP, Linear, MultiOutputMLP, Validation
from lagwise.optim import LBFGS
from lagwise.regression.jobs import complete, run
from lagwise.regression.model import Training
from lagwise.regression.problem import LONG_COLUMN, Problem, Task

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 3))
NOISE = RANDOM.normal(size=200)


def fit(model, y, x=X, iterations=100):
    y = y.reshape(len(x), -1)
    task = Task(np.arange(x.shape[1]), 0 if y.shape[1] == 1 else (0, 1))
    return run(model.fit(Problem(x, y, (task,)), Training(LBFGS(iterations), precision=64)))[0]


def test_linear_equals_scikit_learns_ridge():
    y = X @ [1, -2, 0] + 3 + NOISE
    ours, theirs = fit(Linear(7.0), y), Ridge(7.0).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X))


def test_linear_shares_the_weight_between_duplicates():
    np.testing.assert_allclose(fit(Linear(), 2 * X[:, 0], X[:, [0, 0]]).weights, [1, 1])


@pytest.mark.parametrize("validation", [Validation(), Validation("cv", folds=3)])
def test_validation_picks_the_size_and_decay_that_the_target_needs(validation):
    model = MLP([1, 6], [0.01, 1000], skip=False, restarts=1, validation=validation)
    assert fit(model, X[:, 0] * X[:, 1]).describe() == {"neurons": 6, "weight_decay": 0.01}
    assert fit(replace(model, neurons=6), NOISE).describe()["weight_decay"] == 1000


def test_without_refit_the_validation_tail_is_never_learned_from():
    y = np.append(X[:150, 0], NOISE[150:])
    line = fit(Linear(validation=Validation(share=0.25, refit=False)), y)
    np.testing.assert_allclose(line.weights, [1, 0, 0], atol=1e-12)


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("y", [np.sin(X[:, :1]), np.sin(X[:, :2])])
def test_the_average_network_predicts_the_average(y, skip):
    problem = Problem(X, y, (Task(np.arange(3), tuple(range(y.shape[1]))),))
    program = MultiOutputMLP(2, 0.1, skip, 3).fit(problem, Training(LBFGS(5), precision=64))
    complete(job := next(program))
    (network,) = run(program)
    members = job.population.members(torch.from_numpy(X))[0].detach().numpy()
    np.testing.assert_allclose(network.predict(X), members.mean(axis=0).T.squeeze())


@pytest.mark.parametrize("y", [np.sin(X[:, 0]), np.sin(X[:, :2])])
def test_derivatives_equal_finite_differences(y):
    network = fit(MultiOutputMLP(4, 0.1), y, iterations=20)
    steps = [(network.predict(X + d) - network.predict(X - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(network.gradient(X), np.stack(steps, axis=-1), atol=1e-7)


def test_held_out_predictions_never_saw_their_own_block():
    y = X[:, :1] + 0.1 * NOISE[:, None]

    def held_out(y):
        problem = Problem(X, y, (Task(np.arange(3), 0),))
        return run(Linear().fit_with_held_out(problem, Training()))[1][:, 0]

    changed = held_out(y + 5 * (np.arange(200) < 50)[:, None])
    np.testing.assert_allclose(changed[:50], held_out(y)[:50])
    assert np.abs(changed - held_out(y))[50:].min() > 0.1


@pytest.mark.parametrize(
    "setting", [{"neurons": 0}, {"neurons": []}, {"weight_decay": -1}, {"combine": "x"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(LagwiseError, match=f"model.{next(iter(setting))}"):
        MLP(**setting).check()


@pytest.mark.parametrize("rows", [50, LONG_COLUMN])
def test_a_problem_gives_the_inputs_that_are_asked_for(rows):
    x = np.random.default_rng(0).normal(size=(5, rows)).astype(np.float32).T
    columns, wanted = np.array([3, 0]), np.arange(rows) % 3 > 0
    found = Problem(x, x, ()).inputs(columns, wanted)
    np.testing.assert_array_equal(found, x[wanted][:, columns].astype(float), strict=True)
