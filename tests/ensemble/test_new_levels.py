"""Levels that training never saw, levels that have only just begun, and ceilings."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from lagwise import Forecaster
from lagwise.data.disturbances import DisturbanceRules, ceilings

DAYS = pd.date_range("2021-03-01", periods=330)
USUAL = pd.Series(60.0 + 5 * (DAYS.day_of_week % 3), DAYS, name="y")
NOISY = USUAL + np.random.default_rng(0).normal(0, 1, len(DAYS))


def from_row(row, factor, offset=0.0, series=NOISY):
    return series.where(series.index < DAYS[row], series * factor + offset)


@pytest.fixture(scope="module")
def monthly():
    return Forecaster(28, model="linear", levels=[80, 95], point="mean").fit(NOISY[:200])


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "linear"},
        {"model": "linear", "lags": 14, "strategy": "recursive"},
        {"model": "knn", "lags": 7},
        {"model": Ridge()},
    ],
)
def test_a_named_model_follows_a_new_level(settings, tmp_path):
    Forecaster(3, **settings).fit(NOISY[:200]).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model")
    for change in ((1, 150), (4, 0), (0.1, 0), (0, 0), (1, 8)):
        history, truth = from_row(280, *change)[:-3], from_row(280, *change, USUAL)[-3:]
        # The second history no longer shows the shift.
        for rows in (history, history[285:]):
            np.testing.assert_allclose(forecaster.predict(rows)["forecast"], truth, rtol=0.04)


def test_a_level_that_a_known_column_explains_is_not_counted_twice():
    random = np.random.default_rng(1)
    spend = random.normal(10, 1, 300) + 4 * (np.arange(300) >= 230)
    table = pd.DataFrame({"y": 5 * spend + random.normal(0, 1, 300), "spend": spend})
    forecaster = Forecaster(2, lags=3, model="linear").fit(table[:200], "y", known="spend")
    forecast = forecaster.predict(table.assign(y=table["y"][:-2]))
    np.testing.assert_allclose(forecast["forecast"], 5 * spend[-2:], rtol=0.03)


def test_one_spike_is_no_new_level():
    values = np.random.default_rng(2).pareto(3, 260)
    values[-20] = 4 * values.max()
    forecast = Forecaster(2, lags=3, model="linear").fit(values[:200]).predict(values)
    assert (forecast["forecast"] < 1.3 * values[:200].mean()).all()


@pytest.mark.parametrize("factor", [0, 0.2, 4])
def test_the_chance_of_a_new_level_grows_gradually(factor, monthly):
    ages = (2, 4, 7, 8, 10, 15, 25, 70)
    last = pd.DataFrame([monthly.predict(from_row(-age, factor)).iloc[-1] for age in ages], ages)
    old = USUAL.iloc[-1]
    share = (last["forecast"] / old - 1) / (factor - 1)
    assert share.diff()[1:].between(-0.02, 0.3).all()
    assert share[2] < 0.3 < 0.97 < share[70]
    covers = (last["lower_95"] < old) & (old < last["upper_95"])
    assert covers.tolist() == [True] * 7 + [False]


def test_the_old_level_is_kept_in_its_own_units_and_in_the_file(tmp_path):
    forecaster = Forecaster(14, model="ets", levels=[95]).fit(from_row(-9, 0) / 20)
    forecaster.save(tmp_path / "model")
    forecast = Forecaster.load(tmp_path / "model").predict()
    pd.testing.assert_frame_equal(forecast, forecaster.predict())
    assert (forecast["forecast"] == 0).all()
    assert forecast["upper_95"].iloc[-1] == pytest.approx(USUAL.max() / 20, rel=0.05)


def test_a_ceiling_holds_each_series_own_forecast_until_it_is_exceeded():
    seats = (NOISY + np.random.default_rng(3).normal(0, 4, len(DAYS))).round()
    table = pd.DataFrame({"full": seats.clip(upper=68), "open": seats}).rename_axis("ds")
    table = table.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
    forecaster = Forecaster(7, model="ets", levels=[95]).fit(table)

    def highest():
        return forecaster.predict().groupby("id")["upper_95"].max()

    assert highest()["full"] == 68 < highest()["open"]
    forecaster.update(table[table["ds"] == DAYS[-1]].assign(ds=DAYS[-1] + DAYS.freq, y=71))
    assert highest()["full"] > 68


@pytest.mark.parametrize("rate", [0.05, 0.5, 3, 40])
def test_counts_and_growth_have_no_ceiling(rate):
    random, rows = np.random.default_rng(4), np.arange(120)
    noise = random.normal(0, 0.4, (300, 120))
    series = [
        random.poisson(rate, noise.shape),
        random.poisson(rate * (1 + rows % 7), noise.shape),
        random.poisson(rate / 10, noise.shape).cumsum(axis=1),
        np.round(rate * rows / 50 + noise),
    ]
    assert np.isinf(ceilings(np.vstack(series).astype(float), DisturbanceRules())).all()
