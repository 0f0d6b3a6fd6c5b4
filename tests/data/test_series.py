"""No look-ahead across rates, with pandas' periods as the oracle."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.new_rows import with_future
from planted import linear

# How stamps are made, and the period that each stands for.
PERIODS = {"15min": "15min", "h": "h", "D": "D", "B": "D", "W-MON": "W-SUN", "MS": "M", "ME": "M"}
PERIODS |= {"QE": "Q"}
ROWS = 60


def bounds(stamps, rate):
    periods = stamps.to_period(PERIODS[rate])
    return periods.start_time, (periods + 1).start_time


@st.composite
def mixed_rates(draw):
    main_rate, extra_rate = draw(st.tuples(*[st.sampled_from(list(PERIODS))] * 2))
    start = pd.Timestamp("2020-01-01") + pd.Timedelta(days=draw(st.integers(0, 400)))
    main = pd.date_range(start, periods=ROWS, freq=main_rate)
    earlier = pd.date_range(end=main[0], periods=draw(st.integers(2, 9)), freq=extra_rate)
    extra = pd.date_range(earlier[0], periods=300, freq=extra_rate)
    counts = np.arange(300.0)
    dataset = build_dataset(
        pd.DataFrame({"y": counts[:ROWS], "p": counts[:ROWS], "k": counts[:ROWS]}, index=main),
        target="y",
        past=["p", "late"],
        known=["k", "early"],
        extra=pd.DataFrame({"late": counts, "early": counts}, index=extra),
        stamps="start",
    )
    return dataset.series[0], (main, *bounds(main, main_rate)), bounds(extra, extra_rate)


@settings(max_examples=100)
@given(mixed_rates())
def test_newest_is_the_last_period_that_has_ended(case):
    series, (stamps, _, ends), (extra_starts, extra_ends) = case
    newest = np.minimum(series.newest("late", np.arange(ROWS)), 299)
    np.testing.assert_array_equal(newest, extra_ends.searchsorted(ends, side="right") - 1)
    containing = np.minimum(series.containing("early", np.arange(ROWS)), 299)
    np.testing.assert_array_equal(containing, extra_starts.searchsorted(stamps, side="right") - 1)


@settings(max_examples=100)
@given(mixed_rates(), st.integers(0, 29), st.integers(30, ROWS))
def test_between_holds_just_what_was_available(case, start, stop):
    series, (stamps, _, ends), (_, extra_ends) = case
    part = series.between(start, stop)
    assert part.length == stop - start
    assert part.grid.stamps(range(part.length)).tolist() == stamps[start:stop].tolist()
    for name, last in {"y": stop, "p": stop, "k": ROWS}.items():
        assert part.channels[name].values.tolist() == list(range(start, last))

    available = np.flatnonzero(extra_ends <= ends[stop - 1])
    assert part.channels["late"].values.tolist() == available.tolist()
    positions = np.arange(part.length)
    np.testing.assert_array_equal(
        part.newest("late", positions), series.newest("late", positions + start)
    )
    assert part.channels["early"].values.tolist() == list(range(300))


@pytest.mark.parametrize("extra_zone", [None, "Europe/Warsaw"])
def test_a_day_ends_at_local_midnight_even_when_clocks_change(extra_zone):
    hours = pd.date_range("2024-03-29", "2024-04-02", freq="h", tz="Europe/Warsaw")
    days = pd.date_range("2024-03-28", periods=8, tz=extra_zone)
    extra = pd.Series(days.day_of_year, days, name="day")
    series = build_dataset(pd.Series(1.0, hours), extra=extra).series[0]
    seen = series.channels["day"].values[series.newest("day", np.arange(len(hours)))]
    np.testing.assert_array_equal(seen, hours.day_of_year - (hours.hour < 23))


def counting(start, end, rate, zone=None):
    times = pd.date_range(start, end, freq=rate, tz=zone)
    return pd.Series(np.arange(len(times), dtype=float), times, name="count")


@pytest.mark.parametrize("zone", [None, "Europe/Warsaw"])
@pytest.mark.parametrize(
    ("start", "end", "rate", "finer", "later"),
    [
        ("2023-01-01", "2023-12-31", "W-SUN", "D", 1),
        ("2023-01-02", "2023-12-25", "W-MON", "D", 1),
        ("2023-01-06", "2023-12-22", "2W-FRI", "D", 1),
        ("2021-01-25", "2023-12-25", pd.DateOffset(months=1), "D", 1),
        ("2023-03-01 07:00", "2023-04-09 07:00", "D", "h", 0),
        ("2023-03-25 01:00", "2023-03-28 00:00", "h", "10min", 0),
    ],
)
def test_stamps_that_may_end_their_periods_are_asked_about(start, end, rate, finer, later, zone):
    main = counting(start, end, rate, zone).rename("y")
    extra = counting(pd.Timestamp(start) - pd.Timedelta(days=40), end, finer, zone)
    with pytest.raises(LagwiseError, match=r"data\.stamps=start or data\.stamps=end"):
        build_dataset(main, extra=extra)
    same_rate = main.rename("twin")
    series = build_dataset(main, extra=[extra, same_rate], stamps="end").series[0]
    steps = np.arange(len(main))
    np.testing.assert_array_equal(series.newest("count", steps), extra[main.index] + later - 1)
    np.testing.assert_array_equal(series.newest("twin", steps), steps)
    assert series.grid.stamps(steps).tolist() == main.index.tolist()


@pytest.mark.parametrize("rate", ["D", "W-MON", "2W-MON", "MS", "ME", "BME", "QS"])
@pytest.mark.parametrize("start", ["2020-01-01", "2020-01-08"])
def test_plain_stamps_are_not_asked_about(rate, start):
    main = counting(start, "2023-06-30", rate).rename("y")
    build_dataset(main, extra=counting("2020-01-01", "2023-09-30", "6h"), country="PL")


def test_weeks_on_sundays_are_asked_about_only_where_it_matters():
    weeks = counting("2023-01-01", "2023-12-31", "W-SUN")
    build_dataset(weeks, extra=weeks.rename("twin"))
    with pytest.raises(LagwiseError, match="which holidays"):
        build_dataset(weeks, country="PL")
    mondays = counting("2023-01-02", "2023-12-31", "W-MON").rename_axis("week_ending")
    with pytest.raises(LagwiseError, match=r"data\.stamps"):
        build_dataset(mondays, country="PL")


def test_weeks_stamped_at_their_end_forecast_as_those_stamped_at_their_start(tmp_path):
    times = pd.date_range("2020-01-06", periods=7 * 160)
    days = pd.DataFrame(np.random.default_rng(0).normal(size=(len(times), 2)), times, ["a", "b"])
    sundays = (100 + days["a"].shift(7, fill_value=0) + days["b"]).resample("W").sum().rename("y")

    def forecast(weeks, **options):
        options |= {"past": "a", "known": "b", "country": "PL", "extra": days[: 7 * 150]}
        linear().fit(weeks[:150], **options).save(tmp_path / "model")
        forecaster = Forecaster.load(tmp_path / "model")
        forecaster.update(weeks[150:155], extra=days[7 * 150 : 7 * 155])
        return forecaster.predict(future=days[["b"]])["forecast"]

    mondays = sundays.shift(-6, freq="D")
    np.testing.assert_allclose(forecast(sundays, stamps="end"), forecast(mondays), rtol=1e-3)


def test_the_hour_that_ends_at_midnight_belongs_to_the_day_before():
    hours = counting("2024-01-01 01:00", "2024-01-12", "h")
    table = pd.DataFrame({"y": 1.0 + hours % 5, "out": hours == 30})[:240]
    options = {"ignore": "out", "known": "count", "extra": hours[:240], "stamps": "end"}
    dataset = build_dataset(table, **options)
    assert np.flatnonzero(np.isnan(dataset.series[0].channels["y"].values)).tolist() == [30]
    planned = with_future(dataset, hours[240:]).series[0].channels["count"]
    assert planned.values.tolist() == hours.tolist()
    day = Forecaster(24, 5, model="linear").fit(table["y"], stamps="end").totals("D").iloc[0]
    assert (day["time"], day["end"]) == tuple(hours.index[[240, -1]])
