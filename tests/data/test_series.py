"""No look-ahead across rates, with pandas' periods as the oracle."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise.data.dataset import build_dataset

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
