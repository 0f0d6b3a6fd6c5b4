"""`read_table`: a file as a DataFrame of numbers, dates, true/false and text."""

import os

import pandas as pd

from lagwise.data.reading.columns import typed_frame
from lagwise.data.reading.decoding import decode
from lagwise.data.reading.delimited import split_text
from lagwise.data.reading.files import ZIP_MARK, read_bytes
from lagwise.data.reading.layout import find_table
from lagwise.data.reading.options import ReadOptions
from lagwise.data.reading.parquet import PARQUET_MARK, read_parquet
from lagwise.data.reading.workbook import read_sheet
from lagwise.errors import LagwiseError

_OLD_WORKBOOK_MARK = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    header: bool | int | None = None,
) -> pd.DataFrame:
    """Read delimited text, an xlsx workbook or Parquet, compressed or not.

    Everything is detected; the options settle what a file leaves open, and an error names the
    one that is needed. `attrs["notes"]` of the result says what was understood or dropped.

    Args:
        sheet: a workbook's sheet, by name or by number from 1.
        encoding: of text, such as "cp1250".
        separator: one character, or "comma", "semicolon", "tab" or "space".
        decimal: "point" or "comma".
        dayfirst: whether 01/02/2024 is in February.
        date_format: a `strptime` format; or "unix", "excel" or "number" for a numeric time.
        header: whether there is a row of names, or which row it is among those not empty, from 1.
    """
    if not isinstance(path, str | os.PathLike):
        raise LagwiseError(f"data.path must be the path of a file; got {path!r}.")
    options = ReadOptions(sheet, encoding, separator, decimal, dayfirst, date_format, header)
    content = read_bytes(path)
    try:
        return _table(content, options)
    except LagwiseError as error:
        # With extra files, the message must say which one is at fault.
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def _table(content: bytes, options: ReadOptions) -> pd.DataFrame:
    if content.startswith(PARQUET_MARK) and b"\x00" in content[:1000]:
        return read_parquet(content)
    if content.startswith(_OLD_WORKBOOK_MARK):
        raise LagwiseError("This is an xls or a protected workbook. Save it as xlsx or CSV.")
    notes: list[str] = []
    if content.startswith(ZIP_MARK):
        columns, separator = read_sheet(content, options.sheet, notes), None
    else:
        columns, separator = split_text(decode(content, options.encoding, notes), options, notes)
    return typed_frame(find_table(columns, options, notes), separator, options, notes)
