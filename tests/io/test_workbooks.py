import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from planted import linear
from workbooks import KINDS, Merged, Percent, Stored, rewrite, write_workbook

DAYS = pd.date_range("2024-01-01", periods=60).to_pydatetime().tolist()
ROWS = [[day, number + 0.5] for number, day in enumerate(DAYS)]
HEADER = ["Date", "Sales"]


@pytest.fixture(params=KINDS)
def workbook(request, tmp_path):
    def workbook(since_1904=False, **sheets):
        return write_workbook(tmp_path / f"book.{request.param}", sheets, since_1904)

    return workbook


def test_a_sheet_for_each_month_is_one_table(workbook):
    february = [["DATE", "Sales", "Remark"], *([*row, "ok"] for row in ROWS[31:])]
    path = workbook(January=[HEADER, *ROWS[:31]], February=february, March=[HEADER])
    table = read_table(path)
    assert table.iloc[:, :2].to_numpy().tolist() == ROWS
    assert "data.sheet chooses one" in table.attrs["notes"][0]
    assert len(read_table(path, sheet="February")) == 29
    with pytest.raises(LagwiseError, match=r"data\.sheet"):
        read_table(path, layout="long")


def test_a_sheets_title_may_hold_the_month(workbook):
    sheets = {"Jan 2024": ROWS[:31], "Feb 2024": ROWS[31:]}
    sheets = {k: [["Day", "Sales"], *([d.day, v] for d, v in own)] for k, own in sheets.items()}
    assert build_dataset(workbook(**sheets)).series[0].grid.stamps(range(60)).tolist() == DAYS


@pytest.mark.parametrize(
    "sheets",
    [
        {"Shop 1": ROWS[:30], "Shop 2": ROWS[:30]},
        {"Actual": ROWS[:30], "Budget": ROWS[30:]},
        {"Monthly": ROWS[:12], "Daily": ROWS},
    ],
    ids=["same times", "other things", "a shorter table"],
)
def test_several_sheets_that_would_do_are_asked_about(workbook, sheets):
    path = workbook(**{title: [HEADER, *rows] for title, rows in sheets.items()})
    with pytest.raises(LagwiseError, match=r"sheets '{}', '{}'.*data\.sheet".format(*sheets)):
        read_table(path)


def test_listed_sheets_are_joined(workbook):
    halves = {"1": [HEADER, *ROWS[:30]], "2": [HEADER, *ROWS[30:]]}
    path = workbook(**{f"{kind} {n}": halves[n] for kind in ("Plan", "Sold") for n in halves})
    with pytest.raises(LagwiseError, match=r"data\.sheet"):
        read_table(path)
    assert read_table(path, sheet=["Sold 1", "Sold 2"]).to_numpy().tolist() == ROWS


def test_one_table_among_other_sheets_needs_no_option(workbook):
    remarks = [["Remarks"], *([n, "Counted by hand"] for n in range(1, 50))]
    path = workbook(Sheet1=[], Sheet2=remarks, Sheet3=[HEADER, *ROWS], Sheet4=[["Tax"], [0.2], [7]])
    assert read_table(path).to_numpy().tolist() == ROWS
    path = workbook(Weather=[["Date", "Rain"], *ROWS[:40]], Shop=[HEADER, *ROWS])
    assert build_dataset(path, target="Sales").series[0].length == len(ROWS)


@pytest.mark.parametrize("first_hour", [0, 1], ids=["from 0:00", "to 24:00"])
def test_a_date_merged_over_its_hours(workbook, first_hour):
    rows = [
        [None if hour else Merged(day, 24), dt.timedelta(hours=hour + first_hour), hour + 0.5]
        for day in DAYS[:3]
        for hour in range(24)
    ]
    table = read_table(workbook(data=[["Date", "Time", "Load"], *rows]), layout="long")
    hours = pd.date_range(DAYS[0].replace(hour=first_hour), periods=72, freq="h")
    assert table["Date"].tolist() == hours.tolist()


def test_a_merged_amount_counts_once(workbook):
    rows = [HEADER, [DAYS[0], 1.5], [DAYS[1], Merged(5.5, 2)], [DAYS[2]], [DAYS[3], 2.5]]
    np.testing.assert_array_equal(read_table(workbook(data=rows))["Sales"], [1.5, 5.5, np.nan, 2.5])


@pytest.mark.parametrize(("since_1904", "first"), [(False, 45292), (True, 43830)])
def test_plain_serials_follow_the_date_system(workbook, since_1904, first):
    path = workbook(since_1904, data=[HEADER, *([first + n, 1.5] for n in range(5))])
    assert read_table(path)["Date"].tolist() == DAYS[:5]


def test_formulas_with_no_stored_value_are_named(tmp_path):
    rows = [[*HEADER, "Tax"], *([*row, f"=B{n}*0.2"] for n, row in enumerate(ROWS, start=2))]
    path = write_workbook(tmp_path / "book.xlsx", {"data": rows})
    assert "60 formulas with no stored value" in read_table(path).attrs["notes"][0]
    with pytest.raises(LagwiseError, match=r"(?s)'Tax' has no values.*formulas"):
        build_dataset(path, target="Tax")


@pytest.mark.parametrize("marked", [True, False])
def test_the_zeros_of_a_writer_that_cannot_calculate_are_no_values(tmp_path, marked):
    rows = [[*HEADER, "Tax", "Net"], *([*row, "=1/5", f"={n}"] for n, row in enumerate(ROWS[:3]))]
    path = write_workbook(tmp_path / "book.xlsx", {"data": rows})
    rewrite(path, (rb"(<f>(\d)</f>)<v ?/>", rb"\1<v>\2</v>"), (rb"<v ?/>", b"<v>0</v>"))
    table = read_table(path if marked else rewrite(path, (rb'fullCalcOnLoad="1"', b"")))
    np.testing.assert_array_equal(table["Tax"], [np.nan if marked else 0] * 3)
    assert table["Net"].tolist() == [0, 1, 2]
    assert ("3 formulas with no stored value" in " ".join(table.attrs["notes"])) == marked


def test_any_error_in_an_xlsx_cell_is_a_gap(tmp_path):
    path = write_workbook(tmp_path / "book.xlsx", {"data": [HEADER, ROWS[0], [DAYS[1], "#REF!"]]})
    table = read_table(rewrite(path, (b"#REF!", b"#SPILL!")))
    np.testing.assert_array_equal(table["Sales"], [0.5, np.nan])


def ods(tmp_path, *rows):
    return read_table(write_workbook(tmp_path / "book.ods", {"data": rows}), layout="long")


def stored(kind, value, shown="", more=""):
    name = "value" if kind == "float" else f"{kind}-value"
    return Stored(
        f'office:value-type="{kind}" office:{name}="{value}" {more}><text:p>{shown}</text:p>'
    )


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (stored("float", 0, "#N/A"), np.nan),
        (stored("float", 0, "#ДЕЛ/0!"), np.nan),
        (stored("float", 0, "Err:502"), np.nan),
        (stored("string", "", "Fehler", 'calcext:value-type="error"'), np.nan),
        (stored("float", 0, "-"), 0),
        (stored("float", 7, "###"), 7),
    ],
)
def test_an_error_in_an_ods_cell_is_a_gap(tmp_path, cell, value):
    table = ods(tmp_path, HEADER, ROWS[0], [DAYS[1], cell], ROWS[2])
    np.testing.assert_array_equal(table["Sales"], [0.5, value, 2.5])


def test_ods_dates_keep_their_offsets(tmp_path):
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin")
    table = ods(tmp_path, HEADER, *([hour, 1.5] for hour in hours.to_pydatetime()))
    assert table["Date"].tolist() == hours.tolist()


def test_ods_durations_of_every_form(tmp_path):
    durations = {
        "PT10H30M": "10:30:00",
        "-PT01H15M00S": "-01:15:00",
        "P1DT2H": "26:00:00",
        "P0Y0M0DT0H0M1.5S": "00:00:01.500000",
        "PT90M": "01:30:00",
        "P2M": "P2M",
    }
    rows = ([*row, stored("time", text)] for row, text in zip(ROWS, durations, strict=False))
    assert ods(tmp_path, [*HEADER, "Late"], *rows)["Late"].tolist() == list(durations.values())


def repeated(rows, columns, text="1"):
    cell = f'table:number-columns-repeated="{columns}"><text:p>{text}</text:p>'
    return Stored(
        f'table:number-rows-repeated="{rows}"><table:table-cell {cell}</table:table-cell>'
    )


def test_repeats_in_ods_are_spelled_out(tmp_path):
    assert ods(tmp_path, ["a", "b"], repeated(3, 2)).to_numpy().tolist() == [[1, 1]] * 3


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (repeated(100_000_001, 1), "100,000,001 rows"),
        (repeated(1_000_000, 1000), "1,000,000,000 cells"),
        (repeated(1_000_000, 1, "x" * 2000), "2,000,000,000 bytes"),
    ],
    ids=["rows", "cells", "bytes"],
)
def test_a_small_ods_that_describes_a_huge_sheet(tmp_path, row, message):
    with pytest.raises(LagwiseError, match=message):
        ods(tmp_path, row)


def test_only_filled_cells_make_an_xlsx_large(tmp_path):
    path = write_workbook(tmp_path / "book.xlsx", {"data": [HEADER, *ROWS]})
    rewrite(path, (rb'(<row r="(\d+)".*?)</row>', rb'\1<c r="XFD\2" s="1"/></row>'))
    rewrite(path, (b"</sheetData>", b'<row r="100000001"><c s="1"/></row></sheetData>'))
    assert read_table(path).to_numpy().tolist() == ROWS
    with pytest.raises(LagwiseError, match="100,000,001 rows"):
        read_table(rewrite(path, (b'<c s="1"/>', b"<c><v>1</v></c>")))


def test_a_sheet_of_contents_is_passed_over(workbook):
    listed = [["Series", "Unit", "Rows"], *([f"Town {n}", "euro", 30] for n in range(40))]
    path = workbook(Index=listed, Data=[HEADER, *ROWS[:30]])
    assert read_table(path).to_numpy().tolist() == ROWS[:30]
    with pytest.raises(LagwiseError, match=r"data\.sheet chooses another: 'Index'"):
        build_dataset(path, target="Rows")
    prices = workbook(Index=[HEADER, *ROWS[:30]], Weights=listed)
    assert read_table(prices).to_numpy().tolist() == ROWS[:30]


@pytest.fixture
def shares(workbook, saved):
    """The same percentages in a workbook and in a text file."""

    def shares(time="Date", target="Share", times=DAYS):
        values = [(when, 10 + number % 7) for number, when in enumerate(times)]
        book = workbook(data=[[time, target], *([t, Percent(v / 100)] for t, v in values)])
        return book, saved(f"{time},{target}\n" + "".join(f"{t},{v}%\n" for t, v in values))

    return shares


def first_value(dataset):
    return dataset.series[0].channels[dataset.schema.targets[0]].values[0]


def test_a_model_reads_percentages_in_its_own_unit(shares, tmp_path):
    book, text = shares()
    for trained, other, ten in ((book, text, 0.1), (text, book, 10)):
        linear().fit(read_table(trained)).save(tmp_path / "model")
        model = Forecaster.load(tmp_path / "model")
        assert first_value(conform(model.schema_, other)) == pytest.approx(ten)
        pd.testing.assert_frame_equal(model.predict(other), model.predict(trained))


def test_percentages_that_the_user_rescaled_are_not_scaled_again(shares):
    book, text = shares()
    table = read_table(book)
    table["Share"] *= 100
    dataset = conform(build_dataset(text).schema, table)
    assert first_value(dataset) == pytest.approx(10)
    assert "Check that this is the same unit" in dataset.warnings[0]


def test_a_model_of_version_1_reads_each_kind_of_file_as_it_did(shares):
    schema = Forecaster.load(Path(__file__).parents[1] / "fixtures/version1_dirrec.lagwise").schema_
    hours = pd.date_range("2024-01-01", periods=9, freq="h").to_pydatetime()
    book, text = shares(schema.time or "time", schema.targets[0], hours)
    assert (first_value(conform(schema, book)), first_value(conform(schema, text))) == (0.1, 10)


def test_a_code_that_any_joined_sheet_declares_is_missing(workbook):
    february = [["Missing value: -1"], HEADER, [DAYS[31], -1], *ROWS[32:]]
    dataset = build_dataset(workbook(January=[HEADER, *ROWS[:31]], February=february))
    assert np.flatnonzero(np.isnan(dataset.series[0].channels["Sales"].values)).tolist() == [31]


@pytest.mark.parametrize(("first", "later"), [("12%", "0.13"), ("0.12", "13%")])
def test_percent_signs_in_one_file_only_are_refused_if_the_sizes_differ(tmp_path, first, later):
    def saved(cell):
        (path := tmp_path / "t.csv").write_text(f"t,y\n1,{cell}\n2,{cell}\n3,{cell}\n")
        return path

    schema = build_dataset(saved(first), time="t").schema
    with pytest.raises(LagwiseError, match="100 times off"):
        conform(schema, saved(later))
    for trained, given in (("12%", "13"), ("12", "13%")):
        schema = build_dataset(saved(trained), time="t").schema
        assert first_value(conform(schema, saved(given))) == 13
