import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from planted import daily_series, hourly

TABLE = daily_series(np.random.default_rng(0).normal(50, 5, (4, 400)))
IDS = ["store", "item"]


def small(horizon=45, **settings):
    return Forecaster(horizon, lags=7, model="linear", point="mean", **settings)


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
        ({"over": "fortnight"}, "over horizon, step, cumulative, a number of steps, or a period"),
        ({"over": "h"}, "daily, so it has no totals that are hourly"),
        ({"over": "YS"}, "does not end within the horizon. To cover it, fit with horizon=286"),
        ({"by": ["stor"]}, "Did you mean 'store'"),
        ({"by": 3}, "by: there is no id or static column 3|by groups many series"),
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


USE = np.random.default_rng(0).normal(100, 5, 300)
# The last 20 days are those of March.
READINGS = 7000 + USE.cumsum()


def one_series(values):
    return daily_series([values])[["day", "y"]]


def changed(values, days, to):
    values = values.copy()
    values[days] = to
    return one_series(values)


@pytest.fixture(scope="module")
def meter():
    return small(11).fit(one_series(READINGS), cumulative=True)


@pytest.mark.parametrize(
    ("days", "to"),
    [
        ([290], 0),
        ([288, 289, 290], 0),
        ([289, 290], [0, np.nan]),
        ([290], 9e6),
        (range(284, 292), np.nan),
        (range(286, 292), READINGS[285]),
    ],
    ids=["dropout", "long dropout", "dropout and gap", "spike", "gap", "stuck"],
)
def test_the_readings_around_a_fault_give_the_exact_sum(meter, days, to):
    observed = meter.totals("MS", history=changed(READINGS, list(days), to))["observed"]
    assert observed.item() == pytest.approx(USE[280:].sum())


@pytest.mark.parametrize("jump", [-30_000, 30_000])
def test_the_step_to_another_meter_is_estimated(meter, jump, caplog):
    history = one_series(READINGS + jump * (np.arange(300) >= 290))
    observed = meter.totals("MS", history=history)["observed"]
    assert observed.item() == pytest.approx(USE[280:].sum(), abs=25)
    assert "estimates stand in for 1 missing value" in caplog.text


def test_no_reading_after_the_origin_fills_a_gap(meter):
    table = changed(READINGS + 500 * (np.arange(300) > 297), [283, 284, 297, 298], np.nan)
    expected = meter.totals("W", history=table[:299], origin="end")
    pd.testing.assert_frame_equal(meter.totals("W", history=table, origin="2024-03-19"), expected)


def test_a_wild_value_is_in_no_total():
    observed = small(11).fit(changed(USE, 290, 40_000)).totals("MS")["observed"]
    assert observed.item() == pytest.approx(USE[280:].sum(), abs=25)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("ignore", ["offer", [("2024-03-04", "2024-03-17")]])
def test_ignored_days_count_in_a_saved_and_updated_model(tmp_path, ignore, cumulative):
    offer = (np.arange(300) >= 283) & (np.arange(300) < 297)
    sales = USE * (1 + 3 * offer)
    table = one_series(sales.cumsum() if cumulative else sales).assign(offer=offer)
    small(14).fit(table[:290], "y", ignore=ignore, cumulative=cumulative).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model").update(table[290:])
    assert forecaster.totals("MS")["observed"].item() == pytest.approx(sales[280:].sum())
    earlier = forecaster.totals("MS", origin="2024-03-18")["observed"]
    assert earlier.item() == pytest.approx(sales[280:298].sum())


def test_a_member_that_has_ended_counts_in_what_its_group_has_observed():
    table = TABLE.query("item != 2 or day < '2024-03-06'")
    totals = small(11).fit(table, "y", id=IDS).totals("MS", ["store"])
    march = table.query("day >= '2024-03'").groupby("store")["y"].sum()
    np.testing.assert_allclose(totals["observed"], march)


def test_the_truth_of_a_period_is_the_same_from_every_origin():
    table = TABLE.query("(item != 2 or day < '2024-02-14') and (item != 1 or day != '2024-02-20')")
    result = small(12).backtest(table, "y", id=IDS, test=70, stride=2, over="W", by=["store"])
    weeks = table.groupby(["store", table["day"].dt.to_period("W").dt.start_time])["y"].sum()
    totals = result.totals.set_index(["store", "time"])
    np.testing.assert_allclose(totals["truth"], weeks[totals.index])


@pytest.mark.parametrize(
    ("horizon", "message"), [([1, 5], "needs every step"), (5001, "the limit is 5,000")]
)
def test_a_backtest_refuses_a_total_before_it_fits(horizon, message, monkeypatch):
    monkeypatch.delattr("lagwise.ensemble.schedule.fit_panel")
    with pytest.raises(LagwiseError, match=message):
        small(horizon, levels=[80]).backtest(np.arange(30_000.0), over="horizon")
