import numpy as np
import pandas as pd
import pytest

from lagwise.core.errors import LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.io.table import read_table

DAYS = pd.date_range("2024-01-05", periods=40)
HOURS = pd.date_range("2024-01-12 20:00", periods=40, freq="h")
MONTHS = pd.date_range("1998-01-01", periods=40, freq="MS")


@pytest.fixture
def saved(tmp_path):
    def saved(cells, name="date"):
        path = tmp_path / "dates.csv"
        rows = [f"{cell};{row}.5" for row, cell in enumerate(cells)]
        path.write_text("\n".join([f"{name};load", *rows]), encoding="utf-8")
        return path

    return saved


@pytest.mark.parametrize(
    ("stamps", "spelling"),
    [
        *((DAYS, spelling) for spelling in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y")),
        *((DAYS, spelling) for spelling in ("%Y/%m/%d", "%y-%m-%d", "%Y%m%d", "%Y年%m月%d日")),
        *((DAYS, spelling) for spelling in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a %d %B %Y")),
        (DAYS, "%d%b%Y"),
        *((HOURS, spelling) for spelling in ("%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M:%S", "%Y%m%d%H")),
        *((HOURS, spelling) for spelling in ("%m/%d/%Y %I:%M %p", "%a %b %d %H:%M:%S %Y")),
        *((HOURS, spelling) for spelling in ("%Y%m%dT%H%M%S", "%Y%m%d %H:%M", "%d.%m.%Y %H.%M")),
        *((MONTHS, spelling) for spelling in ("%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y%m")),
        # No day passes 12, so only the spacing tells the order.
        *((MONTHS, spelling) for spelling in ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y")),
        (pd.date_range("1950-01-01", periods=60, freq="YE"), "%d/%m/%y"),
        (pd.date_range("2023-12-04", periods=10, freq="W-MON"), "%G-W%V"),
    ],
    ids=lambda value: value if isinstance(value, str) else value.freqstr,
)
def test_spellings(saved, stamps, spelling):
    assert read_table(saved(stamps.strftime(spelling)))["date"].tolist() == stamps.tolist()


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("date", ["2024Q1", "2024-Q2", "Q3 2024"], ["2024-01", "2024-04", "2024-07"]),
        ("date", ["1 März 2024", "2 août 2024"], ["2024-03-01", "2024-08-02"]),
        ("date", ["2024-01-01 23:00", "2024-01-01 24:00"], ["2024-01-01 23:00", "2024-01-02"]),
        ("date", ["01.02.2024", "02.02.2024"], ["2024-02-01", "2024-02-02"]),
        ("span", ["13.01.2024 23:00 - 14.01.2024 00:00"], ["2024-01-13 23:00"]),
        ("Year", [1999, 2000, 2001], ["1999", "2000", "2001"]),
        ("time", [1704067200, 1704070800], ["2024-01-01", "2024-01-01 01:00"]),
        ("ts", [1704067200000, 1704067200250], ["2024-01-01", "2024-01-01 00:00:00.25"]),
        ("date", [45292, 45293], ["2024-01-01", "2024-01-02"]),
        ("time", [45292, 45292.041667, 45292.083333], [f"2024-01-01 0{h}:00" for h in range(3)]),
    ],
)
def test_other_dates(saved, name, cells, expected):
    assert read_table(saved(cells, name))[name].tolist() == [pd.Timestamp(t) for t in expected]


def test_years_before_the_reach_of_nanoseconds(saved):
    series = build_dataset(saved(range(1500, 1510), "year")).series[0]
    assert series.grid.stamps([0, 1000]).year.tolist() == [1500, 2500]


@pytest.mark.parametrize("name", ["sales", "response time"])
def test_measurements_are_not_taken_for_dates(saved, name):
    values = [1704067200, 1604067207, 1804067100, 1504067000, 1654067001]
    assert read_table(saved(values, name))[name].tolist() == values


def test_an_order_that_nothing_shows_must_be_given(saved):
    path = saved([f"0{day}/02/2024" for day in range(1, 9)])
    with pytest.raises(LagwiseError, match=r"'01/02/2024'.*data\.dayfirst=true"):
        read_table(path)
    assert read_table(path, dayfirst=True)["date"][0] == pd.Timestamp("2024-02-01")
    assert read_table(path, dayfirst=False)["date"][0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "mixes orders"),
        (["13/01/2024", "14/01/2024"], {"dayfirst": False}, "does not fit"),
        (["2024-02-27", "2024-02-28", "2024-02-30"], {}, "'2024-02-30' in data row 3"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "UTC offset"),
        (["Jan 05", "Jan 06", "Jan 07"], {}, "lack its year"),
    ],
)
def test_faulty_dates_are_named(saved, cells, options, message):
    with pytest.raises(LagwiseError, match=message):
        read_table(saved(cells), **options)


def test_dates_in_an_unknown_spelling_need_their_format(saved):
    path = saved(DAYS.strftime("day %j of %Y"))
    with pytest.raises(LagwiseError, match=r"data\.date_format"):
        build_dataset(path)
    assert build_dataset(path, time=False).series[0].length == 40
    assert read_table(path, date_format="day %j of %Y")["date"].tolist() == DAYS.tolist()


def test_mixed_offsets_keep_their_instants_and_local_clock(saved):
    stamps = pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Warsaw")
    read = read_table(saved(stamp.isoformat() for stamp in stamps))["date"]
    assert [stamp.isoformat() for stamp in read] == [stamp.isoformat() for stamp in stamps]


@pytest.mark.parametrize(
    ("names", "spelling", "time"),
    [
        ("Date;Time", "%d/%m/%Y;%H:%M", None),
        ("Date;Time", "%d/%m/%Y;%H:%M", "time"),
        ("date;hour", "%Y-%m-%d;%H", None),
        ("year;month;day;hour", "%Y;%m;%d;%H", None),
        ("year;month;day;hour", "%Y;%b;%d;%H", "year"),
    ],
)
def test_a_time_in_several_columns(saved, names, spelling, time):
    series = build_dataset(saved(HOURS.strftime(spelling), names), time=time).series[0]
    assert series.grid.stamps(range(series.length)).tolist() == HOURS.tolist()


def test_unix_time_is_converted_to_a_zone_and_not_relabelled(saved):
    dataset = build_dataset(saved([1704067200, 1704070800], "time"), timezone="Asia/Tokyo")
    assert dataset.series[0].grid.stamps([0])[0].isoformat() == "2024-01-01T09:00:00+09:00"


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_hours_that_run_through_midnight_settle_the_order_of_a_few_days(saved, spelling):
    hours = pd.date_range("2024-01-01 20:00", periods=40, freq="h")
    assert read_table(saved(hours.strftime(spelling)))["date"].tolist() == hours.tolist()


def test_a_mistyped_year_among_parts_costs_only_its_row():
    hours = pd.date_range("2024-01-01", periods=60, freq="h")
    table = pd.DataFrame({part: getattr(hours, part) for part in ("year", "month", "day", "hour")})
    table.loc[7, "year"] = 20924
    (series,) = build_dataset(table.assign(y=1.0), target="y").series
    assert np.flatnonzero(np.isnan(series.channels["y"].values)).tolist() == [7]
