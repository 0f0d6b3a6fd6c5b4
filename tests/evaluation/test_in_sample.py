from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.evaluation.in_sample import InSample
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Pipeline
from lagwise.forecasting.request import Request
from lagwise.models import KNN
from planted import autoregression, hourly, linear, many_series

SIMPLE = Recipe(level="none", transform="none", calendar=False)


def daily(values):
    return pd.Series(values, pd.date_range("2020-01-01", periods=len(values)), name="y")


@pytest.fixture(scope="module")
def clean():
    return daily(50 + autoregression({1: 0.8}, 600))


@pytest.fixture(scope="module")
def fitted(clean):
    return linear(recipe=SIMPLE).fit(clean)


def test_each_row_is_the_forecast_from_the_row_before(fitted, clean):
    table = fitted.in_sample().set_index("time")
    pd.testing.assert_series_equal(
        table["truth"], clean[6:], check_names=False, check_freq=False, check_index_type=False
    )
    for row in (200, 599):
        expected = fitted.predict(clean[:row], levels=(80, 95)).set_index("time").iloc[0]
        assert table.loc[clean.index[row]].drop("truth").to_dict() == pytest.approx(dict(expected))


def test_listed_steps_give_the_nearest(clean):
    forecaster = linear(horizon=[3, 10]).fit(clean)
    last, expected = forecaster.in_sample().iloc[-1], forecaster.predict(clean[:-3]).iloc[0]
    assert (last["time"], last["step"], last["truth"]) == (clean.index[-1], 3, clean.iloc[-1])
    assert last["forecast"] == pytest.approx(expected["forecast"])


@pytest.mark.parametrize("trained_on", [True, False])
def test_planted_anomalies_are_listed_with_about_the_nominal_share_of_others(trained_on):
    clean = daily(50 + autoregression({1: 0.7}, 2000) + 5 * np.sin(np.arange(2000) * 2 * np.pi / 7))
    planted = pd.Series(np.resize([6, -6], 20), clean.index[60::97])
    values = clean.add(planted, fill_value=0).rename("y")
    forecaster = Forecaster(horizon=1, model="linear").fit(values if trained_on else clean)
    for level in (99, 95):
        found = forecaster.anomalies(values, level).set_index("time")
        assert list(found.columns) == ["value", "expected", "kind"]
        hits, others = found.loc[planted.index], found.index.difference(planted.index)
        assert hits["kind"].tolist() == ["high", "low"] * 10
        np.testing.assert_allclose(hits["value"], values[planted.index])
        np.testing.assert_allclose(hits["expected"], clean[planted.index], atol=3)
        assert len(others) / len(values) == pytest.approx(1 - level / 100, rel=0.5)
        # The next day's forecast reads the planted value, and is off by 4 standard deviations.
        assert len(others.intersection(planted.index.shift(1, "D"))) <= 3


def test_sparse_sales_are_no_anomalies():
    random = np.random.default_rng(0)
    sales = daily((random.random(600) < 0.12) * random.integers(1, 30, 600))
    assert len(linear(recipe=SIMPLE).fit(sales).anomalies()) <= 9


def test_every_value_that_was_set_aside_is_listed_and_the_warning_says_where(clean):
    values, wild = clean.copy(), [140, 175, 270, 330, 445, 520, 580]
    values.iloc[wild] += 100 * 10.0 ** np.arange(7)
    values.iloc[100:115] -= 30
    forecaster = linear(recipe=SIMPLE).fit(values)
    assert "and 2 more. See anomalies.csv, or anomalies()" in " ".join(forecaster.warnings_)
    # However few rows are forecast.
    bounded = InSample(forecaster.fitted_, forecaster.history_, Request(), [], most=5)
    for found in (forecaster.anomalies(), bounded.anomalies):
        assert found.query("kind == 'wild'")["time"].tolist() == list(values.index[wild])
        assert found.query("kind == 'episode'")["time"].tolist() == list(values.index[100:115])
        assert found["expected"].between(40, 60).all()


def test_values_before_a_shift_of_level_are_forecast_at_their_own(clean):
    values = clean + 100 * (np.arange(600) >= 400)
    forecaster = linear(recipe=replace(SIMPLE, level="subtract")).fit(values)
    assert "level shifted" in " ".join(forecaster.warnings_)
    table = forecaster.in_sample()
    far = table[(table["truth"] - table["forecast"]).abs() > 6]
    assert far["time"].tolist() == [values.index[400]]


@pytest.mark.parametrize("shared", [True, False])
def test_many_series_have_their_own_rows(shared):
    table = many_series([90, 70, 80])
    table.loc[150, "y"] += 10
    forecaster = linear(lags=7, recipe=Recipe(), shared=shared).fit(table)
    rows = forecaster.in_sample().merge(table, left_on=["id", "time"], right_on=["unique_id", "ds"])
    assert rows.groupby("id").size().tolist() == [83, 63, 73]
    np.testing.assert_array_equal(rows["truth"], rows["y"])
    found = forecaster.anomalies().set_index(["id", "time"])
    assert found.loc[("s1", table["ds"][150]), "value"] == table["y"][150]


def test_a_slower_target_has_one_row_for_each_of_its_values():
    load = hourly(24 * 25)[["time", "load"]]
    heat = daily(autoregression({1: 0.5}, 25)).set_axis(pd.date_range("2024-01-01", periods=25))
    extra = heat.rename_axis("time").reset_index(name="heat")
    forecaster = linear(horizon=24, lags=2).fit(load, ["load", "heat"], extra=[extra])
    rows = forecaster.in_sample().query("target == 'heat'").set_index("time")["truth"]
    assert rows.index.is_unique
    assert len(rows) >= 20
    np.testing.assert_array_equal(rows, heat[rows.index])


def test_forecasts_begin_once_every_target_has_a_value():
    table = hourly(200)
    table.loc[:49, "wind"] = np.nan
    rows = linear(recipe=SIMPLE).fit(table, ["load", "wind"]).in_sample()
    assert rows.groupby("target")["time"].min().tolist() == [table["time"][51]] * 2


def test_a_bound_keeps_the_newest_rows_and_then_the_first_series():
    forecaster = linear(recipe=SIMPLE).fit(many_series([60, 50, 40]))
    whole, panel = forecaster.in_sample(levels=()), forecaster.history_
    nine, two = (InSample(forecaster.fitted_, panel, Request(), [], most=n) for n in (9, 2))
    pd.testing.assert_frame_equal(nine.table, whole.groupby("id").tail(3).reset_index(drop=True))
    assert two.table["id"].tolist() == ["s0", "s1"]
    assert nine.is_partial
    assert not InSample(forecaster.fitted_, panel, Request(), [], most=1000).is_partial


def test_a_costly_member_is_never_run(fitted):
    @dataclass(frozen=True, eq=False)
    class Dear(Pipeline):
        def used(self):
            return iter(())

        def _forecast(self, panel, origins, bounds):
            raise AssertionError

    dear = Member("dear", 0.5, (Dear(fitted.fitted_.outputs),), costly=True)
    model = replace(fitted.fitted_, members=(*fitted.fitted_.members, dear))
    found = InSample(model, fitted.history_, Request(), [])
    pd.testing.assert_frame_equal(found.table, fitted.in_sample(levels=()))


def test_what_limits_the_tables_is_said(fitted, clean, caplog):
    assert fitted.in_sample(clean[:6]).empty
    assert list(fitted.anomalies(clean[:6]).columns) == ["time", "value", "expected", "kind"]
    assert "too short for in-sample forecasts" in caplog.text
    assert "keeps only" not in caplog.text
    assert linear().fit(autoregression({1: 0.5}, 1500)).anomalies().empty
    assert "keeps only the newest 1,0" in caplog.text
    assert "there are no intervals" in caplog.text
    assert "flatter" not in caplog.text


def test_a_model_that_learned_its_rows_by_heart_is_said_to_flatter_itself(clean, caplog):
    forecaster = linear(model=KNN(neighbours=2), recipe=replace(SIMPLE, blend=False)).fit(
        clean[:300]
    )
    forecaster.in_sample(clean[300:])
    assert "flatter" not in caplog.text
    forecaster.in_sample()
    assert "flatter" in caplog.text


@pytest.mark.parametrize("level", [0.99, 100, "high", [95, 99]])
def test_a_bad_level_is_refused(fitted, level):
    with pytest.raises(LagwiseError, match="level"):
        fitted.anomalies(level=level)
