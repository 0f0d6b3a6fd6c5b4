import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.core.frequency import Frequency, as_duration
from planted import daily_series, linear

OPEN_FROM_NINE_TO_FIVE = Frequency(
    "open",
    3_600_000_000,
    hours=tuple(((24 * d + 9) * 3_600_000_000, (24 * d + 17) * 3_600_000_000) for d in range(5)),
)


def series(start, end, freq, zone=None):
    time = pd.date_range(start, end, freq=freq, tz=zone)
    return pd.DataFrame({"time": time, "y": np.random.default_rng(0).normal(50, 1, len(time))})


def origins(result):
    return pd.DatetimeIndex(result.forecasts["origin"].unique())


@pytest.mark.parametrize(
    ("step", "duration", "steps"),
    [
        ("30min", "1 day", 48),
        ("30min", "14.5h", 29),
        ("D", "2 weeks", 14),
        ("D", "1 month", 31),
        ("D", "6 months", 184),
        ("W", "6 months", 26),
        ("W", "1 year", 52),
        ("MS", "6 months", 6),
        ("MS", "90 days", 3),
        ("QS", "2 years", 8),
        ("B", "2 weeks", 10),
        ("B", "3 business days", 3),
        (OPEN_FROM_NINE_TO_FIVE, "1 week", 40),
        (OPEN_FROM_NINE_TO_FIVE, "3 hours", 3),
    ],
)
def test_a_duration_is_a_number_of_steps(step, duration, steps):
    assert as_duration(step).steps_in(as_duration(duration)) == steps


def test_a_gap_moves_the_horizon_and_is_saved(tmp_path):
    table = series("2024-01-01", "2024-01-20 09:00", "h")
    linear(horizon="1 day", gap="14 hours").fit(table).save(tmp_path / "m.lagwise")
    model = Forecaster.load(tmp_path / "m.lagwise")
    forecast = model.predict()
    assert forecast["step"].tolist() == list(range(15, 39))
    assert forecast["time"].tolist() == list(pd.date_range("2024-01-21", periods=24, freq="h"))
    assert (model.horizon, model.gap) == ("1 day", "14 hours")


@pytest.mark.parametrize("newest", ["2024-01-19 23:00", "2024-01-20 07:00", "2024-01-20 13:00"])
def test_late_or_early_readings_do_not_shift_the_window(newest):
    table = series("2024-01-01", "2024-01-21", "h", "Europe/Warsaw")
    model = linear(horizon=24, gap=14).fit(table[:400])
    forecast = model.predict(table[table["time"] <= newest], origin="09:00")
    assert forecast["time"][0] == pd.Timestamp("2024-01-21", tz="Europe/Warsaw")
    assert ("late" in set(model.notices_["kind"])) == (newest < "2024-01-20 09:00")


@pytest.mark.parametrize("stride", [None, 24, "1 day"])
@pytest.mark.parametrize(("month", "refit"), [(3, None), (10, 4)])
def test_origins_keep_their_local_time_across_a_clock_change(stride, month, refit):
    table = series(f"2024-{month}-01", f"2024-{month + 1}-05", "h", "Europe/Warsaw")
    result = linear(horizon=24, gap=14).backtest(
        table, test=f"2024-{month:02}-24", stride=stride, at="09:00", refit=refit
    )
    days = pd.date_range(f"2024-{month}-24 09:00", f"2024-{month + 1}-03 09:00")
    assert origins(result).tz_localize(None).tolist() == days.tolist()


def test_a_stride_in_days_or_months_follows_the_calendar():
    hours = series("2024-03-01", "2024-04-05", "h", "Europe/Warsaw")
    assert set(origins(linear().backtest(hours, test="2024-03-24", stride="1 day")).hour) == {23}
    for step in ("D", "B"):
        days = series("2023-01-01", "2024-07-31", step)
        result = linear().backtest(days, test="2024-01-01", stride="1 month")
        firsts = days.groupby(days["time"].dt.to_period("M"))["time"].min()[-7:]
        assert result.forecasts.query("step == 1")["time"].tolist() == firsts.tolist()


@pytest.mark.parametrize("test", ["2024-03-07", dt.date(2024, 3, 7), "2 weeks"])
def test_the_tail_may_be_a_time_or_a_duration(test):
    table = daily_series(np.random.default_rng(0).normal(size=(3, 90)))
    options = {"id": "item", "target": "y", "refit": 2}
    pd.testing.assert_frame_equal(
        linear().backtest(table, test=test, window="6 weeks", **options).forecasts,
        linear().backtest(table, test=14, window=42, **options).forecasts,
    )


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"horizon": "soon"}, {}, "horizon must be a whole number, or a duration"),
        ({"horizon": "1 hour"}, {}, "daily: 1 hour is under a step"),
        ({"gap": -1}, {}, "gap must be at least 0"),
        ({}, {"at": "09:00"}, "needs times that are less than a day apart"),
        ({}, {"test": "01/02/2024"}, "a time such as 2024-01-31; got '01/02/2024'"),
        ({}, {"test": "2030-01-01"}, "holds no origin"),
        ({}, {"test": "2020-01-01"}, "Too few rows"),
    ],
)
def test_a_time_that_cannot_be_meant_is_refused(settings, options, message):
    with pytest.raises(LagwiseError, match=message):
        linear(**settings).backtest(series("2024-01-01", "2024-04-01", "D"), **options)


def test_a_duration_needs_dates_and_a_time_of_day_its_form():
    with pytest.raises(LagwiseError, match="no number of rows"):
        linear(horizon="2 days").fit(np.arange(50.0))
    with pytest.raises(LagwiseError, match="such as 09:00; got 9"):
        linear().backtest(series("2024-01-01", "2024-01-09", "h"), at=9)
