"""Frequencies and grids, with pandas' own date ranges as the oracle."""

import numpy as np
import pandas as pd
import pytest

from lagwise.core.clock import to_ticks
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import parse_frequency
from lagwise.data.dataset import build_dataset

RATES = {
    "250ms": ("every 250 milliseconds", (240,)),
    "s": ("every second", (60, 3600)),
    "7min": ("every 7 minutes", (1440,)),
    "30min": ("every 30 minutes", (48, 336)),
    "h": ("hourly", (24, 168)),
    "36h": ("every 36 hours", ()),
    "D": ("daily", (7,)),
    "B": ("business daily", (5,)),
    "W-SUN": ("weekly", (52,)),
    "28D": ("every 4 weeks", (13,)),
    "30D": ("every 30 days", ()),
    **dict.fromkeys(("MS", "ME", "BME", "BMS"), ("monthly", (12,))),
    **dict.fromkeys(("QS", "QE", "QS-FEB"), ("quarterly", (4,))),
    **dict.fromkeys(("YS", "YE", "YE-JUN"), ("yearly", ())),
}


def gridded(stamps, values=None, **options):
    values = np.arange(len(stamps), dtype=float) if values is None else values
    dataset = build_dataset(pd.DataFrame({"time": stamps, "y": values}), **options)
    return dataset.series[0], " ".join(dataset.warnings)


def values_of(series):
    return series.channels["y"].values


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_stamps_continue_both_ways(rate, zone):
    whole = pd.date_range("2001-03-20", periods=100, freq=rate, tz=zone)
    kept = np.setdiff1d(np.arange(10, 70), [13, 30, 31, 55])
    series, _ = gridded(whole[kept], kept.astype(float))
    assert (series.grid.frequency.label, series.grid.frequency.seasons) == RATES[rate]
    assert series.grid.stamps(np.arange(-10, 90)).tolist() == whole.tolist()
    np.testing.assert_array_equal(series.grid.nearest(to_ticks(whole)), np.arange(-10, 90))
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(values_of(series))), kept - 10)
    assert series.grid.shifted(7).stamps([0])[0] == whole[17]


@pytest.mark.parametrize("rate", ["h", "D", "W-SUN", "MS", "ME", "QE", "YS"])
@pytest.mark.parametrize("rows", [2, 3, 5])
def test_short_series(rate, rows):
    whole = pd.date_range("2023-01-01", periods=12, freq=rate)
    assert gridded(whole[:rows])[0].grid.stamps(range(12)).tolist() == whole.tolist()


def test_a_working_week_from_sunday_to_thursday():
    whole = pd.bdate_range("2024-01-07", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert gridded(whole[:40])[0].grid.stamps(range(60)).tolist() == whole.tolist()


@pytest.mark.parametrize("rate", ["s", "10min", "h", "D", "7D"])
@pytest.mark.parametrize("jitter", [0.01, 0.2, 0.45])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_jitter_moves_no_value_to_another_step(rate, jitter, missing):
    random = np.random.default_rng(1)
    whole = pd.date_range("2024-01-01", periods=1000, freq=rate)
    kept = np.flatnonzero((random.random(1000) >= missing) | (np.arange(1000) == 0))
    noise = pd.to_timedelta(random.uniform(-jitter, jitter, len(kept)) * (whole[1] - whole[0]))
    series, warnings = gridded(whole[kept] + noise, kept.astype(float))
    np.testing.assert_array_equal(values_of(series)[kept], kept)
    assert series.grid.frequency.seconds == (whole[1] - whole[0]).total_seconds()
    assert "uneven time stamp" in warnings
    if rate != "7D":
        assert series.grid.stamps(kept).tolist() == whole[kept].tolist()


def test_a_clock_that_drifts():
    seconds = np.cumsum(np.random.default_rng(0).uniform(60.2, 60.6, 2000))
    series, _ = gridded(pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, unit="s"))
    np.testing.assert_array_equal(values_of(series), np.arange(2000))


def test_a_rate_that_milliseconds_cannot_spell():
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(np.arange(5000) / 0.128), "ms")
    series, _ = gridded(stamps)
    np.testing.assert_array_equal(values_of(series), np.arange(5000))
    assert series.grid.frequency.seconds == pytest.approx(1 / 128, rel=1e-4)


def test_a_changing_rate_takes_the_finest():
    slow = pd.date_range("2024-01-01", periods=500, freq="h")
    fast = pd.date_range(slow[-1], periods=41, freq="15min")[1:]
    series, warnings = gridded(slow.append(fast))
    np.testing.assert_array_equal(values_of(series)[:1997:4], np.arange(500))
    np.testing.assert_array_equal(values_of(series)[1997:], np.arange(500, 540))
    assert "missing at 1,497 of 2,037 steps" in warnings


def test_one_row_between_steps_does_not_halve_the_step():
    stamps = pd.date_range("2024-01-01", periods=50, freq="h").insert(5, "2024-01-01 04:30")
    series, warnings = gridded(stamps)
    np.testing.assert_array_equal(values_of(series), np.delete(np.arange(51), 5))
    assert "Dropped 1 row that fell between steps" in warnings


def test_events_need_a_frequency():
    seconds = np.cumsum(np.random.default_rng(0).exponential(600, 2000))
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, unit="s")
    with pytest.raises(LagwiseError, match=r"data\.frequency"):
        gridded(stamps)
    series, _ = gridded(stamps, np.ones(2000), frequency="D", aggregate="sum")
    counts = pd.Series(1, stamps).resample("D").sum()
    np.testing.assert_array_equal(values_of(series), counts[:-1])


def test_order_of_rows_is_immaterial():
    stamps = pd.date_range("2024-01-01", periods=30)
    for order in (np.arange(30)[::-1], np.random.default_rng(0).permutation(30)):
        series, _ = gridded(stamps[order], order.astype(float))
        np.testing.assert_array_equal(values_of(series), np.arange(30))


def test_repeats_are_dropped_and_conflicts_named():
    stamps = pd.date_range("2024-01-01", periods=4)[[0, 1, 1, 2, 3]]
    series, warnings = gridded(stamps, [1, 2, 2, 3, 4])
    assert values_of(series).tolist() == [1, 2, 3, 4]
    assert "Dropped 1 row that repeated" in warnings
    with pytest.raises(LagwiseError, match=r"2024-01-02 have different.*data\.aggregate"):
        gridded(stamps, [1, 2, 6, 3, 4])
    for method, expected in {"mean": 4, "sum": 8, "last": 6, "min": 2}.items():
        assert values_of(gridded(stamps, [1, 2, 6, 3, 4], aggregate=method)[0])[1] == expected


@pytest.mark.parametrize("rate", ["h", "30min"])
@pytest.mark.parametrize("order", [1, -1])
def test_local_time_through_both_clock_changes(rate, order):
    true = pd.date_range("2023-03-01", "2023-11-10", freq=rate, tz="Europe/Warsaw")
    values = np.arange(len(true), dtype=float)
    local = true.tz_localize(None)
    series, _ = gridded(local[::order], values[::order], timezone="Europe/Warsaw")
    np.testing.assert_array_equal(values_of(series), values)
    assert series.grid.stamps([len(true) - 1])[0] == true[-1]

    series, warnings = gridded(local[::order], values[::order])
    np.testing.assert_array_equal(values_of(series), pd.Series(values, local).resample(rate).mean())
    assert "data.timezone" in warnings


def test_steps_of_hours_that_follow_the_local_clock():
    whole = pd.date_range("2023-10-01", periods=300, freq="6h").tz_localize("Europe/Warsaw")
    assert gridded(whole[:200])[0].grid.stamps(range(300)).tolist() == whole.tolist()


@pytest.mark.parametrize(
    ("fine", "coarse", "oracle"),
    [
        ("15min", "1h", "h"),
        ("h", "D", "D"),
        ("D", "MS", "MS"),
        ("B", "MS", "MS"),
        ("MS", "Q", "QS"),
    ],
)
@pytest.mark.parametrize("method", ["mean", "sum", "last"])
@pytest.mark.parametrize("zone", [None, "Australia/Adelaide"])
def test_aggregation_leaves_out_an_incomplete_last_period(fine, coarse, oracle, method, zone):
    stamps = pd.date_range("2024-01-01", periods=250, freq=fine, tz=zone)
    values = np.random.default_rng(0).normal(size=250)
    series, warnings = gridded(stamps, values, frequency=coarse, aggregate=method)
    expected = pd.Series(values, stamps).resample(oracle).agg(method)[:-1]
    np.testing.assert_allclose(values_of(series), expected)
    assert series.grid.stamps(range(series.length)).tolist() == expected.index.tolist()
    assert "incomplete" in warnings


def test_a_sum_starts_with_a_whole_period_and_keeps_a_whole_last_one():
    stamps = pd.date_range("2024-01-03", "2024-01-28")
    series, _ = gridded(stamps, np.ones(26), frequency="W", aggregate="sum")
    assert values_of(series).tolist() == [7, 7, 7]
    assert series.grid.stamps([0])[0] == pd.Timestamp("2024-01-08")
    with pytest.raises(LagwiseError, match=r"Several rows fall.*data\.aggregate"):
        gridded(stamps, frequency="W")


@pytest.mark.parametrize(("rate", "message"), [("s", "Time jumps"), ("D", "stray row")])
def test_a_mistyped_year_is_refused(rate, message):
    stamps = pd.date_range("2024-01-01", periods=500, freq=rate).tolist()
    stamps[100] = stamps[100].replace(year=2204)
    with pytest.raises(LagwiseError, match=message) as caught:
        gridded(stamps)
    assert "2204" in str(caught.value)


@pytest.mark.parametrize(("start", "step"), [(1, 1), (100, 5), (0.3, 0.1), (1949, 1 / 12)])
def test_a_numeric_time_is_continued(start, step):
    whole = start + step * np.arange(60)
    series, _ = gridded(np.delete(whole[:40], 7))
    assert not series.grid.dated
    assert np.flatnonzero(np.isnan(values_of(series))).tolist() == [7]
    np.testing.assert_allclose(series.grid.stamps(range(60)), whole)


@pytest.mark.parametrize("text", ["often", "0h", "1.5D0", "5m", "-1h", ""])
def test_a_bad_frequency_is_named(text):
    with pytest.raises(LagwiseError, match=r"data\.frequency"):
        parse_frequency(text)


def test_readings_taken_around_the_first_of_the_month():
    months = pd.date_range("2020-01-01", periods=60, freq="MS")
    series, _ = gridded(months + pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, 60), "D"))
    np.testing.assert_array_equal(values_of(series), np.arange(60))
    assert series.grid.stamps(range(60)).tolist() == months.tolist()


@pytest.mark.parametrize("rate", ["h", "D"])
def test_rows_on_one_step_in_twelve(rate):
    kept = np.flatnonzero(np.random.default_rng(0).random(2000) < 0.08)
    series, _ = gridded(pd.date_range("2020-01-01", periods=2000, freq=rate)[kept])
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(values_of(series))), kept - kept[0])
