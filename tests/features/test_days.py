import holidays
import numpy as np
import pandas as pd
import pytest

from lagwise.data.dataset import build_dataset
from lagwise.data.holidays import count_days
from lagwise.features.special_days import telling_days
from planted import quick


def days_of(kind, first, last, country=None):
    days = np.arange(first, np.datetime64(last) + 1, dtype="datetime64[D]")
    return days[count_days(kind, days.astype(int), days.astype(int) + 1, country) > 0]


@pytest.mark.parametrize(
    ("kind", "country", "expected"),
    [
        ("last day of the month", None, ["02-29", "03-31"]),
        ("last working day of the month", None, ["02-29", "03-29"]),
        ("last working day of the month", "DE", ["02-29", "03-28"]),
        ("last working day by the 25th", None, ["02-23", "03-25"]),
        ("last working day of the month", "SA", ["02-29", "03-31"]),
        ("first working day of the month", "IL", ["02-01", "03-03"]),
        ("make-up working day", "CN", ["02-04", "02-18"]),
        ("make-up working day", None, []),
        ("Easter weekend", None, ["03-29", "03-30", "03-31"]),
    ],
)
def test_days_fall_where_the_calendar_has_them(kind, country, expected):
    found = days_of(kind, "2024-02-01", "2024-03-31", country)
    assert [str(day)[5:] for day in found] == expected


@pytest.mark.parametrize(
    ("kind", "place", "dates"),
    [
        ("week of Chinese New Year", 0, ["2012-01-23", "2018-02-16", "2024-02-10"]),
        ("Ramadan", 0, ["2012-07-20", "2018-05-16", "2024-03-11"]),
        ("two weeks to Diwali", -1, ["2012-11-13", "2018-11-07", "2024-11-01"]),
    ],
)
def test_lunar_feasts_are_within_a_day_of_their_dates(kind, place, dates):
    for date in dates:
        found = days_of(kind, f"{date[:4]}-01-01", f"{date[:4]}-12-31")[place]
        assert abs((found - np.datetime64(date)).astype(int)) <= 1


@pytest.mark.parametrize(
    ("country", "first", "last", "expected"),
    [
        ("SA", "2024-02-01", "2024-02-05", [1, 4, 5]),
        ("SA", "2012-02-08", "2012-02-11", [8, 11]),
        ("CN", "2024-02-10", "2024-02-19", [18, 19]),
        ("GB", "2024-03-29", "2024-04-02", [2]),
    ],
)
def test_working_days_follow_the_countrys_own_week(country, first, last, expected):
    assert pd.DatetimeIndex(days_of("working days", first, last, country)).day.tolist() == expected


@pytest.mark.parametrize(
    ("kind", "country", "name", "before", "after"),
    [
        ("week of Chinese New Year", "CN", "Chinese New Year (Spring Festival)", 0, 6),
        ("Eid al-Fitr", "EG", "Eid al-Fitr", 0, 2),
        ("two weeks to Diwali", "IN", "Diwali", 13, 0),
    ],
)
def test_lunar_feasts_agree_with_the_holidays_package(kind, country, name, before, after):
    errors = []
    for year in range(2001, 2033):
        calendar = holidays.country_holidays(country, years=year, language="en_US")
        feast = np.datetime64(min(calendar.get_named(name)))
        found = days_of(kind, feast - before - 5, feast + after + 5)
        errors.append(abs((found[before] - feast).astype(int)))
    assert max(errors) <= 1
    assert np.mean(errors) < 0.3


def noisy(times, factor, seed=0, noise=0.03):
    values = 100 * np.asarray(factor) * np.random.default_rng(seed).normal(1, noise, len(times))
    return pd.Series(values, times, name="y")


def found(series):
    return set(telling_days(build_dataset(series)))


DAYS = pd.date_range("2022-01-01", "2023-03-31")
MONTHS = pd.date_range("2008-01-01", periods=180, freq="MS")
WORKING = np.array([len(pd.bdate_range(one, one + pd.offsets.MonthEnd())) for one in MONTHS])


def test_planted_days_are_found_at_any_rate():
    month_end = np.where(DAYS.is_month_end, 1.5, 1) * np.where(DAYS.day == 10, 0.7, 1)
    assert found(noisy(DAYS, month_end)) == {"last day of the month", "day 10 of the month"}
    hours = pd.date_range("2022-01-01", periods=24 * 300, freq="h")
    assert found(noisy(hours, np.where(hours.day == 1, 1.3, 1))) == {"day 1 of the month"}
    assert found(noisy(MONTHS, WORKING * (1 + MONTHS.month / 9), noise=0.01)) == {"working days"}
    sundays = pd.DatetimeIndex([month + pd.offsets.Easter() for month in MONTHS[::12]])
    easter = MONTHS.isin((sundays - pd.Timedelta(days=4)).to_period("M").to_timestamp())
    assert found(noisy(MONTHS, 1 + 0.3 * easter, noise=0.01)) & {"week before Easter"}


def test_a_weekend_that_is_worked_in_lieu_is_found():
    days = pd.date_range("2021-01-01", "2023-12-31")
    calendar = holidays.country_holidays("CN")
    worked = [day.weekday() < 5 or calendar.is_working_day(day) for day in days]
    dataset = build_dataset(noisy(days, np.where(worked, 1, 0.3)), country="CN")
    assert "make-up working day" in telling_days(dataset)


def test_chance_and_a_yearly_feast_give_no_kind_of_day():
    christmas = np.where((DAYS.month == 12) & (DAYS.day == 25), 0.1, 1)
    series = [noisy(DAYS, christmas * (1 + DAYS.day_of_week), seed) for seed in range(20)]
    series += [noisy(MONTHS, MONTHS.month, seed) for seed in range(20)]
    assert not any(map(found, series))


def test_a_month_end_is_forecast_and_explained():
    factor = np.where(DAYS.is_month_end, 2, 1)
    forecaster = quick(horizon=5).fit(noisy(DAYS, factor)[:-5])
    np.testing.assert_allclose(forecaster.predict()["forecast"], 100 * factor[-5:], rtol=0.06)
    drivers = forecaster.explain().set_index(["step", "driver"])["contribution"]
    assert drivers[5, "special days"] == pytest.approx(100, rel=0.15)


def test_a_monthly_total_follows_its_working_days():
    forecaster = quick(horizon=12).fit(noisy(MONTHS, WORKING, noise=0.005)[-96:-12])
    np.testing.assert_allclose(forecaster.predict()["forecast"], 100 * WORKING[-12:], rtol=0.02)
