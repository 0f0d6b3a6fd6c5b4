"""Seasons follow the local clock and the holidays, unless a series shows that it does not."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from lagwise import Forecaster
from lagwise.data.dataset import build_dataset
from lagwise.data.panel import Origins
from lagwise.features.reader import Reader

ZONE = "America/Chicago"
SPRING, AUTUMN = "2023-03-12 08:00Z", "2023-11-05 07:00Z"


def calls(times):
    """Sharp peaks at 9:00 and 20:00, by the clock of the times."""
    hours = np.asarray(times.hour + times.minute / 60)
    return 20 + hours + sum(100 * np.exp(-((hours - peak) ** 2)) for peak in (9, 20))


def around(change, step="h", weeks=5, by_clock=True):
    """A noisy series to two days after a change, and its mean."""
    change = pd.Timestamp(change).tz_convert(ZONE)
    times = pd.date_range(
        change - pd.Timedelta(weeks=weeks), change + pd.Timedelta(days=2), freq=step, name="time"
    )
    mean = pd.Series(calls(times if by_clock else times.tz_convert("UTC")), times, name="y")
    return mean + np.random.default_rng(0).normal(0, 0.3, len(times)), mean


def until(series, change, hours):
    return series[: pd.Timestamp(change) + pd.Timedelta(hours=hours)]


def worst(forecast, mean):
    return np.abs(forecast["forecast"] - mean[forecast["time"]].to_numpy()).max()


@pytest.mark.parametrize(("change", "step"), [(SPRING, "h"), (AUTUMN, "h"), (SPRING, "15min")])
def test_every_member_keeps_local_time_before_during_and_after_a_change(change, step):
    series, mean = around(change, step)
    forecaster = Forecaster(horizon=24, model="linear").fit(until(series, change, -24))
    # A gap over the first morning's peak. From 18 hours before, the last step is on its flank.
    series[until(series, change, 4).index[-1] : until(series, change, 9).index[-1]] = np.nan
    for hours in (-18, -3, -1, 0, 3, 17):
        history = until(series, change, hours)
        assert worst(forecaster.predict(history=history), mean) < 2.5
        panel = build_dataset(history)
        times = forecaster.predict(history=history)["time"]
        for member in forecaster.fitted_.members:
            (forecast,) = member.forecast(panel, panel.ends, {})
            assert np.abs(forecast - mean[times]).max() < 5, member.description


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_single_steps_and_the_seasonal_baseline_keep_local_time(change):
    series, _ = around(change, "30min")
    forecaster = Forecaster(horizon=[1, 30], model="linear")
    forecaster.fit(until(series, change, -24))
    result = forecaster.evaluate(series, start=len(until(series, change, -24)))
    assert (result.forecasts["forecast"] - result.forecasts["truth"]).abs().max() < 3
    assert result.scores_by(of="seasonal_naive")["mae"].max() < 0.6


def test_a_plan_the_totals_and_the_explanation_keep_local_time():
    series, mean = around(SPRING)
    advert = pd.Series(np.random.default_rng(1).random(len(series)) < 0.2, series.index) * 1.0
    table = pd.DataFrame({"y": series + 30 * advert, "advert": advert}).reset_index()
    mean += 30 * advert
    before, after = (len(until(series, SPRING, hours)) for hours in (-5, 19))
    forecaster = Forecaster(horizon=24, model="linear").fit(table[:before], "y", known=["advert"])
    plan = table[["time", "advert"]]
    forecast = forecaster.predict(future=plan)
    assert worst(forecast[:-1], mean) < 4
    total = forecaster.totals(over="cumulative", future=plan)["forecast"][11]
    assert total == pytest.approx(mean[forecast["time"][:12]].sum(), abs=15)
    shares = forecaster.explain(future=plan).pivot(
        index="time", columns="driver", values="contribution"
    )
    pattern = shares["time of day"] + shares["day of week"]
    assert np.ptp(pattern - calls(shares.index)) < 12
    assert np.corrcoef(shares["advert"][:-1], advert[shares.index[:-1]])[0, 1] > 0.99
    assert worst(forecaster.update(table[before:after]).predict(future=plan), mean) < 10


def test_a_series_that_has_ignored_the_clock_does_so_again_after_its_old_rows_are_gone(tmp_path):
    made = {"staff": around(AUTUMN, weeks=38), "sun": around(AUTUMN, weeks=38, by_clock=False)}
    table = pd.concat({id: pair[0] for id, pair in made.items()}, names=["id"]).reset_index()
    past = table[table["time"] <= pd.Timestamp(AUTUMN) - pd.Timedelta(hours=4)]
    older = past["time"] < "2023-10-20"
    Forecaster(horizon=24, model="ets").fit(past[older], "y", id="id").save(tmp_path / "m.lagwise")
    forecaster = Forecaster.load(tmp_path / "m.lagwise").update(past[~older])
    assert forecaster.history_.series[0].grid.stamps([0])[0] > pd.Timestamp(SPRING)
    forecast = forecaster.predict()
    for id, (_, mean) in made.items():
        assert worst(forecast[forecast["id"] == id], mean) < 2.5
    pd.testing.assert_frame_equal(forecast, forecaster.predict(history=past))


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_nothing_after_the_origin_tells_how_a_series_keeps_time(change):
    series, _ = around(change, "30min", by_clock=False)
    forecaster = Forecaster(horizon=6, model="linear").fit(until(series, change, -24))
    start = len(until(series, change, -3))
    forecasts = forecaster.evaluate(series, start=start).forecasts
    for rows in (start, start + 5, start + 6, start + 7, start + 60):
        made = forecasts[forecasts["origin"] == series.index[rows - 1]]
        alone = forecaster.predict(history=series[:rows])
        np.testing.assert_allclose(made["forecast"], alone["forecast"], atol=0.05)
    # A day shows that it ignores the clock.
    assert (made["forecast"] - made["truth"]).abs().max() < 2


def thanksgiving(days):
    return (days.month == 11) & (days.day_of_week == 3) & (days.day >= 22) & (days.day <= 28)


def test_every_member_puts_a_sale_and_the_week_after_it_where_the_holiday_lies():
    weeks = pd.date_range("2019-01-07", "2024-12-16", freq="W-MON")
    sale, after = (thanksgiving(weeks + pd.Timedelta(days=days)) for days in (3, -4))
    mean = 500 + 150 * np.cos(np.arange(len(weeks)) * np.pi / 26.09) + 900 * sale + 400 * after
    sales = pd.Series(mean + np.random.default_rng(0).normal(0, 10, len(weeks)), weeks, name="y")
    forecaster = Forecaster(horizon=7, model="linear").fit(sales[:-7], country="US")
    panel = forecaster.history_
    for member in forecaster.fitted_.members:
        (forecast,) = member.forecast(panel, panel.ends, {})
        assert np.abs(forecast - mean[-7:]).max() < 150, member.description


def test_last_years_easter_is_read_at_this_years_and_its_time_of_year_is_not():
    weeks = pd.date_range("2023-01-02", "2025-06-30", freq="W-MON")
    feast = np.isin((weeks + pd.Timedelta(days=6)).date, [easter(2024), easter(2025)])
    values = 10.0 * np.arange(len(weeks)) + 500 * feast
    origin = weeks.get_loc("2025-03-03")

    def last_year(values, **options):
        panel = build_dataset(pd.Series(values, weeks, name="y"), **options)
        return Reader(panel, Origins(np.array([0]), np.array([origin]))).values(
            "y", np.arange(52, 0, -1)
        )[0]

    read = last_year(values, country="DE")
    np.testing.assert_allclose(read[:12], values[origin + 1 :][:12] - 520, atol=10)
    later = np.arange(len(weeks)) > origin
    np.testing.assert_array_equal(read, last_year(values + 1e6 * later, country="DE"))
    np.testing.assert_array_equal(last_year(values), values[origin - 51 : origin + 1])


def test_daily_sales_repeat_the_week_of_the_holiday_and_not_the_one_52_weeks_on():
    days = pd.date_range("2020-06-01", "2024-12-03")
    mean = 100 + 150 * thanksgiving(days + pd.to_timedelta(3 - days.day_of_week, "D"))
    sales = pd.Series(mean + np.random.default_rng(0).normal(0, 3, len(days)), days, name="y")
    forecaster = Forecaster(horizon=18, model="linear").fit(sales[:-18], country="US")
    assert np.abs(forecaster.predict()["forecast"] - mean[-18:]).mean() < 20


def test_a_finer_table_is_not_read_past_the_origin_when_the_clocks_go_back():
    series, _ = around(AUTUMN)
    times = pd.date_range(series.index[0], series.index[-1], freq="30min", name="time")
    queue = pd.DataFrame({"time": times, "queue": np.random.default_rng(2).random(len(times))})
    series += 20 * queue["queue"].shift(1, fill_value=0)[::2].to_numpy()
    forecaster = Forecaster(horizon=2, model="linear").fit(until(series, AUTUMN, -24), extra=queue)
    for hours in (-2, -1, 0, 1):
        history = until(series, AUTUMN, hours)
        later = queue["time"] >= history.index[-1] + pd.Timedelta(hours=1)
        other = queue.assign(queue=queue["queue"].mask(later, 0.99))
        made, again = (forecaster.predict(history=history, extra=table) for table in (queue, other))
        pd.testing.assert_frame_equal(made, again)


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_a_rush_hour_that_moves_with_the_clock_is_no_disturbance_but_a_wild_value_is(change):
    series = until(around(change)[0], change, 20).copy()
    assert Forecaster(3, model="linear").fit(series).warnings_ == []
    series.iloc[-8] = 5000
    (warning,) = Forecaster(3, model="linear").fit(series).warnings_
    assert warning.startswith("Left out 1 wild value")
