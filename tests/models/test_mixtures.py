import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.linear_model import Ridge

from lagwise.core.errors import LagwiseError
from lagwise.models.linear import Linear
from lagwise.models.mixtures import Experts, Mixture
from lagwise.optim.optimizers import LBFGS, Adam, LevenbergMarquardt
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task

QUICK = Training(LBFGS(iterations=30), precision=64)
MODELS = [Mixture(restarts=2), Experts(restarts=2), Experts(restarts=2, expert="mlp", neurons=2)]
each_model = pytest.mark.parametrize("model", MODELS, ids=["mixture", "linear", "mlp"])


def two_lines(rows=600):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(rows, 2)), random.normal(size=rows)
    rare = random.random(rows) < 0.3
    return x, np.where(rare, x @ [-1, 0.5] + 1 + 0.1 * noise, x @ [1, 0] - 0.5 + 0.2 * noise)


def two_regimes(rows):
    """Two lags and the next value of a series whose rule depends on the sign of the newest."""
    series = np.random.default_rng(0).normal(scale=0.1, size=rows + 2)
    for t in range(2, rows + 2):
        newest, older = series[t - 1], series[t - 2]
        series[t] += 1 - 1.6 * newest if newest > 0 else 0.8 + 1.5 * newest + 0.2 * older
    series = (series - series.mean()) / series.std()
    return np.column_stack([series[1:-1], series[:-2]]), series[2:]


def problem_of(x, y):
    return Problem(x, y[:, None], (Task(np.arange(x.shape[1]), 0),))


def fit(model, x, y, training=QUICK):
    model.check()
    return run(model.fit(problem_of(x, y), training))[0]


def finish(job):
    while not job.done:
        job.advance()


@pytest.mark.parametrize("decay", [0.0, 5.0])
@pytest.mark.parametrize(("precision", "rounding"), [(64, 1e-12), (32, 1e-5)])
def test_em_never_lowers_the_likelihood(decay, precision, rounding):
    x, y = two_lines()
    collinear = np.column_stack([x, x.sum(axis=1)])
    model = Mixture(3, decay, variance_floor=0.02, iterations=40, tolerance=0)
    job = next(model.fit(problem_of(collinear, y), Training(precision=precision)))
    losses = []
    while not job.done:
        job.advance()
        losses.append(job.losses.numpy().copy())
    assert np.diff(losses, axis=0).max() <= rounding
    assert (losses[-1] < losses[0] - 0.1).all()


@each_model
def test_the_loss_is_the_penalised_likelihood_of_the_best_restart(model, monkeypatch):
    monkeypatch.setattr("lagwise.optim.population.TILE_ROWS", 250)
    x, y = two_lines()
    program = replace(model, weight_decay=2.0).fit(problem_of(x, y), QUICK)
    finish(job := next(program))
    (fitted,) = run(program)
    densities = norm.pdf(y[:, None], fitted.means(x), np.sqrt(fitted.variances))
    deviance = -2 * np.log((fitted.shares(x) * densities).sum(axis=1)).sum()
    net = fitted.experts
    squares = (net.skip**2).sum(0) + (net.output**2).sum(0)
    squares += (net.hidden**2).sum(0) @ (net.output != 0)
    penalty = 2.0 * ((fitted.gate**2).sum() + (squares / fitted.variances).sum())
    assert float(job.losses.min()) == pytest.approx((deviance + penalty) / len(y))


def test_em_recovers_planted_components():
    x, y = two_lines(2000)
    fitted = fit(Mixture(), x, y, Training(LevenbergMarquardt()))
    order = fitted.shares(x)[0].argsort()
    assert fitted.shares(x)[:, order] == pytest.approx(np.tile([0.3, 0.7], (2000, 1)), abs=0.03)
    assert fitted.experts.skip.T[order] == pytest.approx(np.array([[-1, 0.5], [1, 0]]), abs=0.02)
    assert fitted.experts.bias[order] == pytest.approx([1, -0.5], abs=0.02)
    assert np.sqrt(fitted.variances[order]) == pytest.approx([0.1, 0.2], rel=0.1)


@pytest.mark.parametrize("kind", [Mixture, Experts])
def test_one_component_is_ridge_regression(kind):
    x, y = two_lines()
    expected = Ridge(100.0).fit(x, y).predict(x)
    assert fit(kind(1, 100.0), x, y).predict(x) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("expert", "optimizer"), [("linear", None), ("mlp", None), ("linear", Adam(600))]
)
def test_experts_halve_the_linear_error_on_two_regimes(expert, optimizer):
    x, y = two_regimes(1200)

    def error(model):
        fitted = fit(model, x[:800], y[:800], Training(optimizer))
        return np.mean((fitted.predict(x[800:]) - y[800:]) ** 2)

    assert error(Experts(expert=expert)) <= error(Linear()) / 2


def test_validation_chooses_the_components():
    fitted = fit(Experts([1, 2]), *two_regimes(400))
    assert fitted.describe() == {"components": 2, "weight_decay": 0.1}


@each_model
@pytest.mark.parametrize("components", [1, 3])
def test_gradient_agrees_with_finite_differences(model, components):
    x, y = two_regimes(100)
    fitted = fit(replace(model, components=components), x, y)
    differences = [fitted.predict(x + step) - fitted.predict(x - step) for step in 1e-6 * np.eye(2)]
    assert fitted.gradient(x) == pytest.approx(np.column_stack(differences) / 2e-6, abs=1e-6)


@each_model
def test_a_task_ends_as_it_would_alone_on_its_own_rows(model):
    x, y = two_lines()
    early = np.arange(600) < 400
    tasks = [Task(np.arange(2), 0), Task(np.array([0]), 0, early)]
    _, together = run(model.fit(problem_of(x, y).with_tasks(tasks), QUICK))
    alone = fit(model, x[early, :1], y[early])
    assert together.predict(x[:, :1]) == pytest.approx(alone.predict(x[:, :1]), abs=1e-5)


@each_model
def test_a_resumed_run_ends_the_same(model):
    x, y = two_lines()
    job = next(model.fit(problem_of(x, y), QUICK))
    job.advance()
    assert not job.done
    torch.save(job.state_dict(), checkpoint := io.BytesIO())
    checkpoint.seek(0)
    program = model.fit(problem_of(x, y), QUICK)
    resumed = next(program)
    resumed.load_state_dict(torch.load(checkpoint))
    finish(resumed)
    assert np.array_equal(run(program)[0].predict(x), fit(model, x, y).predict(x))


@each_model
def test_no_inputs_no_rows_and_a_constant_target(model):
    x, y = two_lines(100)
    targets = np.column_stack([y, np.full(100, np.nan), np.full(100, 0.7)])
    tasks = (Task(np.arange(0), 0), Task(np.arange(2), 1), Task(np.arange(2), 2))
    training = Training(LBFGS(iterations=60))
    blind, unseen, constant = run(model.fit(Problem(x, targets, tasks), training))
    assert blind.predict(x[:, :0]) == pytest.approx(y.mean(), abs=0.01)
    assert unseen.predict(x) == pytest.approx(0)
    assert constant.predict(x) == pytest.approx(0.7, abs=1e-3)
    assert constant.variances.min() == pytest.approx(model.variance_floor, rel=0.1)


def test_diverged_restarts_are_dropped():
    x, y = two_lines(100)
    notes = []
    program = Mixture().fit(problem_of(x, y), Training(note=notes.append))
    job = next(program)
    job.population.weights.data[:] = torch.nan
    finish(job)
    with pytest.raises(LagwiseError, match="Every restart"):
        next(program)

    program = Mixture().fit(problem_of(x, y), Training(note=notes.append))
    job = next(program)
    job.population.weights.data[0, 0] = torch.nan
    finish(job)
    assert run(program)[0].predict(x) == pytest.approx(fit(Mixture(), x, y).predict(x), abs=0.01)
    assert notes == ["A mixture diverged in training and was dropped."]


def test_experts_refuse_levenberg_marquardt():
    with pytest.raises(LagwiseError, match="lbfgs or adam"):
        fit(Experts(), *two_lines(), Training(LevenbergMarquardt()))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Mixture(components=[2, 0]), "components"),
        (Mixture(variance_floor=0), "variance_floor"),
        (Mixture(iterations=0), "iterations"),
        (Experts(restarts=0), "restarts"),
        (Experts(weight_decay=-1), "weight_decay"),
        (Experts(expert="tree"), "expert"),
    ],
)
def test_bad_settings_are_named(model, name):
    with pytest.raises(LagwiseError, match=f"model.{name}"):
        model.check()
