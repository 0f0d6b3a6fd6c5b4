"""scikit-learn regressors and boosted trees, as the model and as members."""

from unittest.mock import Mock

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from lagwise import Forecaster, LagwiseError, Monitor, Recipe
from lagwise.app.cli.main import main
from lagwise.models import Trees, regressors, trees
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from planted import STRATEGIES, autoregression, hourly, linear, quick

VALUES = autoregression({1: 0.5, 3: -0.4}, 300)
X, NEW = np.random.default_rng(0).normal(size=(2, 150, 3))
Y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_scikit_learns_least_squares_is_ours_under_each_strategy(strategy):
    theirs = make_pipeline(StandardScaler(), LinearRegression())
    forecasts = (linear(model=own, strategy=strategy).fit(VALUES) for own in (theirs, "linear"))
    pd.testing.assert_frame_equal(*(own.predict() for own in forecasts), rtol=1e-6)


@pytest.mark.parametrize("kind", regressors.SAVABLE)
def test_a_regressor_as_arrays_predicts_as_it_does_itself(kind):
    regressor = regressors.SavableRegressor(kind, {}).unfitted()
    few = {"n_estimators": 5, "random_state": 3}
    regressor.set_params(**{name: few[name] for name in few.keys() & regressor.get_params()})
    problem = Problem(X, Y[:, None], (Task(np.arange(3), 0),))
    (predictor,) = run(regressors.as_model(regressor).fit(problem, Training()))
    assert predictor.savable
    np.testing.assert_allclose(predictor.predict(NEW), regressor.fit(X, Y).predict(NEW), atol=1e-9)


@pytest.mark.parametrize("least", [5, 1000])
def test_trees_as_arrays_predict_as_lightgbm_does(least):
    settings = {"min_data_in_leaf": least, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(X, Y), 20)
    np.testing.assert_allclose(trees.forest_of(booster).predict(NEW), booster.predict(NEW))


@pytest.mark.parametrize(
    "model", [RandomForestRegressor(4), GradientBoostingRegressor(n_estimators=4), Ridge(3.0)]
)
def test_a_saved_regressor_forecasts_and_fits_again_the_same(model, tmp_path):
    forecaster = linear(members=model).fit(VALUES)
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(), forecaster.predict())
    pd.testing.assert_frame_equal(loaded.fit(VALUES).predict(), forecaster.predict())
    assert not hasattr(model, "n_features_in_")


def test_a_model_file_can_name_no_other_class():
    with pytest.raises(LagwiseError, match="saved regressor must be one of"):
        linear(model=regressors.SavableRegressor("Popen", {})).fit(VALUES)


def test_what_cannot_be_saved_is_said_before_the_training(caplog, tmp_path):
    monitor = Monitor()
    monitor.begin = Mock(side_effect=lambda stage: said.append("cannot be saved" in caplog.text))
    said = []
    forecaster = linear(model=SVR()).fit(VALUES, monitor=monitor)
    assert said[0]
    with pytest.raises(LagwiseError, match="cannot hold 'SVR'"):
        forecaster.save(tmp_path / "model")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": LogisticRegression()}, "no scikit-learn regressor"),
        ({"model": SVR}, r"write SVR\(\)"),
        ({"model": SVR(C=-1)}, "SVR could not be fitted"),
        ({"members": ["tres"]}, "Each of members must be one of"),
        ({"members": [Trees(leaves=1)]}, "model.leaves"),
    ],
)
def test_a_bad_model_is_refused(settings, cause):
    with pytest.raises(LagwiseError, match=cause):
        linear(**settings).fit(VALUES)


def test_trees_without_their_extra_say_how_to_get_it(monkeypatch):
    monkeypatch.setattr(trees, "find_spec", lambda name: None)
    with pytest.raises(LagwiseError, match=r"\[trees\]"):
        Forecaster(model="trees").plan()


def interaction(rows):
    """The target is high where just one of two known columns is, so neither correlates with it."""
    random = np.random.default_rng(0)
    a, b = random.uniform(-1, 1, (2, rows))
    y = 20 + 10 * ((a > 0) != (b > 0)) + random.normal(0, 0.3, rows)
    return pd.DataFrame({"y": y, "a": a, "b": b})


def test_trees_win_an_interaction_and_forecast_the_same_after_saving(tmp_path):
    table = interaction(1502)
    forecaster = quick(horizon=2, members=["trees"]).fit(table[:-2], "y", known=["a", "b"])
    best = forecaster.leaderboard_.iloc[0]
    assert best["member"].startswith("trees")
    assert best["weight"] > 0.5
    forecaster.save(tmp_path / "model")
    future = table[-2:][["a", "b"]]
    forecast = Forecaster.load(tmp_path / "model").predict(future=future, levels=[80])
    pd.testing.assert_frame_equal(forecast, forecaster.predict(future=future, levels=[80]))
    np.testing.assert_allclose(forecast["forecast"], table["y"][-2:], atol=2.5)


def test_under_a_cap_trees_rank_their_own_inputs():
    recipe = Recipe(level="none", transform="none", validate=False)
    forecaster = Forecaster(1, model="trees", max_inputs=2, recipe=recipe, selector="none")
    kept = forecaster.fit(interaction(1500), "y", known=["a", "b"]).selection_["input"]
    assert set(kept) == {"a at step 1", "b at step 1"}


def test_the_leaderboard_gives_each_members_own_validation_error():
    together = Forecaster(3, 6, model="linear", members=["theta", "knn"]).fit(VALUES)
    board = together.leaderboard_
    assert list(board) == ["member", "validation_error", "weight", "seconds"]
    assert board["weight"].sum() == pytest.approx(1)
    assert board["validation_error"].is_monotonic_increasing
    assert (board["seconds"] > 0).all()
    alone = Forecaster(3, 6, model="theta").fit(VALUES).validation_error_
    errors = board.set_index("member")["validation_error"]
    assert errors["the Theta method"] == pytest.approx(alone)


def test_the_command_line_names_a_regressor_by_its_target(tmp_path, capsys):
    hourly(150)[["time", "load"]].to_csv(tmp_path / "load.csv", index=False)
    words = [f"data.path={tmp_path / 'load.csv'}", f"hydra.run.dir={tmp_path / 'run'}", "lags=4"]
    words += ["model._target_=sklearn.svm.SVR", "+model.C=3", "horizon=2", "report=false"]
    words += ["members=[theta,{_target_:sklearn.linear_model.Ridge,alpha:2}]", "details=true"]
    assert main(["train", *words]) == 0
    shown = capsys.readouterr().out
    assert shown.index("cannot be saved") < shown.index("Forecast of")
    assert all(name in shown.partition("validation error")[2] for name in ("SVR", "Ridge"))
    assert (tmp_path / "run" / "forecast.csv").exists()
    assert not list((tmp_path / "run").glob("*.lagwise"))


@pytest.mark.parametrize(
    "model",
    [
        PoissonRegressor(alpha=0.01),
        GammaRegressor(alpha=0.01),
        RandomForestRegressor(10, criterion="poisson", min_samples_leaf=10),
        TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp),
    ],
)
def test_a_regressor_may_need_a_positive_target(model):
    rates = np.tile([200, 400], 150)
    forecaster = linear(model=model).fit(np.random.default_rng(0).poisson(rates))
    np.testing.assert_allclose(forecaster.predict()["forecast"], rates[:3], rtol=0.1)


def test_an_error_in_predict_names_the_regressor():
    class Broken(Ridge):
        def predict(self, x):
            raise KeyError("price")

    with pytest.raises(LagwiseError, match="Broken could not predict: 'price'"):
        linear(model=Broken()).fit(VALUES).predict()


def test_a_regressor_gets_only_the_calendar_that_the_selector_keeps():
    days = pd.date_range("2020-01-06", periods=800)
    noise = np.random.default_rng(0).normal(size=800)
    sundays = pd.Series(noise + 5 * (days.day_of_week == 6), days)
    kept = Forecaster(1, model=Ridge()).fit(sundays).selection_.query("source == 'calendar'")
    assert "Sunday at step 1" in set(kept["input"])
    assert len(kept) <= 4
