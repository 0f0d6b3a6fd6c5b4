"""The `holidays` package renames holidays, and knows only some years and some regions' days."""

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.app.earlier_releases import HolidaysByName, lost_names
from lagwise.core.records import records_in
from lagwise.data import holidays as package
from lagwise.data.dataset import build_dataset
from lagwise.features import special_days as design
from planted import autoregression, linear

DAYS = pd.date_range("2019-01-02", "2024-05-18")
WHIT_MONDAYS = pd.to_datetime(
    ["2019-06-10", "2020-06-01", "2021-05-24", "2022-06-06", "2023-05-29", "2024-05-20"]
)
SALES = pd.Series(100 - 40 * DAYS.isin(WHIT_MONDAYS) + autoregression({1: 0.0}, len(DAYS)), DAYS)
WHIT_DAYS = set((WHIT_MONDAYS - pd.Timestamp(0)).days)


@pytest.fixture
def install(monkeypatch):
    """Stands in for a version of the package, given what it makes of Whit Monday in a year."""
    real = package._of_year

    def forget():
        design._days.cache_clear()
        lost_names.cache_clear()

    def installed(whit_monday):
        def of_year(country, year):
            found = real(country, year)
            names = {name for day, name in real("DE", 2024) if day in WHIT_DAYS}
            others = [(day, name) for day, name in found if name not in names]
            return others + [
                new for day, name in found if name in names for new in whit_monday(day, year)
            ]

        monkeypatch.setattr(package, "_of_year", of_year)
        forget()

    yield installed
    forget()


@pytest.fixture(params=["dates"])
def saved(request, install, tmp_path):
    install(lambda day, year: [(day, "Whit Monday")])
    forecaster = linear(lags="auto").fit(SALES, country="DE")
    for section in (
        records_in(forecaster.fitted_, design.Holidays) if request.param == "names" else ()
    ):
        object.__setattr__(section, "__class__", HolidaysByName)
    forecaster.save(tmp_path / "model")
    return tmp_path / "model"


def assert_knows_whit_monday(path):
    np.testing.assert_allclose(Forecaster.load(path).predict()["forecast"], [100, 60, 100], atol=2)


@pytest.mark.parametrize(
    "version",
    [
        lambda day, year: [(day, "Pentecost Monday")],
        lambda day, year: [(day, "Whit Monday" if year < 2023 else "Pentecost Monday")],
        lambda day, year: [(day + (year == 2020), "Pentecost Monday")],
        lambda day, year: [(day, "Pentecost Monday"), (day - 1, "Whit Monday")],
    ],
    ids=["renamed", "renamed from one year on", "one date corrected", "name given to another"],
)
def test_a_holiday_is_recognised_by_its_dates(saved, install, version, caplog):
    install(version)
    assert_knows_whit_monday(saved)
    assert not caplog.messages


@pytest.mark.parametrize("saved", ["names"], indirect=True)
def test_without_dates_the_one_new_name_takes_the_place_of_the_one_lost(saved, install, caplog):
    assert_knows_whit_monday(saved)
    assert not caplog.messages
    install(lambda day, year: [(day, "Pentecost Monday")])
    assert_knows_whit_monday(saved)
    assert "it is taken to be 'Pentecost Monday'" in caplog.text


@pytest.mark.parametrize("saved", ["dates", "names"], indirect=True)
def test_a_holiday_that_cannot_be_found_again_is_warned_of(saved, install, caplog):
    install(lambda day, year: [(day + 30, "One Day"), (day + 40, "Another Day")])
    forecaster = Forecaster.load(saved)
    forecaster.predict()
    (warning,) = caplog.messages
    assert "'Whit Monday' as it was in training, so its forecast may be off" in warning
    assert warning in forecaster.evaluate(SALES, stride=100).warnings


def test_years_without_holidays_are_named_at_the_fit_and_at_the_forecast(monkeypatch, caplog):
    real = package._of_year
    known = (2021, 2023)
    monkeypatch.setattr(package, "_of_year", lambda code, year: real(code, year) * (year in known))
    monkeypatch.setattr(design, "_days", design._days.__wrapped__)
    forecaster = linear().fit(SALES[:"2023-12-30"], country="PL")
    assert "no holidays of PL for '2019', '2020', '2022'," in caplog.text
    assert "known inputs" not in " ".join(forecaster.notes_)
    caplog.clear()
    forecaster.predict(origin="2023-12-28")
    assert not caplog.messages
    forecaster.predict()
    assert "no holidays of PL for '2024'," in caplog.text


def test_a_bare_code_has_the_days_that_most_regions_keep():
    def days(country):
        return {day for day, _ in package.holidays_in(country, range(2021, 2025))}

    def has(country, day):
        return np.datetime64(day).astype(int) in days(country)

    assert days("GB") == days("GB-ENG")
    assert has("CH", "2023-04-07")
    assert has("CA", "2023-10-09")
    assert not has("GB-SCT", "2023-04-10")
    assert not has("DE", "2023-10-31")
    assert not build_dataset(SALES, country="GB").warnings


def test_years_that_the_package_does_not_cover_are_refused():
    sales = SALES[-900:].set_axis(pd.date_range("2007-06-01", periods=900))
    with pytest.raises(LagwiseError, match=r"ES only from 2008.*data\.ignore=\[\[2007,2007\]\]"):
        linear().fit(sales, country="ES")
    forecaster = linear().fit(sales, country="ES", ignore=[[2007, 2007]])
    assert "no holidays" not in str(forecaster.warnings_)
    with pytest.raises(LagwiseError, match=r"to 2100\. Fit with"):
        forecaster.predict(sales.set_axis(pd.date_range(end="2100-12-31", periods=900)))
