from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError, load_laser
from lagwise.models import KNN
from lagwise.optim import LBFGS, Adam, LevenbergMarquardt
from lagwise.selection import Sisal
from lagwise.settings import FAMILIES, MODELS, SELECTORS
from planted import BRIEF, PLAIN, STRATEGIES, TINY, autoregression, hourly, linear

each_strategy = pytest.mark.parametrize("strategy", STRATEGIES)


def kept(forecaster, step):
    selection = forecaster.selection_
    return set(selection.loc[selection["step"] == step, "input"])


@each_strategy
def test_planted_lags_are_found_under_their_own_numbers(strategy):
    values = autoregression({4: 0.5, 9: -0.4}, 3000)
    forecaster = Forecaster(3, 12, strategy, model="linear").fit(pd.Series(values, name="y"))
    assert kept(forecaster, 1) == {"y lag 4", "y lag 9"}
    if strategy != "recursive":
        assert kept(forecaster, 3) == {"y lag 2", "y lag 7"}
    expected = 0.5 * values[-4:-1] - 0.4 * values[-9:-6]
    np.testing.assert_allclose(forecaster.predict()["forecast"], expected, atol=0.15)


def least_squares(values, lags, step):
    origins = np.arange(lags - 1, len(values) - step)
    x = np.column_stack([np.ones(len(origins)), values[origins[:, None] - np.arange(lags)]])
    return np.linalg.lstsq(x, values[origins + step])[0]


def test_direct_equals_one_regression_for_each_listed_step():
    values = autoregression({1: 0.6, 2: 0.2}, 300)
    forecast = linear(horizon=[7, 2], selector="none").fit(values).predict()
    expected = [least_squares(values, 6, step) @ [1, *values[:-7:-1]] for step in (2, 7)]
    np.testing.assert_allclose(forecast["forecast"], expected)
    assert forecast[["time", "step"]].to_numpy().tolist() == [[301, 2], [306, 7]]


def test_recursive_equals_a_loop_over_one_regression():
    values = autoregression({1: 0.6, 2: 0.2}, 300)
    weights, path = least_squares(values, 6, 1), list(values)
    for _ in range(10):
        path.append(weights @ [1, *path[:-7:-1]])
    forecaster = linear(horizon=10, selector="none", strategy="recursive").fit(values)
    np.testing.assert_allclose(forecaster.predict()["forecast"], path[300:])


@pytest.mark.parametrize("level", ["none", "subtract", "divide"])
def test_a_recursive_step_recomputes_means_features_and_calendar(level):
    table = hourly(600)[["time", "load"]]
    recipe = replace(PLAIN, level=level, transform="sqrt")
    forecaster = linear(lags="auto", strategy="recursive", recipe=recipe, features=["statistics"])
    forecast = forecaster.fit(table).predict()
    fed = forecast[:2].rename(columns={"forecast": "load"})[["time", "load"]]
    again = forecaster.predict(pd.concat([table, fed]))
    assert again["forecast"][0] == pytest.approx(forecast["forecast"][2], rel=1e-9)


def test_an_explosive_recursion_stays_finite():
    values = 1.1 ** np.arange(60) + autoregression({1: 0.0}, 60, noise=1e-3)
    values = np.append(np.zeros(10_000), values)
    forecaster = linear(horizon=9000, lags=1, strategy="recursive").fit(values)
    assert np.abs(forecaster.predict()["forecast"]).max() < 6 * values.max()


def test_dirrec_uses_earlier_forecasts_and_beats_recursion_on_the_laser():
    values, errors = load_laser().to_numpy(), {}
    for strategy in ("recursive", "dirrec"):
        forecaster = Forecaster(12, 10, strategy, "forward_backward", "knn", recipe=PLAIN)
        errors[strategy] = forecaster.fit(values[:700]).evaluate(values[:2500], 700).overall["mse"]
    assert forecaster.selection_["input"].str.contains("forecast for step").any()
    assert errors["dirrec"] < errors["recursive"]


def test_dirrec_does_not_trust_a_step_that_only_memorised():
    """In sample, 1-NN forecasts step 1 exactly, which here would tell most of step 2."""
    values = pd.Series(np.convolve(autoregression({1: 0.0}, 1500), [1, 1], "valid"), name="y")
    forecaster = Forecaster(2, 3, "dirrec", Sisal(keep="best"), KNN(1), recipe=PLAIN).fit(values)
    (pipeline,) = forecaster.fitted_.leading()
    assert pipeline.models[1].selections[0].validation_error.min() > 0.95


@each_strategy
@pytest.mark.parametrize("optimizer", [LBFGS(60), Adam(200), LevenbergMarquardt(10)])
def test_each_pair_of_strategy_and_optimizer_learns_a_curve(strategy, optimizer):
    values = np.sin(0.7 * np.arange(203)) ** 3
    forecaster = Forecaster(3, 6, strategy, "none", TINY, optimizer, recipe=PLAIN).fit(values[:200])
    np.testing.assert_allclose(forecaster.predict()["forecast"], values[200:], atol=0.1)


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("model", MODELS)
def test_any_selector_and_model_combine(selector, model, tmp_path):
    # Trees cannot extrapolate, so their wave comes back to values that they have seen.
    rate = 2 * np.pi / 7 if model == "trees" else 0.9
    values = np.sin(rate * np.arange(102)) + autoregression({1: 0.0}, 102, noise=0.02)
    strategy = STRATEGIES[(list(SELECTORS).index(selector) + list(MODELS).index(model)) % 3]
    forecaster = Forecaster(2, 3, strategy, selector, model, BRIEF, recipe=PLAIN).fit(values[:100])
    np.testing.assert_allclose(forecaster.predict()["forecast"], values[100:], atol=0.3)
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(), forecaster.predict()
    )


@each_strategy
@pytest.mark.parametrize("lags", [6, "auto"])
def test_a_known_value_moves_its_own_step_and_no_earlier_one(strategy, lags):
    table = hourly()
    forecaster = linear(horizon=4, lags=lags, strategy=strategy, pca=None if lags == 6 else 8)
    forecaster.fit(table[:-4], "load", known="temperature")
    future = table[-4:][["time", "temperature"]]
    changed = future.assign(temperature=future["temperature"] + [0, 0, 1, 0])
    moved = (
        forecaster.predict(future=changed)["forecast"]
        - forecaster.predict(future=future)["forecast"]
    )
    assert moved[:2].tolist() == [0, 0]
    assert moved[2] == pytest.approx(3, abs=0.5)


def test_past_columns_enter_by_their_lags():
    forecaster = linear().fit(hourly(), "load", past="wind", known="temperature")
    assert "wind lag 2" in kept(forecaster, 1)
    assert "wind lag 1" in kept(forecaster, 2)


def test_recursion_reads_past_columns_only_where_they_are_observed():
    forecaster = linear(strategy="recursive", selector="none").fit(hourly(), "load", past="wind")
    assert forecaster.selection_.query("source == 'wind'")["lag"].min() == 3
    assert "at least 3 steps before" in forecaster.warnings_[0]


def weather(days=30, seed=0):
    sun = 10 + autoregression({1: 0.9}, days, seed)
    return pd.DataFrame({"day": pd.date_range("2023-12-28", periods=days), "sun": sun})


@pytest.fixture(scope="module", params=STRATEGIES)
def mixed_rates(request):
    recipe = replace(PLAIN, level="subtract")
    forecaster = linear(
        lags=30, strategy=request.param, selector="none", recipe=recipe, features="haar"
    )
    return forecaster.fit(hourly()[:300], "load", past=["wind", "sun"], extra=[weather()])


@settings(max_examples=8)
@given(cut=st.integers(301, 480), seed=st.integers(1, 99))
def test_later_data_changes_no_earlier_forecast(mixed_rates, cut, seed):
    table, days = hourly(), weather()
    table.loc[np.random.default_rng(seed).integers(1, 499, 80), ["load", "wind"]] = np.nan
    other = pd.concat([table[:cut], hourly(seed=seed)[cut:]])
    ended = days["day"] + pd.Timedelta(days=1) <= table["time"][cut]
    other_days = days.assign(sun=days["sun"].where(ended, 97))
    results = [
        mixed_rates.evaluate(*pair[:1], 300, extra=pair[1]).forecasts
        for pair in ((table, days), (other, other_days))
    ]
    earlier = results[0]["origin"] < table["time"][cut]
    assert results[0]["forecast"][earlier].equals(results[1]["forecast"][earlier])
    assert not results[0]["forecast"].equals(results[1]["forecast"])


@each_strategy
def test_every_family_passes_through_selection_and_the_model_file(strategy, tmp_path):
    table = hourly(200)
    forecaster = linear(
        horizon=2, lags=8, strategy=strategy, selector="lasso", features=list(FAMILIES)
    )
    forecaster.fit(table, "load").save(tmp_path / "model")
    assert forecaster.selection_["input"].str.contains(r"\(| of ").any()
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(table[:150]), forecaster.predict(table[:150]))


def test_a_planted_window_is_stated_in_words():
    table = pd.DataFrame({"x": autoregression({1: 0.0}, 3000)})
    table["y"] = 1.3 * table["x"].rolling(2).mean().shift(6) + autoregression(
        {1: 0.0}, 3000, 1, 0.01
    )
    recipe = replace(PLAIN, plain_lags=False)
    family = {"name": "cumsum", "window": 10, "sources": ["x"]}
    forecaster = linear(horizon=1, lags=10, features=[family], recipe=recipe).fit(
        table, "y", past="x"
    )
    main = max(forecaster.statements(), key=lambda statement: abs(statement.weight))
    assert str(main) == "mean of x over lags 6 to 7, weight 1.3"


@pytest.mark.parametrize(
    ("strategy", "model"), [("direct", "linear"), ("dirrec", "linear"), ("direct", "multi_output")]
)
def test_several_targets_each_at_its_own_rate(strategy, model):
    table, days = hourly(24 * 40), weather(44)
    days["sun"] = 10 + np.sin(np.arange(44.0))
    forecaster = linear(horizon=24, lags=48, strategy=strategy, model=model, optimizer=LBFGS(60))
    forecast = forecaster.fit(table, ["load", "sun"], extra=[days]).predict()
    assert forecast["target"].value_counts().to_dict() == {"load": 24, "sun": 1}
    assert forecast["time"].iloc[-1] == pd.Timestamp("2024-02-10")
    assert forecast["forecast"].iloc[-1] == pytest.approx(10 + np.sin(44), abs=0.3)


def test_recursion_rolls_targets_of_one_rate_together_and_refuses_others():
    angle = 0.5 * np.arange(104)
    table = pd.DataFrame({"a": np.sin(angle), "b": np.cos(angle)})
    forecast = (
        linear(horizon=4, lags=1, strategy="recursive").fit(table[:100], ["a", "b"]).predict()
    )
    np.testing.assert_allclose(forecast["forecast"], table[100:].T.to_numpy().ravel(), atol=1e-6)
    with pytest.raises(LagwiseError, match="own rate"):
        linear(strategy="recursive").fit(hourly(), ["load", "sun"], extra=[weather()])
