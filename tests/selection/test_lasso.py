import numpy as np
import pytest
from sklearn.linear_model import Lasso as CoordinateDescent
from sklearn.linear_model import LassoLarsIC
from sklearn.preprocessing import scale

from lagwise.models.linear import LassoModel
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from lagwise.selection.lasso import Lasso


def planted(rows=200, inputs=12, seed=0, noise=0.5):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, inputs))
    return x, 5 + 4 * x[:, 7] - 2 * x[:, 2] + x[:, 4] + noise * random.normal(size=rows)


def fit_model(x, y):
    problem = Problem(x, y[:, None], (Task(np.arange(x.shape[1]), 0),))
    return run(LassoModel().fit(problem, Training()))[0]


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_scikit_learn(seed):
    x, y = planted(seed=seed)
    x = scale(x.cumsum(axis=1))
    # With the noise variance fixed, AIC and Cp choose alike.
    oracle = LassoLarsIC("aic").fit(x, y)
    fitted = fit_model(x, y)
    assert fitted.weights == pytest.approx(oracle.coef_, abs=1e-8)
    assert fitted.bias == pytest.approx(oracle.intercept_)
    assert fitted.describe()["penalty"] == pytest.approx(oracle.alpha_)
    assert np.array_equal(Lasso().fit(x, y).get_support(), np.abs(oracle.coef_) > 1e-12)


def test_ranks_by_order_of_entry_and_an_exact_fit_keeps_nothing_more():
    assert Lasso().fit(*planted(noise=0)).selection_.columns.tolist() == [7, 2, 4]


def test_duplicates_and_constants_change_nothing():
    x, y = planted()
    padded = np.column_stack([x, -3 * x[:, 7], np.ones(len(x)), x[:, 2]])
    expected = Lasso().fit(x, y).selection_.columns
    assert np.array_equal(Lasso().fit(padded, y).selection_.columns, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_collinear_windows_reach_the_lasso_solution(dtype):
    x, y = planted()
    windows = [x[:, a:b].mean(axis=1) for b in range(1, 13) for a in range(b)]
    x = scale(np.column_stack(windows)).astype(dtype)
    fitted = fit_model(x, y)
    oracle = CoordinateDescent(fitted.describe()["penalty"], tol=1e-9, max_iter=100_000)
    oracle.fit(x.astype(float), y)
    assert fitted.predict(x) == pytest.approx(oracle.predict(x), abs=1e-3)
    assert np.std(fitted.predict(x) - y) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_more_inputs_than_rows(seed):
    found = Lasso().fit(*planted(rows=60, inputs=200, seed=seed)).selection_
    assert {7, 2, 4} <= set(found.columns)
    assert found.kept < 20


def test_a_constant_target():
    x, y = planted()[0], np.full(200, 0.1)
    assert Lasso().fit(x, y).get_support().sum() == 1
    assert fit_model(x, y).predict(x) == pytest.approx(y)


def test_no_inputs_or_no_rows():
    assert fit_model(np.empty((3, 0)), np.array([1.0, 2.0, 6.0])).bias == 3
    assert fit_model(np.eye(3), np.full(3, np.nan)).predict(np.eye(3)).tolist() == [0, 0, 0]
