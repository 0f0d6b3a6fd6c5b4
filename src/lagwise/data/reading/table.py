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

    An option left as None is detected. If the file is ambiguous, the error names the option to set.

    Args:
        path: The file. Its format is detected from its content, not its name.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: The text encoding, such as "cp1250".
        separator: One character, or "comma", "semicolon", "tab" or "space".
        decimal: The decimal mark: "point" or "comma".
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A `strptime` format; "unix" or "excel" for dates stored as numbers; or "number"
            for a time column that holds no dates.
        header: Whether there is a row of column names, or its number, counting from 1 the rows that
            are not empty or comments.

    Returns:
        The table, with columns of numbers, dates, booleans and text. Its `attrs["notes"]` lists
        what was detected or dropped.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> from lagwise import read_table
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "load.csv")
        ...     _ = path.write_text("Date;Load\\n30.01.2024;1.250,5\\n31.01.2024;980\\n")
        ...     table = read_table(path)
        >>> table["Date"].dt.day.tolist(), table["Load"].tolist()
        ([30, 31], [1250.5, 980.0])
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
