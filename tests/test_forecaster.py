import inspect

import numpy as np
import pandas as pd
import pytest

from lagwise import Compute, Forecaster, LagwiseError, load_laser
from lagwise.models import MLP
from lagwise.optim import LevenbergMarquardt
from lagwise.selection import Sisal
from planted import BRIEF, PLAIN, TINY, autoregression, hourly, linear, many_series


def test_the_tables_have_the_promised_columns():
    forecaster = linear().fit(hourly(), target="load", time="time")
    forecast = forecaster.predict()
    assert list(forecast) == ["time", "step", "forecast"]
    assert forecast["time"].tolist() == list(pd.date_range("2024-01-21 20:00", periods=3, freq="h"))
    assert list(forecaster.selection_) == ["step", "input", "source", "lag", "rank"]


def test_the_kept_history_forecasts_as_the_whole_does():
    table = hourly(2500)
    table.loc[1000:2490, "wind"] = np.nan
    forecaster = linear(lags="auto", selector="none").fit(table, "load", past="wind")
    whole = forecaster.evaluate(pd.concat([table, hourly(2501)[2500:]]), 2500).forecasts
    for forecast in (forecaster.predict(), forecaster.predict(table)):
        np.testing.assert_allclose(forecast["forecast"], whole["forecast"])


def test_history_may_be_an_array_but_not_shorter_than_the_window():
    values = autoregression({1: 0.7}, 100)
    forecaster = linear().fit(pd.Series(values))
    np.testing.assert_allclose(
        forecaster.predict(values[-6:])["forecast"], forecaster.predict()["forecast"]
    )
    with pytest.raises(LagwiseError, match="6 are needed and 5 were found"):
        forecaster.predict(values[-5:])


def test_a_model_that_reads_the_calendar_asks_for_dates():
    forecaster = linear(selector="none").fit(hourly(), "load")
    with pytest.raises(LagwiseError, match="needs dates"):
        forecaster.predict(hourly()["load"].to_numpy())


def test_future_values_come_from_trailing_rows_or_are_asked_for_by_time():
    table = hourly(103)
    forecaster = linear().fit(table[:100], "load", known="temperature")
    with pytest.raises(
        LagwiseError, match=r"'temperature' at 2024-01-05 05:00.* to 2024-01-05 06:00"
    ):
        forecaster.predict(future=table[100:101])
    trailing = table.assign(load=table["load"].where(table.index < 100))
    expected = linear().fit(trailing, "load", known="temperature").predict()
    np.testing.assert_allclose(
        forecaster.predict(future=table[100:])["forecast"], expected["forecast"], rtol=1e-2
    )


def test_a_known_text_column_and_a_known_daily_series_reach_their_steps():
    table, random = hourly(24 * 30 + 2), np.random.default_rng(1)
    days = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=31), "price": random.normal(size=31)}
    )
    table["sky"] = random.choice(["rain", "sun"], len(table))
    table["load"] = 5 * (table["sky"] == "sun") + days["price"].repeat(24)[: len(table)].to_numpy()
    forecaster = linear(horizon=2).fit(table[:-2], "load", known=["sky", "price"], extra=[days])
    forecast = forecaster.predict(future=table[-2:][["time", "sky"]])
    np.testing.assert_allclose(forecast["forecast"], table["load"][-2:], atol=1e-3)


@pytest.mark.parametrize(
    ("model", "limits"),
    [("linear", None), (MLP(10, 0.1, False, 10, huber=None), (0.006, 0.1, 0.15))],
)
def test_the_lasers_test_errors_are_the_published_ones_or_better(model, limits):
    values = load_laser().to_numpy()
    selector = Sisal(keep="best" if limits else "sparse")
    forecaster = Forecaster(
        [1, 10, 20], 20, "direct", selector, model, LevenbergMarquardt(100), recipe=PLAIN
    )
    errors = (
        forecaster.fit(values[:1000]).evaluate(values, 1000).by_step["mse"] / values[:1000].var()
    )
    if limits:
        assert (errors.to_numpy() < limits).all()
    else:
        np.testing.assert_allclose(errors, [0.191, 0.482, 0.696], atol=0.015)


@pytest.mark.parametrize("precision", [32, 64])
def test_precision_reaches_the_networks(precision):
    forecaster = linear(model=TINY, optimizer=BRIEF, trainer=Compute(precision=precision))
    (pipeline,) = forecaster.fit(autoregression({1: 0.5}, 60)).fitted_.leading()
    assert pipeline.models[0].predictor.hidden.dtype == f"float{precision}"


@pytest.mark.parametrize(
    "setting",
    [
        *({"horizon": value} for value in (0, 2.5, [], [1, -1], "far", 10**9)),
        *({"lags": value} for value in (0, "many", 10**9)),
        *(
            {name: "unheard of"}
            for name in ("strategy", "selector", "model", "optimizer", "features")
        ),
        *(
            {"seed": -1},
            {"pca": 0},
            {"shared": "no"},
            {"recipe": {"level": "up"}},
            {"levels": [100]},
        ),
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(LagwiseError, match=next(iter(setting))):
        Forecaster(**setting).fit(np.arange(100.0))


@pytest.mark.parametrize("method", ["fit", "backtest"])
def test_a_mistyped_option_is_answered_with_the_right_one(method):
    assert "known" in inspect.signature(getattr(Forecaster, method)).parameters
    with pytest.raises(LagwiseError, match=f"{method} has no option 'knwon'. Did you mean 'known'"):
        getattr(linear(), method)(hourly(), "load", knwon="wind")


def test_an_unfitted_forecaster_says_so():
    assert not hasattr(Forecaster(), "selection_")
    with pytest.raises(LagwiseError, match="not fitted"):
        Forecaster().predict()


def test_a_history_whose_explanatory_column_is_empty_is_refused():
    forecaster = linear().fit(hourly(), "load", past="wind")
    with pytest.raises(LagwiseError, match="'wind'"):
        forecaster.predict(hourly().assign(wind=np.nan))


def test_a_further_target_does_not_rescale_the_validation_error_of_separate_models():
    table = many_series([80, 80], first=2)
    table["other"] = np.random.default_rng(0).normal(size=len(table))
    model = Forecaster(horizon=2, lags=7, model="linear", shared=False)
    one, two = (model.fit(table, targets).validation_error_ for targets in ("y", ["y", "other"]))
    assert two == pytest.approx(one, rel=0.3)
