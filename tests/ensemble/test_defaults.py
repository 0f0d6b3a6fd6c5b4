import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.optim import LBFGS
from planted import autoregression, hourly, many_series, quick


def test_a_trend_with_a_season_is_followed_beyond_the_levels_seen():
    time = np.arange(312)
    truth = 100 + 2 * time + 20 * np.sin(2 * np.pi * time / 12)
    months = pd.date_range("1990-01-01", periods=300, freq="MS")
    forecast = quick().fit(pd.Series(truth[:300] + autoregression({1: 0.0}, 300), months)).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[300:], atol=3)
    assert forecast["time"].iloc[-1] == pd.Timestamp("2015-12-01")


def test_the_mask_is_widened_for_an_input_that_matters_only_non_linearly():
    values = autoregression({1: 0.0}, 1200, noise=0.3)
    for t in range(5, 1200):
        values[t] += 0.4 * values[t - 1] + 1.5 * np.exp(-4 * (values[t - 5] - 1) ** 2)
    forecaster = Forecaster(1, 6, optimizer=LBFGS(80)).fit(values)
    assert 5 in forecaster.selection_["lag"].tolist()
    assert "mlp" in forecaster.choices_[0]
    assert (
        forecaster.validation_error_
        < 0.9 * Forecaster(1, 6, model="linear").fit(values).validation_error_
    )


@pytest.mark.parametrize("strategy", ["direct", "recursive", "dirrec"])
@pytest.mark.parametrize("constant", [0.0, -3.3, 1e12])
def test_a_constant_series_forecasts_its_constant(constant, strategy):
    forecast = quick(horizon=2, strategy=strategy).fit(np.full(80, constant)).predict(levels=[80])
    assert (forecast[["forecast", "lower_80", "upper_80"]] == constant).all(axis=None)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e12), (0, 1e-9), (1e9, 1e-2)])
def test_units_do_not_matter(offset, scale):
    values = 5 + np.sin(np.arange(203)) + autoregression({1: 0.0}, 203, noise=0.02)
    forecast = quick(horizon=3).fit(offset + scale * values[:200]).predict()["forecast"]
    np.testing.assert_allclose((forecast - offset) / scale, values[200:], atol=0.08)


def test_a_series_that_was_never_negative_gets_no_negative_forecast():
    falling = np.linspace(100, 1, 100)
    forecast = Forecaster(5, model="linear").fit(falling).predict(levels=[95])
    assert forecast["forecast"].min() == forecast["lower_95"].min() == 0
    free = Forecaster(5, model="linear", recipe=Recipe(nonnegative=False)).fit(falling).predict()
    np.testing.assert_allclose(free["forecast"], [0, -1, -2, -3, -4], atol=1e-6)


def test_a_very_short_series_falls_back_to_a_rule_and_says_so(caplog):
    forecaster = Forecaster(3).fit(10 + 2.0 * np.arange(15))
    np.testing.assert_allclose(forecaster.predict(levels=[80])["forecast"], [40, 42, 44])
    assert "too short" in forecaster.warnings_[0]
    assert "too short" in caplog.text


def test_three_years_of_months_keep_their_season_and_trend():
    time = np.arange(48)
    truth = 10 + 0.1 * time + np.sin(np.pi * time / 6)
    months = pd.date_range("2020-01-01", periods=36, freq="MS")
    forecast = Forecaster(12).fit(pd.Series(truth[:36], months)).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[36:])


@pytest.mark.parametrize(("lags", "needed"), [("auto", 8), (10, 38)])
def test_too_few_rows_says_how_many_are_needed_and_that_many_suffice(lags, needed):
    values = autoregression({1: 0.5}, needed)
    with pytest.raises(LagwiseError, match=f"{needed} observed values .* {needed - 1} were found"):
        quick(horizon=24, lags=lags).fit(values[1:])
    assert np.isfinite(quick(horizon=24, lags=lags).fit(values).predict(levels=[80])).all(axis=None)


def test_gaps_in_training_cost_little():
    table = hourly(1500)[["time", "load"]]
    gappy = table[:1200][np.random.default_rng(0).random(1200) > 0.1]
    whole, holed = (
        Forecaster(6, model="linear").fit(own).evaluate(table, 1200).overall["mae"]
        for own in (table[:1200], gappy)
    )
    assert holed < 1.1 * whole


def test_the_seed_decides_the_result():
    values = autoregression({1: 0.7}, 150)
    first, again, other = (quick(horizon=2, seed=s).fit(values).predict() for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def relative_errors(forecast, truth):
    merged = forecast.merge(truth, left_on=["id", "time"], right_on=["unique_id", "ds"])
    assert len(merged) == len(forecast)
    return (merged["forecast"] / merged["y"] - 1).abs()


def without_tails(table, rows=7):
    return table[table.groupby("unique_id").cumcount(ascending=False) >= rows]


@pytest.mark.parametrize("shared", [True, False])
def test_many_series_of_unequal_lengths_and_scales(shared):
    table = many_series([120, 150, 200, 10])
    forecaster = Forecaster(7, model="linear", shared=shared).fit(without_tails(table))
    forecast = forecaster.predict(levels=[80])
    assert list(forecast) == ["id", "time", "step", "forecast", "lower_80", "upper_80"]
    assert forecast["id"].unique().tolist() == ["s0", "s1", "s2", "s3"]
    forecast = forecast[forecast["id"] != "s3"]
    assert relative_errors(forecast, table).max() < 0.06
    assert ((forecast["upper_80"] / forecast["forecast"] - 1).between(0.003, 0.05)).all()
    assert "'s3'" in forecaster.warnings_[0]
    assert ("id" in forecaster.selection_) is not shared


def test_only_a_shared_model_forecasts_series_that_it_has_not_seen():
    table, unseen = many_series([150, 150]), many_series([60, 25], seed=1, first=6)
    forecast = quick(horizon=7).fit(table).predict(without_tails(unseen))
    assert relative_errors(forecast, unseen).max() < 0.1
    with pytest.raises(LagwiseError, match="Only a shared model"):
        Forecaster(7, model="linear", shared=False).fit(table).predict(unseen)
