"""One long table, saved in each layout, must give the same series."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lagwise import LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from lagwise.data.new_rows import with_future
from workbooks import KINDS, write_workbook

MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS").strftime("%b").tolist()


def long_table(start, frequency, steps, shops, seed=0):
    """Positive values, with a few gaps inside each series."""
    random = np.random.default_rng(seed)
    values = random.integers(100, 10**5, (shops, steps)) / 100
    values[:, 1:-1][random.random((shops, steps - 2)) < 0.03] = np.nan
    times = pd.date_range(start, periods=steps, freq=frequency)
    index = pd.MultiIndex.from_product([list("abc")[:shops], times], names=["unique_id", "time"])
    return pd.DataFrame({"value": values.ravel()}, index).reset_index()


def spread(long, rows, columns):
    """The values in a row for each shop and each of `rows`, and a column for each of `columns`."""
    long = long.assign(**rows, label=columns)
    wide = long.pivot(index=["unique_id", *rows], columns="label", values="value")
    return wide[long["label"].unique()].reset_index()


def in_parts(long, **parts):
    return long.drop(columns="time").assign(**parts)


def stacked(long):
    def means(form):
        periods = long["time"].dt.to_period(form[0]).dt.strftime(form[1])
        return long.assign(time=periods).groupby(["unique_id", "time"], sort=False).mean()

    forms = (("Y", "%Y"), ("Q", "%Y Q%q"), ("M", "%Y %b"))
    return pd.concat(map(means, forms)).reset_index()


# Each layout's rate, and how it rearranges a long table whose `time.dt` is `t`.
LAYOUTS = {
    "dates across": ("D", lambda long, t: spread(long, {}, t.strftime("%d.%m.%Y"))),
    "years across": ("YS", lambda long, t: spread(long, {}, t.strftime("%Y"))),
    "months across": ("MS", lambda long, t: spread(long, {"Year": t.year}, t.strftime("%b"))),
    "quarters across": (
        "QS",
        lambda long, t: spread(long, {"Year": t.year}, "Q" + t.quarter.astype(str)),
    ),
    "times across": ("2h", lambda long, t: spread(long, {"Day": t.date}, t.strftime("%H:%M"))),
    "hours across": ("h", lambda long, t: spread(long, {"Day": t.date}, t.hour + 1)),
    "stacked periods": ("MS", lambda long, t: stacked(long)),
    "dates once": (
        "4h",
        lambda long, t: in_parts(long, date=t.date.where(t.hour == 0), time=t.strftime("%H:%M")),
    ),
    "yyyy and mm": ("MS", lambda long, t: in_parts(long, yyyy=t.year, mm=t.month)),
    "day of the year": ("D", lambda long, t: in_parts(long, YEAR=t.year, DOY=t.day_of_year)),
    "long": ("D", lambda long, t: long),
}
GUESSED = [name for name in LAYOUTS if name not in ("yyyy and mm", "day of the year", "long")]


def laid_out(layout, long):
    return LAYOUTS[layout][1](long, long["time"].dt)


def in_form(table, form, folder):
    path = Path(folder, f"table.{form}")
    if form in KINDS:
        cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
        rows = [[c if isinstance(c, int | float | None) else str(c) for c in row] for row in cells]
        return write_workbook(path, {"data": [list(table), *rows]})
    if form == "csv":
        table.to_csv(path, index=False)
    elif form == "semicolons":
        table.to_csv(path, index=False, sep=";", decimal=",")
    elif form == "parquet":
        table.rename(columns=str).to_parquet(path)
    elif form != "frame":
        lines = form == "jsonl" and len(table) > 1
        table.to_json(path, orient="records", lines=lines, date_format="iso")
    return table if form == "frame" else path


def contents(dataset):
    target = dataset.schema.targets[0]
    return dataset.schema.frequency, [
        (
            series.id,
            series.grid.show(0),
            np.nan_to_num(series.channels[target].values).round(6).tolist(),
        )
        for series in dataset.series
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=6, phases=[Phase.generate])
@given(
    year=st.integers(1950, 2030),
    steps=st.integers(26, 60),
    shops=st.integers(1, 3),
    seed=st.integers(0, 1000),
    form=st.sampled_from(["csv", "semicolons", "json", "jsonl", "parquet", "frame", *KINDS]),
)
def test_each_layout_gives_the_series_of_the_long_table(layout, year, steps, shops, seed, form):
    long = long_table(f"{year}-01-01", LAYOUTS[layout][0], steps, shops, seed)
    with tempfile.TemporaryDirectory() as folder:
        dataset = build_dataset(in_form(laid_out(layout, long), form, folder))
    assert contents(dataset) == contents(build_dataset(long))


@pytest.mark.parametrize("layout", GUESSED)
def test_a_guess_is_named_and_can_be_turned_off(layout, saved):
    table = laid_out(layout, long_table("2001-01-01", LAYOUTS[layout][0], 48, 2))
    path = saved(table)
    assert "data.layout=long turns this off" in " ".join(read_table(path).attrs["notes"])
    if layout == "stacked periods":
        with pytest.raises(LagwiseError, match="'2001' in data row 1, which is not a date"):
            read_table(path, layout="long")
        return
    plain = read_table(path, layout="long")
    assert (len(plain), *plain.isna().sum()[:3]) == (len(table), *table.isna().sum()[:3])
    assert "data.layout" not in " ".join(plain.attrs["notes"])


def test_a_column_for_each_series_needs_its_option(saved):
    long = long_table("2024-01-01", "D", 20, 3)
    wide = long.pivot(index="time", columns="unique_id", values="value")
    with pytest.raises(LagwiseError, match=r"Choose what to forecast.*data\.layout=wide"):
        build_dataset(wide)
    for table in (wide, saved(wide.reset_index())):
        dataset = build_dataset(table, reading={"layout": "wide"})
        assert contents(dataset) == contents(build_dataset(long))
        assert contents(conform(dataset.schema, table)) == contents(dataset)


def test_the_known_columns_of_a_wide_table_are_no_series():
    days = pd.date_range("2024-01-01", periods=8)
    table = pd.DataFrame({"time": days, "a": 1.0, "b": 2.0, "heat": np.arange(8.0)})
    reading = {"layout": "wide"}
    dataset = build_dataset(table[:6], known="heat", reading=reading)
    dataset = with_future(dataset, table[["time", "heat"]], reading=reading)
    heat = {series.id: series.channels["heat"].values.tolist() for series in dataset.series}
    assert heat == dict.fromkeys("ab", table["heat"].tolist())


def test_a_named_target_keeps_the_table_as_it_stands(saved):
    table = laid_out("months across", long_table("2001-01-01", "MS", 60, 1))
    dataset = build_dataset(saved(table), target="Jan")
    assert (dataset.schema.frequency.label, dataset.series[0].length) == ("yearly", 5)


def test_a_financial_year_runs_into_the_next(saved):
    header = ",".join(["Year", *MONTHS[6:], *MONTHS[:6]])
    values = ",".join(map(str, range(1, 13)))
    series = build_dataset(saved(f"{header}\n2021/22,{values}\n2022/23,{values}\n")).series[0]
    assert (series.grid.show(0), series.grid.show(23)) == ("2021-07-01", "2023-06-01")
    with pytest.raises(LagwiseError, match="which calendar year"):
        build_dataset(saved(f"{header}\n2021,{values}\n2022,{values}\n"))


@pytest.mark.parametrize("year", ["{}", "{}.0"])
def test_year_and_month_with_no_header(saved, year):
    months = pd.date_range("1990-03-01", periods=30, freq="MS")
    text = "".join(f"{year.format(m.year)};{m.month};{n}.5\n" for n, m in enumerate(months))
    dataset = build_dataset(saved(text))
    assert dataset.series[0].grid.stamps(range(30)).tolist() == months.tolist()
    assert "data.layout=long" in " ".join(dataset.notes)


def test_a_row_of_years_is_data_if_a_numbered_column_is_asked_for(saved):
    dataset = build_dataset(saved("2001,2002,2003\n2002,1990,2003\n"), target="column 2")
    assert dataset.series[0].channels["column 2"].values.tolist() == [2002, 1990]


BODY = "2024-01-01,1.5,7\n2024-01-02,2.5,8\n2024-01-03,3.5,9\n2024-01-04,4.5,6\n"


@pytest.mark.parametrize(
    ("above", "note"),
    [
        ("date,load,wind\nstring,float,int\nyyyy-MM-dd,[kW],[m/s]\n", "Skipped 2 rows"),
        ("Export\n,load,wind\n,Counter,Analog\nyyyy-MM-dd,kWh,m/s\n", "Skipped 3 rows"),
        ("date,load\n", "one name short"),
        ("date,load,wind\n10:52,9.5,1\n", "'10:52' in place of a date"),
        ("date,load,wind\n10:52 Uhr,9.5,1\n", "'10:52 Uhr' in place of a date"),
        ("date,load,wind\n10:52 МСК,9.5,1\n", "'10:52 МСК' in place of a date"),
    ],
)
def test_what_lies_above_the_first_row(saved, above, note):
    table = read_table(saved(above + BODY))
    assert table["load"].tolist() == [1.5, 2.5, 3.5, 4.5]
    assert note in " ".join(table.attrs["notes"])


def test_the_row_that_names_the_target_is_the_header(saved):
    path = saved("date,load,wind\nwhen,how much,how fast\n" + BODY)
    assert build_dataset(path, target="load").series[0].length == 4
    assert list(read_table(path, header=1)) == ["date", "load", "wind"]


def test_records_are_found_within_json(saved):
    rows = [{"day": f"2024-01-0{n}", "reading": {"kW": n / 2}} for n in (1, 2, 3)]
    table = read_table(saved(json.dumps({"units": ["kW"], "result": {"rows": rows}}, indent=1)))
    assert table["reading.kW"].tolist() == [0.5, 1, 1.5]
    with pytest.raises(LagwiseError, match="several tables: 'north', 'south'"):
        read_table(saved(json.dumps({"north": rows, "south": rows})))


def shops_across():
    long = long_table("2024-01-01", "D", 20, 3)
    return long.pivot(index="time", columns="unique_id", values="value").fillna(1)


def ids(dataset):
    return [series.id for series in dataset.series]


@pytest.mark.parametrize("form", ["frame", "csv", "semicolons"])
@pytest.mark.parametrize("name", ["Total (EUR)", "Country"])
def test_a_total_column_is_no_series(tmp_path, name, form):
    wide = shops_across()
    wide.insert(0, name, wide.sum(axis=1).round(1))
    wide = wide.reset_index()
    dataset = build_dataset(in_form(wide, form, tmp_path), reading={"layout": "wide"})
    assert ids(dataset) == ids(conform(dataset.schema, wide[-1:])) == ["a", "b", "c"]


def test_subtotals_are_no_series_but_a_name_alone_makes_no_total():
    a, b, c = (column for _, column in shops_across().items())
    columns = {"a": a, "b": b, "Total west": a + b, "c": c, "Total": a + b + c, "Total SE": 2 * a}
    dataset = build_dataset(pd.DataFrame(columns), reading={"layout": "wide"})
    assert set(ids(dataset)) == {"a", "b", "c", "Total SE"}


def test_a_later_table_keeps_the_series_that_the_model_has():
    wide = shops_across()
    schema = build_dataset(wide, reading={"layout": "wide"}).schema
    assert ids(conform(schema, wide.assign(c=wide["a"] + wide["b"]))) == ["a", "b", "c"]
