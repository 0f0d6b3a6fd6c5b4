import gzip
import io
import sys

import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.core import limits
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform

TEXT = "date,obciążenie\n2024-01-01,1.5\n2024-01-02,2.5\n"
TABLE = {"date": pd.date_range("2024-01-01", periods=2).tolist(), "obciążenie": [1.5, 2.5]}


@pytest.mark.parametrize(
    "content",
    [TEXT, TEXT.encode(), gzip.compress(TEXT.encode()), pd.DataFrame(TABLE).to_parquet()],
    ids=["text", "bytes", "gzip", "parquet"],
)
def test_an_open_file_is_read_and_left_open(content):
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    assert read_table(file).to_dict("list") == TABLE
    with pytest.raises(LagwiseError, match="read to its end already"):
        read_table(file)
    file.close()
    with pytest.raises(LagwiseError, match=r"Cannot read the open file.*closed"):
        read_table(file)


def test_a_file_that_is_open_as_text_is_decoded_once(tmp_path):
    (path := tmp_path / "load.csv").write_text(TEXT, encoding="cp1250")
    with path.open(encoding="cp1250") as file:
        assert read_table(file, encoding="cp1250").to_dict("list") == TABLE
    with path.open(encoding="utf-8") as file, pytest.raises(LagwiseError, match=r"load\.csv.*'rb'"):
        read_table(file)


def test_a_stream_can_be_interpreted_twice():
    schema = build_dataset(io.StringIO("date,y\n13/01/2024,1\n14/01/2024,2\n")).schema
    newer = conform(schema, io.StringIO("date,y\n01/02/2024,1\n"))
    assert newer.series[0].grid.show(0) == "2024-02-01"


def test_a_column_called_read_makes_no_file():
    assert build_dataset(pd.DataFrame({"read": [1.5, 2.5]})).schema.targets == ("read",)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode()), "ascii"))
    assert read_table("-").to_dict("list") == TABLE
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    with pytest.raises(LagwiseError, match="pipe a table"):
        read_table("-")


def test_the_size_limit_holds_for_a_stream(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(LagwiseError, match="bytes; the limit is 10"):
        read_table(io.StringIO(TEXT))


def test_an_open_file_as_the_extra_table():
    dataset = build_dataset(
        pd.DataFrame({"date": TABLE["date"], "y": 1.0}), extra=io.StringIO(TEXT)
    )
    assert dataset.series[0].channels["obciążenie"].values.tolist() == [1.5, 2.5]
