"""`read_table`: a file as a DataFrame of numbers, dates, true/false and text."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from itertools import filterfalse
from typing import Self

import pandas as pd
import pyarrow as pa

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import match_name
from lagwise.io.cells import Columns, as_cells
from lagwise.io.columns import typed_frame
from lagwise.io.date_numbers import dates_from_listed
from lagwise.io.delimited import is_tsf, read_delimited, read_tsf
from lagwise.io.files import File, Loaded, decode, is_file, load
from lagwise.io.frames import flattened
from lagwise.io.json_records import is_json, read_json
from lagwise.io.layouts import VALUE, UnclearLayoutError, rearranged
from lagwise.io.parquet import PARQUET_MARK, read_parquet
from lagwise.io.reading import Facts, Named, Reading, ReadOptions
from lagwise.io.workbooks import is_workbook, read_workbook

_PRIVATE_KEY = "_reading"
_CHANGED = (
    "read_table rearranged this table, and it was changed afterwards. To use the file's own "
    "columns, call read_table with layout='long'."
)


class _Original(str):
    """The file behind a rearranged table. An empty str, since pandas saves `attrs` as JSON."""

    read_again: Callable[[Named], Reading]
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
    sheet: str | int | list[str | int] | None = None,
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
        sheet: A workbook's sheet, by name or by number from 1; or a list of sheets to join.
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
        frame, facts = read_file(file, options, named)
    except UnclearLayoutError as doubt:
        # The caller may yet name one of the file's own columns, and then needs no other layout.
        frame, facts = read_file(file, replace(options, layout="long"), named)
        reason = str(doubt).removeprefix(f"{file.shown}: ")
        facts.note(f"Left the rows as they stand. {reason}", guess=True)
    # The table carries the facts, also through pickle and `to_parquet`.
    private = asdict(facts)
    frame.attrs = {"notes": private.pop("notes"), _PRIVATE_KEY: private}
    return frame


def read_file(file: Loaded, options: ReadOptions, named: Named, compact: bool = False) -> Reading:
    """`read_table`, for a caller that knows which columns it needs. See `read_parquet` too."""
    options = replace(options, encoding="utf-8") if file.decoded else options
    content, facts = file.content, Facts(from_file=True, dayfirst=options.dayfirst)
    try:
        if isinstance(content, pa.Table) or (
            content.startswith(PARQUET_MARK) and b"\x00" in content[:1000]
        ):
            given = read_parquet(content, compact)
            frame = long = rearranged(given, options.layout, named, facts)
        else:
            columns = _text_table(content, options, named, facts)
            given = pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
            long = rearranged(given, options.layout, named, facts)
            if long is not given:
                columns = {name: as_cells(cells) for name, cells in long.items()}
            frame = typed_frame(columns, options, named, facts)
        if long is not given and options.layout is None:
            original = facts.original = _Original()
            original.read_again, original.named = partial(read_file, file, options), named
            original.columns = [*given]
        return _with_listed_time(frame, options, named, facts), facts
    except LagwiseError as error:
        # With extra files, the message must say which one is at fault.
        raise type(error)(f"{file.shown}: {error}") from None


def read_frame(frame: pd.DataFrame, options: ReadOptions, named: Named) -> Reading:
    """A user's frame with a row for each time. It may be a result of `read_table`."""
    private = deepcopy(frame.attrs.get(_PRIVATE_KEY, {})) | {"from_file": "notes" in frame.attrs}
    frame, facts = _as_named(frame, Facts([*frame.attrs.get("notes", ())], **private), named)
    limits.require_table_size("The table", *frame.shape)
    frame, facts.levels = flattened(frame)
    # A result of `read_table` has had its layout settled, unless it is asked to be wide.
    if not facts.from_file or options.layout == "wide":
        frame = rearranged(frame, options.layout, named, facts)
    return _with_listed_time(frame, options, named, facts), facts


def _with_listed_time(
    frame: pd.DataFrame, options: ReadOptions, named: Named, facts: Facts
) -> pd.DataFrame:
    """The frame with the listed parts of the time as one column, if it has them all."""
    # `read_table` may have joined the time of day to its date already.
    listed = [match_name(part, [*frame, *facts.merged]) for part in named.time_parts]
    if not listed or None in listed:
        return frame
    parts = {name: frame[name] for name in filter(None, listed) if name in frame}
    joined = frame.drop(columns=[*filterfalse(replace(named, time_parts=()).has, parts)])
    joined["/".join(named.time_parts)] = dates_from_listed(parts, options, facts)
    return joined


def _as_named(frame: pd.DataFrame, facts: Facts, named: Named) -> tuple[pd.DataFrame, Facts]:
    """A result of `read_table`, read again if the named columns rule out its layout."""
    if isinstance(original := facts.original, _Original):
        lost = set(original.columns) - {*frame, *frame.index.names, *facts.merged}
        # A target among the file's columns, such as a year's total, means the file's rows too.
        file_target = facts.gathered and named.has_target(original.columns) and not named.has(VALUE)
        if file_target or any(map(named.has, lost)):
            if frame.equals(original.read_again(original.named)[0]):
                labels = named.labels + original.named.labels
                return original.read_again(replace(named, labels=labels))
            facts.note(_CHANGED, guess=True)
    return frame, facts


def _text_table(content: bytes, options: ReadOptions, named: Named, facts: Facts) -> Columns:
    if is_workbook(content):
        return read_workbook(content, options, named, facts)
    text = decode(content, options, facts)
    if is_json(text):
        return read_json(text, facts)
    if is_tsf(text):
        return read_tsf(text, named, facts)
    return read_delimited(text, options, named, facts)
