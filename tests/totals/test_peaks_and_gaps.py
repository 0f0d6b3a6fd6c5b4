import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from planted import daily_series

TABLE = daily_series(20 + np.random.default_rng(0).normal(size=(4, 300)))


def fitted(table=TABLE, **settings):
    model = Forecaster(**{"horizon": 11, "lags": 3, "model": "linear", "point": "mean"} | settings)
    return model.fit(table, "y", id="item", static="store")


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_a_lead_time_is_the_first_steps(model):
    running = model.totals("cumulative", quantiles=[0.9]).query("step == 3")
    pd.testing.assert_frame_equal(model.totals(3, quantiles=[0.9]), running.reset_index(drop=True))
    with pytest.raises(LagwiseError, match="Fit with horizon=12"):
        model.totals(12)


def test_a_gapped_horizon_has_the_totals_that_it_covers():
    # The table ends on a Wednesday, so steps 5 to 11 are next week.
    model = fitted(horizon=8, gap=3)
    forecast = model.predict().set_index(["id", "step"])["forecast"].unstack()
    np.testing.assert_allclose(model.totals()["forecast"], forecast.sum(axis=1))
    np.testing.assert_allclose(model.totals(2)["forecast"], forecast[4] + forecast[5])
    weeks = model.totals("W")
    assert set(weeks["time"]) == {pd.Timestamp("2024-03-25")}
    np.testing.assert_allclose(weeks["forecast"], forecast.loc[:, 5:].sum(axis=1))
    assert "2024-03-18 is left out, as it needs steps 1 to 4" in model.warnings_[-1]


@pytest.mark.parametrize("statistic", ["max", "min"])
@pytest.mark.parametrize("by", [None, ["store"]])
def test_a_peak_is_that_of_the_joint_futures_and_of_what_was_observed(model, statistic, by):
    peaks = model.totals("W", by, quantiles=[0.9], statistic=statistic)
    key = "store" if by else "id"
    paths = model.sample(2000)
    begun = TABLE[TABLE["day"] >= "2024-03-18"].set_axis(["store", "id", "time", "value"], axis=1)
    paths = pd.concat([paths, begun.merge(pd.DataFrame({"path": range(2000)}), how="cross")])
    paths["store"] = np.array(["east", "west"])[paths["id"] % 2]
    steps = paths.groupby([key, "time", "path"])["value"].sum().reset_index()
    of_paths = steps.groupby([key, steps["time"].dt.to_period("W"), "path"])["value"].agg(statistic)
    weeks = of_paths.groupby(level=[0, 1])
    np.testing.assert_allclose(peaks["forecast"], weeks.mean(), atol=0.02)
    np.testing.assert_allclose(peaks["quantile_0.9"], weeks.quantile(0.9), atol=0.02)
    assert peaks["observed"].notna().tolist() == [True, False] * (len(peaks) // 2)


def test_a_day_off_is_no_trough():
    model = fitted(TABLE[(TABLE["item"] > 0) | (TABLE["day"].dt.day_of_week != 1)])
    assert model.totals("W", statistic="min")["forecast"].min() > 17


def coverage_of_daily_peaks(seed):
    time = pd.date_range("2022-01-01", periods=12 * 700, freq="2h")
    noise = np.random.default_rng(seed).normal(size=len(time) + 30)
    spells = np.convolve(noise, 0.7 ** np.arange(31), "valid")
    load = pd.Series(100 + 4 * np.sin(time.hour / 24 * 2 * np.pi) + spells, time)
    model = Forecaster(horizon="1 day", gap=6, model="linear", levels=[80])
    result = model.backtest(load, test="200 days", at="10:00", over="D", statistic="max")
    truth = load.resample("D").max()[result.totals["time"]]
    np.testing.assert_allclose(result.totals["truth"], truth)
    return result.total_scores["coverage_80"][0]


def test_the_interval_of_a_daily_peak_holds_its_share():
    # One fit's coverage is off by a few points through the luck of its validation rows.
    assert 75 <= np.mean([coverage_of_daily_peaks(seed) for seed in range(5)]) <= 85


def test_an_unknown_statistic_is_refused(model):
    with pytest.raises(LagwiseError, match="one of sum, max, min"):
        model.totals(statistic="peak")
