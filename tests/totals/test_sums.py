import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from planted import daily_series, hourly

TABLE = daily_series(np.random.default_rng(0).normal(50, 5, (4, 400)))
IDS = ["store", "item"]


def small(horizon=45, **settings):
    return Forecaster(horizon, lags=2, model="linear", point="mean", **settings)


@pytest.fixture(scope="module")
def forecaster():
    return small().fit(TABLE, "y", id=IDS)


@pytest.mark.parametrize("by", [None, [], ["store"]])
@pytest.mark.parametrize("over", ["horizon", "step", "cumulative"])
def test_totals_are_the_sums_of_the_means_and_of_the_futures(forecaster, over, by):
    def summed(table, value):
        keys = [table[name] for name in (["item"] if by is None else by)] or [0 * table["step"]]
        steps = table[value].groupby([*keys, table["step"], table.get("path", 0 * table["step"])])
        steps = steps.sum().unstack()
        sums = steps if over == "step" else steps.groupby(level=0).cumsum()
        return sums.groupby(level=0).tail(1) if over == "horizon" else sums

    totals = forecaster.totals(over, by, quantiles=[0.9])
    paths = forecaster.sample(forecaster.fitted_.dependence["y"].paths)
    np.testing.assert_allclose(totals["forecast"], summed(forecaster.predict(), "forecast")[0])
    quantiles = np.quantile(summed(paths, "value"), 0.9, axis=1, method="hazen")
    np.testing.assert_allclose(totals["quantile_0.9"], quantiles, rtol=1e-3)
    first = totals["end"] if over == "step" else pd.Timestamp("2024-03-21")
    assert (totals["time"] == first).all()


def test_a_month_that_has_begun_includes_what_was_observed(forecaster, caplog):
    totals = forecaster.totals("MS", [], levels=[80])
    assert totals[["time", "end"]].astype(str).to_numpy().tolist() == [
        ["2024-03-01", "2024-03-31"],
        ["2024-04-01", "2024-04-30"],
    ]
    observed, means = TABLE.query("day >= '2024-03'")["y"].sum(), forecaster.predict()
    np.testing.assert_allclose(totals["observed"], [observed, 0])
    months = means["forecast"].groupby(means["time"].dt.month).sum()
    np.testing.assert_allclose(totals["forecast"], [observed + months[3], months[4]])
    assert totals["forecast"].between(totals["lower_80"], totals["upper_80"]).all()
    assert "2024-03-01 has begun" in caplog.text
    assert "from 2024-05-01 is left out" in caplog.text
    assert "horizon=72" in caplog.text


def test_weeks_begin_on_monday(forecaster):
    totals = forecaster.totals("W", [])
    assert set(totals["time"].dt.day_name()) == {"Monday"}
    assert set(totals["end"].dt.day_name()) == {"Sunday"}


def test_days_are_local_ones_where_the_clocks_change():
    table = hourly(300)[["time", "load"]]
    table["time"] = pd.date_range(end="2024-03-30 23:00", periods=300, freq="h", tz="Europe/Warsaw")
    assert small(47).fit(table).totals("D")["step"].tolist() == [23, 47]


def test_a_period_that_the_kept_history_does_not_reach_needs_the_history():
    table = daily_series(np.random.default_rng(0).normal(50, 5, (30, 500)), end="2023-12-29")
    forecaster = small(2).fit(table, "y", id=IDS)
    with pytest.raises(LagwiseError, match="keeps too little of the history"):
        forecaster.totals("YS")
    observed = forecaster.totals("YS", [], history=table)["observed"].item()
    assert observed == pytest.approx(table.query("day >= '2023'")["y"].sum())


def test_gaps_and_late_starts_in_a_period_are_named(forecaster, caplog):
    table = TABLE[TABLE["day"] != "2024-03-05"].query("item > 0 or day > '2024-03-10'")
    forecaster.totals("MS", history=table)
    assert "estimates stand in for 3 missing values" in caplog.text
    assert "Series 'east/0' begin within that period" in caplog.text


def test_series_are_added_at_the_same_times(forecaster, caplog):
    late, ended = "item == 1 and day > '2024-03-18'", "item == 2 and day > '2023-12'"
    totals = forecaster.totals("step", [], history=TABLE.query(f"not ({late} or {ended})"))
    assert totals["time"].tolist() == list(pd.date_range("2024-03-21", periods=45))
    np.testing.assert_allclose(totals["forecast"], 150, rtol=0.1)
    assert "'west/1' lack their values up to 2024-03-20" in caplog.text
    assert "'east/2' end over a horizon before" in caplog.text


def test_several_groupings_come_in_one_table(forecaster):
    totals = forecaster.totals(by=[["Store"], []])
    assert totals["by"].tolist() == ["store", "store", "all"]
    assert totals["store"].tolist()[:2] == ["east", "west"]
    assert totals["forecast"][2] == pytest.approx(totals["forecast"][:2].sum())


def test_static_columns_group_series_and_cannot_pose_as_an_output():
    table = TABLE.rename(columns={"store": "step"}).assign(size=TABLE["item"] // 3)
    forecaster = small(2).fit(table, "y", id="item", static=["step", "size"])
    totals = forecaster.totals(by=["step", "size"])
    assert totals[["step.2", "size"]].to_numpy().tolist() == [["east", 0], ["west", 0], ["west", 1]]
    np.testing.assert_allclose(totals["forecast"], [200, 100, 100], rtol=0.1)


def test_each_target_has_its_own_totals():
    totals = small(4).fit(hourly(200), ["load", "wind"]).totals(levels=[80])
    assert totals["target"].tolist() == ["load", "wind"]
    assert totals["forecast"].between(totals["lower_80"], totals["upper_80"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "fortnight"}, "over horizon, step, cumulative or a period"),
        ({"over": "h"}, "daily, so it has no totals that are hourly"),
        ({"over": "YS"}, "does not end within the horizon. To cover it, fit with horizon=286"),
        ({"by": ["stor"]}, "Did you mean 'store'"),
        ({"by": 3}, "by is a list of columns"),
    ],
)
def test_bad_arguments_are_named(forecaster, arguments, message):
    with pytest.raises(LagwiseError, match=message):
        forecaster.totals(**arguments)


def test_what_cannot_be_added_up_is_refused():
    values = TABLE["y"].to_numpy()[:200]
    with pytest.raises(LagwiseError, match="needs every step"):
        small([1, 5]).fit(values).totals()
    with pytest.raises(LagwiseError, match="need dates"):
        small(3).fit(values).totals("MS")
    with pytest.raises(LagwiseError, match="different lengths and no time column"):
        small(3).fit(TABLE.drop(columns="day")[5:], "y", id=IDS).totals(by=[])


def test_a_backtest_scores_totals_of_the_values_that_were_observed():
    table = TABLE.drop(395).query("item < 3 or day > '2023-06'")
    result = small(7, levels=[80]).backtest(table, "y", id=IDS, test=0.21, by=[["store"], []])
    rows = result.forecasts.dropna(subset="truth")
    expected = rows.groupby("origin")[["forecast", "truth", "naive"]].sum()
    totals = result.totals.query("by == 'all'").set_index("origin")
    assert rows.groupby("origin")["id"].nunique().tolist() == [4] * 12
    pd.testing.assert_frame_equal(totals[list(expected)], expected)
    scores = result.total_scores.set_index("by").loc["all"]
    assert scores["mae"] == pytest.approx((expected["forecast"] - expected["truth"]).abs().mean())
    inside = totals["truth"].between(totals["lower_80"], totals["upper_80"])
    assert scores["coverage_80"] == pytest.approx(100 * inside.mean())
    assert [line["by"] for line in result.summary()["totals"]] == ["store", "all"]


def test_totals_are_scored_where_there_is_no_season():
    values = np.random.default_rng(0).normal(50, 5, 200)
    backtest = small(horizon=3).backtest(values, over="horizon")
    errors = (backtest.totals["naive"] - backtest.totals["truth"]).abs()
    assert backtest.total_scores["naive_mae"].item() == pytest.approx(errors.mean())
    assert "seasonal_naive_mae" not in backtest.total_scores
