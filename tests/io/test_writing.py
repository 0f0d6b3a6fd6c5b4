import csv
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.core import limits
from lagwise.io.writing import csv_text, write_table


def parsed(frame, delimiter=","):
    return list(csv.reader(io.StringIO(csv_text(frame), newline=""), delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1"])
def test_formulas_stay_text(text):
    assert parsed(pd.DataFrame({text: [text]})) == [["'" + text], ["'" + text]]


def test_no_formula_starts_where_semicolons_separate():
    cells = sum(parsed(pd.DataFrame({"step": [1], "id": ["a;=1+1"]}), ";"), [])  # noqa: RUF017
    assert not any(cell.startswith("=") for cell in cells)


def test_numbers_and_ordinary_text_are_unchanged():
    numbers = [-0.1 - 0.2, 1e-300, -1e12 / 3]
    ids = ['a "b", c', -7, "x\ny"]
    rows = parsed(pd.DataFrame({"id": ids, "value": numbers, "gap": np.nan}))[1:]
    assert [row[0] for row in rows] == [str(one) for one in ids]
    assert [float(row[1]) for row in rows] == numbers
    assert [row[2] for row in rows] == [""] * 3


@pytest.mark.parametrize(
    ("rate", "zone", "second"),
    [
        ("D", None, "2024-01-02"),
        ("h", None, "2024-01-01 01:00:00"),
        ("h", "Europe/Warsaw", "2024-01-01 01:00:00+01:00"),
        ("250ms", None, "2024-01-01 00:00:00.250000"),
    ],
)
def test_stamps_are_iso_and_all_of_one_form(rate, zone, second):
    stamps = pd.date_range("2024-01-01", periods=2, freq=rate, tz=zone)
    _, [first], [written] = parsed(pd.DataFrame({"time": stamps}))
    assert written == second
    assert len(first) == len(second)


TABLE = pd.DataFrame(
    {
        "id": ["007", "north, upper", "007"],
        "time": pd.date_range("2024-01-01", periods=3, freq="h", unit="us"),
        "step": [1, 2, 3],
        "forecast": [0.1 + 0.2, np.nan, -1e20 / 3],
    }
)
READERS = {
    **dict.fromkeys(
        ["f.csv", "f.txt", "f", "f.2024-01-31", "tmp.Xq3vT9kLm2", "f.csv.gz", "f.bz2", "f.csv.xz"],
        lambda path: pd.read_csv(path, dtype=str),
    ),
    "f.tsv": lambda path: pd.read_csv(path, sep="\t", dtype=str),
    "f.XLSX": pd.read_excel,
    "f.parquet": pd.read_parquet,
    "f.json": lambda path: pd.DataFrame(json.loads(path.read_text())),
    "f.jsonl": lambda path: pd.DataFrame(map(json.loads, path.read_text().splitlines())),
}


@pytest.mark.parametrize("name", READERS)
def test_a_file_holds_what_its_extension_says(tmp_path, name):
    write_table(tmp_path / name, TABLE)
    for table in (READERS[name](tmp_path / name), read_table(tmp_path / name, id="id")):
        pd.testing.assert_frame_equal(table.astype(TABLE.dtypes), TABLE, check_exact=True)


@pytest.mark.parametrize("name", ["f.xls", "f.ods", "f.csv.zst", "f.pickle.gz"])
def test_an_unknown_extension_is_refused(tmp_path, name):
    with pytest.raises(LagwiseError, match=r"no format that lagwise writes\. Use \.csv"):
        write_table(tmp_path / name, TABLE)
    assert not list(tmp_path.iterdir())


def sheet_of(tmp_path, **columns):
    write_table(tmp_path / "f.xlsx", pd.DataFrame(columns))
    return [row[0] for row in openpyxl.load_workbook(tmp_path / "f.xlsx").active.rows]


def test_text_stays_text_in_a_workbook(tmp_path):
    cells = sheet_of(tmp_path, **{"=A2": ["=1+1", "#N/A", "1.10", " 7", 10**17 + 1, "a\x1b"]})
    texts = ["=A2", "=1+1", "#N/A", "1.10", " 7", "100000000000000001", "a_x001B_"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in texts]


def test_times_are_local_dates_in_a_workbook(tmp_path):
    days = pd.date_range("2024-03-31", periods=2, tz="Europe/Warsaw")
    _, *cells = sheet_of(tmp_path, time=days)
    assert [cell.value for cell in cells] == days.tz_localize(None).tolist()
    assert {cell.number_format for cell in cells} == {"yyyy-mm-dd"}
    assert sheet_of(tmp_path, time=[pd.Timestamp("1850-01-01")])[1].value == "1850-01-01 00:00:00"


def test_a_table_that_excel_cannot_open_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SHEET_ROWS", 3)
    with pytest.raises(LagwiseError, match="4 rows; the limit is 3"):
        write_table(tmp_path / "f.xlsx", TABLE)


def test_zones_and_mixed_ids_in_parquet_and_json(tmp_path):
    times = pd.date_range("2024-01-01", periods=2, freq="h", tz="Asia/Tokyo")
    for name in ("f.parquet", "f.json"):
        write_table(tmp_path / name, pd.DataFrame({"id": [7, "a"], "time": times}))
    table = pd.read_parquet(tmp_path / "f.parquet")
    assert (table["id"].tolist(), str(table["time"].dt.tz)) == (["7", "a"], "Asia/Tokyo")
    first = json.loads((tmp_path / "f.json").read_text())[0]
    assert first == {"id": 7, "time": "2024-01-01T00:00:00+09:00"}


def test_a_workbook_tells_the_hours_of_a_clock_change_apart(tmp_path):
    hours = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Warsaw")
    write_table(tmp_path / "f.xlsx", pd.DataFrame({"time": hours, "y": 1}))
    assert read_table(tmp_path / "f.xlsx")["time"].tolist() == hours.tolist()
