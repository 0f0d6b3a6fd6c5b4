"""The habits of statistical offices, grid operators and forecasting archives."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")


def contents(dataset):
    """Each series' times and values."""
    target = dataset.schema.targets[0]
    return {
        series.id: (
            [series.grid.show(n) for n in range(series.length)],
            series.channels[target].values.tolist(),
        )
        for series in dataset.series
    }


def counting(times):
    return [str(time).removesuffix(" 00:00:00") for time in times], list(range(len(times)))


@pytest.mark.parametrize("spelling", ["{}", "W{:02}"])
@pytest.mark.parametrize("first", ["2014-11-03", "2015-11-02", "2020-11-02", "2024-11-04"])
def test_a_year_and_its_iso_week(saved, first, spelling):
    mondays = pd.date_range(first, periods=20, freq="7D")
    weeks = mondays.isocalendar().assign(y=range(20))[["year", "week", "y"]]
    table = weeks.assign(week=[spelling.format(week) for week in weeks["week"]])
    assert contents(build_dataset(saved(table))) == {None: counting(mondays)}


@pytest.mark.parametrize(
    ("year", "last_week", "sunday"), [(2014, 53, "2014-12-21"), (2015, 52, "2015-12-20")]
)
def test_weeks_that_start_on_sunday_are_known_by_their_week_53(year, last_week, sunday):
    weeks = [last_week - 1, last_week, 1, 2, 3]
    table = pd.DataFrame({"YEAR": [year] * 2 + [year + 1] * 3, "WEEK": weeks, "y": range(5)})
    sundays = pd.date_range(sunday, periods=5, freq="7D")
    assert contents(build_dataset(table)) == {None: counting(sundays)}


def test_a_week_that_is_a_value_or_an_id_is_no_part_of_the_time():
    table = pd.DataFrame({"year": range(2000, 2008), "week": [5, 9, 2, 7] * 2, "y": 1.0})
    assert build_dataset(table, target="y").schema.frequency.label == "yearly"
    weeks = pd.concat(table.assign(week=week) for week in (1, 2, 3))
    assert build_dataset(weeks, id="week").schema.frequency.label == "yearly"


@pytest.mark.parametrize(("letter", "periods"), [("M", 12), ("Q", 4), ("S", 2)])
def test_the_period_after_a_years_last_is_its_mean(saved, letter, periods):
    text = "year\tperiod\tvalue\n"
    for year in range(3):
        values = [*range(year * periods, (year + 1) * periods), 500]
        text += "".join(f"{2020 + year}.0\t{letter}{n:02}\t{v}\n" for n, v in enumerate(values, 1))
    expected = {
        None: counting(pd.date_range("2020", periods=3 * periods, freq=f"{12 // periods}MS"))
    }
    dataset = build_dataset(saved(text), target="value")
    assert contents(dataset) == expected
    assert "3 rows of years" in " ".join(dataset.notes)
    frame = pd.read_csv(saved(text), sep="\t")
    assert contents(conform(dataset.schema, frame)) == expected


def test_a_13th_month_within_the_date(saved):
    text = "".join(f"2020M{n + 1:02},{n}\n" for n in range(13))
    assert contents(build_dataset(saved("time,y\n" + text))) == {None: counting(MONTHS[:12])}


def test_machines_are_no_months():
    table = pd.DataFrame({"year": np.repeat([2020, 2021, 2022], 2), "machine": ["M01", "M02"] * 3})
    with pytest.raises(LagwiseError, match=r"data\.id=machine"):
        build_dataset(table.assign(y=range(6)))


@pytest.mark.parametrize("day", ["2022-03-12", "2022-11-05"])
def test_hours_that_are_stamped_with_their_end(saved, day):
    starts = pd.date_range(day, periods=72, freq="h", tz="America/Chicago")
    rows = (
        f"{start:%m/%d/%Y} {start.hour + 1:02}:00{' DST' * start.fold},{n}\n"
        for n, start in enumerate(starts.to_pydatetime())
    )
    path = saved("Hour Ending,load\n" + "".join(rows))
    exact = build_dataset(path, timezone="America/Chicago")
    assert contents(exact) == {None: counting(starts + dt.timedelta(hours=1))}
    assert (25.5 in contents(build_dataset(path))[None][1]) == (day == "2022-11-05")


@pytest.mark.parametrize("zone", [" %Z%z", " %Z %z", " %z %Z", " GMT%z (%Z)", "%z[Europe/Paris]"])
def test_a_zones_name_beside_its_offset(saved, zone):
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Paris")
    table = pd.DataFrame({"date": hours.strftime(f"%Y-%m-%d %H:%M:%S{zone}"), "y": 1})
    assert read_table(saved(table))["date"].tolist() == hours.tolist()


def rows(times, start=0):
    return "".join(f"{time},{n},7\n" for n, time in enumerate(times, start))


COMPACT, DAYS = MONTHS.strftime("%Y%m"), MONTHS.strftime("%Y-%m-%d")


@pytest.mark.parametrize(
    "text",
    [
        f",a,b\n{rows(COMPACT)},,\nBy year,,\n,a,b\n{rows([2020, 2021], 50)}",
        f"date,a,b\n{rows(DAYS)}\nAdjusted\ndate,a,b\n{rows(DAYS, 50)}",
        f"date,a,b\n{rows(DAYS)}\nYear,sum,mean\n{rows(range(1900, 2020), 50)}",
        f"date,a,b\n{rows(DAYS)}\nBy shop\nshop,sum,mean,sd\nnorth,1,2,3\nsouth,4,5,6\n",
    ],
    ids=["years", "the same times", "other names and more rows", "no times"],
)
def test_a_second_table_is_left_out(saved, text):
    dataset = build_dataset(saved(text), target="a")
    assert contents(dataset) == {None: counting(MONTHS)}
    assert "Left out a second table" in dataset.notes[0]


@pytest.mark.parametrize("between", ["Page 2\ndate,a,b\n", "ERROR,no signal,retry\n"])
def test_rows_that_continue_the_table_are_never_left_out(saved, between):
    with pytest.raises(LagwiseError, match="in data row 13, which is not a date"):
        read_table(saved(f"date,a,b\n{rows(DAYS[:12])}{between}{rows(DAYS[12:], 12)}"))


def test_nor_are_those_of_a_page_whose_first_column_is_only_the_year(saved):
    page = "Page\nyear,a,b\n" + rows([2020] * 6)
    assert read_table(saved(page * 2))["a"].count() == 12


def test_a_titled_table_for_each_shop_is_one_table(saved):
    text = "".join(
        f"Shop {shop}\nshop,date,y\n" + "".join(f"{shop},{day},{n}\n" for n, day in enumerate(DAYS))
        for shop in "ab"
    )
    assert contents(build_dataset(saved(text), id="shop")) == dict.fromkeys("ab", counting(MONTHS))


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(("series", "footnotes"), [(1, 2), (3, 3), (3, 40)])
def test_a_title_and_numbered_footnotes_around_months_across(saved, series, footnotes, separator):
    lines = [
        *(["Sales, monthly 1"], ["Table: 20-10"], ["Released: 2022-02-01"], [""]),
        ["Goods", *MONTHS.strftime("%B %Y")],
        ["", "Dollars"],
        *([f"kind {n}", *range(24)] for n in range(series)),
        *([], ["Symbol legend:"], ["E", "use with caution"], [], ["Footnotes:"]),
        *([n + 1, "Revised in 2021, " + "and again " * (n % 3)] for n in range(footnotes)),
        ["How to cite: an office. Table 20-10"],
    ]
    text = "".join(separator.join(f'"{cell}"' for cell in line) + "\n" for line in lines)
    expected = {f"kind {n}": counting(MONTHS) for n in range(series)}
    assert contents(build_dataset(saved(text), id="Goods")) == expected


@pytest.mark.parametrize("types", ["20d,14n,10s", "<date>,<dbl>,<int>", "DATE,DECIMAL(9),TEXT"])
def test_a_row_of_types_is_not_the_header(saved, types):
    assert list(read_table(saved(f"day,a,b\n{types}\n{rows(DAYS)}"))) == ["day", "a", "b"]


@pytest.mark.parametrize("header", ["V1,V2,V3,V4,V5,V6", "id,d_1,d_2,d_3,d_4,d_5"])
def test_a_series_in_each_row(saved, header):
    path, name = saved(f"{header}\nH1,0,1,2,3,4\nH2,0,1,2,,\n"), header[:2]
    with pytest.raises(LagwiseError, match=rf"each row is a series.*data\.id={name}\."):
        build_dataset(path)
    dataset = build_dataset(path, id=name)
    assert contents(dataset) == {"H1": counting(range(5)), "H2": counting(range(3))}
    assert contents(conform(dataset.schema, pd.read_csv(path).assign(note="a"))) == contents(
        dataset
    )
    assert len(read_table(path, id=name)) == 8
    assert build_dataset(path, target=header.split(",")[1]).series[0].length == 2


def tsf(frequency, *lines, start="@attribute start_timestamp date\n"):
    head = f"# Made up\n@relation r\n@attribute series_name string\n{start}@frequency {frequency}\n"
    return head + "@missing true\n@data\n" + "\n".join(lines)


@pytest.mark.parametrize(
    ("frequency", "first", "rate"),
    [
        ("half_hourly", "2020-01-01 23:00", "30min"),
        ("10_minutes", "2020-01-01", "10min"),
        ("weekly", "2020-01-06", "7D"),
        ("monthly", "2019-12-31", "ME"),
        ("yearly", "1750-01-01", "YS"),
    ],
)
def test_tsf(saved, frequency, first, rate):
    times = pd.date_range(first, periods=6, freq=rate)
    starts = times.strftime("%Y-%m-%d %H-%M-%S")
    path = saved(tsf(frequency, f"T1:{starts[0]}:0,1,2,3,4,5", f"T2:{starts[1]}:0,1,2,3,?"))
    for id in (None, "series_name"):
        expected = {"T1": counting(times), "T2": counting(times[1:5])}
        assert contents(build_dataset(path, id=id)) == expected


def test_tsf_with_no_dates_or_with_faults(saved):
    dataset = build_dataset(saved(tsf("monthly", "a:0,1,2", "b:0,1", start="")))
    assert contents(dataset) == {"a": counting(range(3)), "b": counting(range(2))}
    with pytest.raises(LagwiseError, match="Series 'b' should have one colon after each"):
        read_table(saved(tsf("daily", "a:2020-01-01 00-00-00:1,2", "b:1,2")))
    with pytest.raises(LagwiseError, match="@frequency 'often'"):
        read_table(saved(tsf("often", "a:2020-01-01 00-00-00:1,2")))


@pytest.mark.parametrize("series", [1, 12])
def test_footnotes_with_stray_quotes_and_units_between_the_rows(saved, series):
    values = ",".join(map(str, range(24)))
    lines = [
        *('"Sales, monthly 1"', '""', ",".join(["Goods", *MONTHS.strftime("%B %Y")])),
        *(
            line
            for n in range(series)
            for line in (f',"Unit {"abc"[n % 3]}"', f"kind {n},{values}")
        ),
        *("", "Footnotes:", '1,"See <a href="page">this</a>, or ask, since 2021, at 12."'),
        *('2,"2016 is revised,\nand so is 2017."', "3,Rounded.", "", '"How to cite: an office"'),
    ]
    expected = {f"kind {n}": counting(MONTHS) for n in range(series)}
    assert contents(build_dataset(saved("\n".join(lines)), id="Goods")) == expected


def test_records_of_several_types_are_no_table(saved):
    days = "".join(f"30,202401{day:02},1.5,2.5,3.5,4.5\n" for day in range(1, 10))
    with pytest.raises(LagwiseError, match="records of the types '10', '20', '30'"):
        build_dataset(saved(f"10,head\n20,in,kWh\n{days}20,out,kWh\n{days}"), target="column 3")


HOURS = pd.date_range("2023-12-20", periods=24 * 20, freq="h")
SPELLED = {
    "clock": {"V": "%Y", "K": "%m", "P": "%d", "Klo": "%H:%M"},
    "hour": {"V": "%Y", "K": "%B", "P": "%d", "T": "%H"},
    "day of year": {"V": "%Y", "DayOfYear": "%j", "T": "%H"},
    "date": {"Pvm": "%d.%m.%Y", "T": "%H"},
    "date and clock": {"Pvm": "%Y-%m-%d", "Klo": "%H:%M"},
    "month and day": {"Kk": "%Y-%m", "P": "%d", "T": "%H"},
}


def in_parts(spelled):
    parts = {name: HOURS.strftime(form) for name, form in spelled.items()}
    return pd.DataFrame(parts).assign(y=range(len(HOURS)))


@pytest.mark.parametrize("spelled", SPELLED.values(), ids=SPELLED)
def test_the_parts_of_the_time_may_be_listed(saved, spelled):
    table = in_parts(spelled)
    path = saved(table.iloc[:, ::-1])
    for given in (table, path, read_table(path)):
        dataset = build_dataset(given, time=[*spelled])
        assert contents(dataset) == {None: counting(HOURS)}
        assert contents(conform(dataset.schema, given)) == contents(dataset)


def test_listed_parts_that_are_no_calendar_are_refused():
    with pytest.raises(LagwiseError, match="do not count like"):
        build_dataset(in_parts(SPELLED["hour"]), time=["V", "P", "K"])
    quarters = pd.DataFrame({"V": np.repeat([2020, 2021, 2022], 4), "N": [1, 2, 3, 4] * 3, "y": 1})
    with pytest.raises(LagwiseError, match="needs the name quarter"):
        build_dataset(quarters, time=["V", "N"])
    named = quarters.rename(columns={"N": "FiscalQuarter"})
    assert build_dataset(named, time=["V", "FiscalQuarter"]).schema.frequency.label == "quarterly"


def test_columns_that_count_like_a_calendar_are_asked_about():
    table = in_parts(SPELLED["hour"])
    booked = HOURS - pd.to_timedelta(np.random.default_rng(0).integers(0, 60, len(HOURS)), "D")
    for given in (table, table.iloc[:, ::-1], table.assign(booked=booked)):
        with pytest.raises(LagwiseError, match=r"data\.time=\[V,K,P\]"):
            build_dataset(given, target="y")
    in_order = build_dataset(table, target="y", time=False)
    assert conform(in_order.schema, table).series[0].length == len(HOURS)


def test_parts_that_repeat_the_date_are_not_asked_about():
    table = in_parts(SPELLED["hour"]).assign(when=HOURS).sample(frac=1, random_state=0)
    assert contents(build_dataset(table, target="y")) == {None: counting(HOURS)}


def test_a_year_beside_the_code_for_a_whole_year(saved):
    text = "year,period,value\n" + "".join(f"{2020 + n},A01,{n}\n" for n in range(4))
    years = pd.date_range("2020", periods=4, freq="YS")
    assert contents(build_dataset(saved(text), target="value")) == {None: counting(years)}


@pytest.mark.parametrize("first", ["1999-12-31 23:59:59.999999", "2099-01-01 00:00:00.000001"])
def test_unix_nanoseconds_keep_every_microsecond(saved, first):
    times = pd.date_range(first, periods=200, freq="1001us", unit="ns")
    table = pd.DataFrame({"timestamp": times.asi8, "y": 1})
    assert read_table(saved(table))["timestamp"].tolist() == times.tolist()


def test_a_part_of_the_time_may_have_two_kinds_of_empty_cell():
    days = pd.date_range("2020-01-01", periods=50, freq="MS")
    months = pd.Series([*days.month_name()[:48], None, np.nan], dtype=object)
    table = pd.DataFrame({"year": days.year, "month": months, "sales": np.arange(50.0)})
    (series,) = build_dataset(table, target="sales", time=["year", "month"]).series
    assert series.values("sales").tolist() == list(range(48))
