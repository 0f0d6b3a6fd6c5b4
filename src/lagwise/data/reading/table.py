"""`read_table`: a file as a DataFrame of numbers, dates, true/false and text."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import pandas as pd
import pyarrow as pa

from lagwise.data import limits
from lagwise.data.reading.cells import TextTable, as_cells
from lagwise.data.reading.columns import typed_frame
from lagwise.data.reading.decoding import decode
from lagwise.data.reading.delimited import split_text
from lagwise.data.reading.files import Content, File, Loaded, is_file, load
from lagwise.data.reading.folders import PARQUET_MARK
from lagwise.data.reading.frames import column_name, rearranged_frame
from lagwise.data.reading.headers import find_table
from lagwise.data.reading.json_records import is_json, read_json
from lagwise.data.reading.layouts import rearranged
from lagwise.data.reading.layouts.melting import VALUE, UnclearLayoutError
from lagwise.data.reading.options import Named, ReadOptions
from lagwise.data.reading.parquet import read_parquet
from lagwise.data.reading.tsf import is_tsf, read_tsf
from lagwise.data.reading.workbooks import is_workbook, read_workbook
from lagwise.errors import LagwiseError

_CHANGED = (
    "read_table rearranged this table, and it was changed afterwards. To use the file's own "
    "columns, call read_table with layout='long'."
)


class _Original(str):
    """The file behind a rearranged table, in `attrs`. A str, since pandas saves those as JSON."""

    content: Content
    options: ReadOptions
    named: Named
    columns: list[str]

    def __deepcopy__(self, memo: object) -> Self:
        """pandas copies `attrs` at every operation."""
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A pickled table must not hold the rows that were dropped from it."""
        return str, ()


def read_table(
    path: File,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    header: bool | int | None = None,
    layout: str | None = None,
    id: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, JSON, a workbook (xlsx, xls or ods) or Parquet, compressed or not.

    An option left as None is detected. If the file is ambiguous, the error names the option to set.

    Args:
        path: The file's path, a folder of Parquet files, an open file, or "-" for standard input.
            The format is detected from the content, not the name.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: The text encoding, such as "cp1250".
        separator: One character, or "comma", "semicolon", "tab" or "space".
        decimal: The decimal mark: "point" or "comma".
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A `strptime` format; "unix" or "excel" for dates stored as numbers; or "number"
            for a time column that holds no dates.
        header: Whether there is a row of column names, or its number, counting from 1 the rows that
            are not empty or comments.
        layout: "long" takes the rows as they stand. "wide" reads a column for each of many series.
        id: Columns that name series, to be kept as they were written: 007, 1.10 or 12E3.

    Returns:
        The table, with columns of numbers, dates, booleans and text. Its `attrs["notes"]` lists
        what was detected or dropped.

    Examples:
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
    if not is_file(path):
        raise LagwiseError(f"data.path must be the path of a file, or an open file; got {path!r}.")
    options = ReadOptions(
        sheet, encoding, separator, decimal, dayfirst, date_format, header, layout
    )
    named = Named(labels=(id,) if isinstance(id, str) else tuple(id))
    file = load(path)
    try:
        return read_file(file, options, named)
    except UnclearLayoutError as doubt:
        # The caller may yet name one of the file's own columns, and then needs no other layout.
        table = read_file(file, replace(options, layout="long"), named)
        reason = str(doubt).removeprefix(f"{file.shown}: ")
        table.attrs["notes"].append(f"Left the rows as they stand. {reason}")
        return table


def read_file(
    file: Loaded, options: ReadOptions, named: Named, compact: bool = False
) -> pd.DataFrame:
    """`read_table`, for a caller that knows which columns it needs. See `read_parquet` too."""
    options = replace(options, encoding="utf-8") if file.decoded else options
    try:
        return _table(file.content, options, named, compact)
    except LagwiseError as error:
        # With extra files, the message must say which one is at fault.
        raise type(error)(f"{file.shown}: {error}") from None


def as_named(frame: pd.DataFrame, named: Named) -> pd.DataFrame:
    """A result of `read_table`, read again if the named columns rule out its layout."""
    original = frame.attrs.get("original")
    if not isinstance(original, _Original):
        return frame
    present = {*frame.columns, *frame.index.names, *frame.attrs.get("merged", ())}
    names_lost = any(named.has(name) for name in original.columns if name not in present)
    # A target among the file's own columns, such as a year's total, means the file's own rows.
    own_target = "values" in frame.attrs and named.has_target(original.columns)
    if not (names_lost or (own_target and not named.has(VALUE))):
        return frame
    if frame.equals(_table(original.content, original.options, original.named)):
        labels = (*named.labels, *original.named.labels)
        return _table(original.content, original.options, replace(named, labels=labels))
    frame = frame.copy(deep=False)
    frame.attrs["notes"] = [*frame.attrs["notes"], _CHANGED]
    return frame


def _table(
    content: Content, options: ReadOptions, named: Named, compact: bool = False
) -> pd.DataFrame:
    if isinstance(content, pa.Table) or (content[:4] == PARQUET_MARK and b"\x00" in content[:1000]):
        given = read_parquet(content, compact)
        given.attrs = {}
        frame = long = rearranged_frame(given, options.layout, named)
        frame.attrs.setdefault("notes", [])
    else:
        notes: list[str] = []
        table = _text_table(content, options, named, notes)
        given = pd.DataFrame(
            {n: pd.arrays.ArrowExtensionArray(c) for n, c in table.columns.items()}
        )
        limits.require_table_size("The table", *given.shape)
        long = rearranged(given, options.layout, named, notes)
        if long is not given:
            table = replace(table, columns={name: as_cells(cells) for name, cells in long.items()})
        frame = typed_frame(table, options, named, notes)
        frame.attrs |= long.attrs
    if long is not given and options.layout is None:
        original = frame.attrs["original"] = _Original()
        original.content, original.options, original.named = content, options, named
        original.columns = [column_name(name) for name in given]
    return frame


def _text_table(content: bytes, options: ReadOptions, named: Named, notes: list[str]) -> TextTable:
    if is_workbook(content):
        return read_workbook(content, options, named, notes)
    text = decode(content, options, notes)
    if is_json(text):
        return read_json(text, notes)
    if is_tsf(text):
        return read_tsf(text, named, notes)
    columns, separator, comments = split_text(text, options, notes)
    table = find_table(columns, options, named, notes)
    return replace(table, separator=separator, remarks=(*comments, *table.remarks))
