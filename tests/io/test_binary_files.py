import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.io.table import read_table

HOURS = pd.date_range("2024-01-01", periods=4, freq="h")
LOADS = [1.234, 2.345, 987, 4.567]
ROWS = [["time", "load"], *map(list, zip(HOURS.to_pydatetime(), LOADS, strict=True))]


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"notes": [["Read me"], ["Version", 2]], "data": ROWS},
        {"data": [["Report"], [], *([None, *row] for row in ROWS), [None, "Total", 995.146]]},
        {"data": [ROWS[0], *([f"{time:%d.%m.%Y %H:%M}", load] for time, load in ROWS[1:])]},
        {"data": [*ROWS[:2], [ROWS[2][0], "2,3450"], *ROWS[3:]]},
        {"data": [*ROWS[:4], [ROWS[4][0] - dt.timedelta(milliseconds=2), LOADS[3]]]},
    ],
    ids=["plain", "notes first", "offset", "dates as text", "a number as text", "drifted time"],
)
def test_workbooks(workbook, sheets):
    assert read_table(workbook(**sheets)).to_dict("list") == {"time": HOURS.tolist(), "load": LOADS}


def test_choosing_a_sheet(workbook):
    path = workbook(north=ROWS, south=[["load"], [1], [None], [3]])
    for sheet in ("South", 2):
        np.testing.assert_array_equal(read_table(path, sheet=sheet)["load"], [1, np.nan, 3])
    with pytest.raises(LagwiseError, match="Did you mean 'south'"):
        read_table(path, sheet="soth")


def test_parquet_keeps_its_index_and_zone(tmp_path):
    frame = pd.DataFrame({"load": LOADS}, index=HOURS.tz_localize("Asia/Tokyo"))
    frame.to_parquet(tmp_path / "load.parquet")
    assert read_table(tmp_path / "load.parquet")["time"].tolist() == frame.index.tolist()


def test_int96_times_go_past_2262(tmp_path):
    years = [dt.datetime(year, 1, 1) for year in (1500, 2262, 2263)]
    pq.write_table(pa.table({"time": years}), tmp_path / "t", use_deprecated_int96_timestamps=True)
    assert read_table(tmp_path / "t")["time"].tolist() == years


DELTAS = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}


def test_ids_that_are_stored_as_deltas(tmp_path):
    pq.write_table(
        pa.table({"unique_id": list("aabb"), "y": list("1234")}), tmp_path / "t", **DELTAS
    )
    assert [series.id for series in build_dataset(tmp_path / "t").series] == ["a", "b"]


@pytest.mark.parametrize(
    ("value", "rows", "options"),
    [
        ("x" * 1000, 2000, {}),
        ("x" * 1000, 2000, DELTAS),
        (["x" * 1000], 2000, {}),
        (0.5, 200_000, {}),
    ],
    ids=["dictionary", "deltas", "nested", "numbers"],
)
def test_parquet_that_expands_past_the_limit(tmp_path, monkeypatch, value, rows, options):
    pq.write_table(pa.table({"y": pa.repeat(value, rows)}), tmp_path / "t", **options)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1_000_000)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 100)
    with pytest.raises(LagwiseError, match="expands to over the limit of 1,000,000 bytes"):
        read_table(tmp_path / "t")
    monkeypatch.setattr(limits, "MAX_EXPANSION", 10_000)
    assert len(read_table(tmp_path / "t")) == rows


def test_parquet_with_a_damaged_description_for_pandas(tmp_path):
    pq.write_table(pa.table({"y": LOADS}, metadata={"pandas": "{"}), tmp_path / "t")
    with pytest.raises(LagwiseError, match="cannot be read"):
        read_table(tmp_path / "t")


def test_damaged_files(workbook, tmp_path):
    pd.DataFrame({"load": LOADS}).to_parquet(tmp_path / "load.parquet")
    for path in (workbook(data=ROWS), tmp_path / "load.parquet"):
        path.write_bytes(path.read_bytes()[:-50])
        with pytest.raises(LagwiseError, match=path.name):
            read_table(path)


@pytest.mark.parametrize("zone_is_noted", [True, False])
def test_int96_times_are_in_utc(tmp_path, zone_is_noted):
    hours = HOURS.tz_localize("Asia/Tokyo")
    options = {"use_deprecated_int96_timestamps": True, "store_schema": zone_is_noted}
    pq.write_table(pa.table({"time": hours}), tmp_path / "t", **options)
    for path in (tmp_path, tmp_path / "t"):
        assert read_table(path)["time"].tolist() == hours.tolist()
