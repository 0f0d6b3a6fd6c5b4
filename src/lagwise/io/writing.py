"""A table in the format that a file's name asks for. Users' text never becomes a formula."""

import bz2
import gzip
import io
import json
import lzma
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lagwise.core import limits
from lagwise.core.clock import to_ticks
from lagwise.core.errors import LagwiseError
from lagwise.core.files import write_file, writing
from lagwise.core.frequency import DAY, SECOND
from lagwise.io.cells import EXACT_BELOW

Sheets = dict[str, pd.DataFrame]

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# Where spreadsheets split at semicolons or tabs, a formula could start after one.
_INNER_FORMULA = re.compile(r"(?:(?<=;)|(?<=.\t))(?=[=+\-@])")
# A workbook spells what XML cannot hold as _x001B_, and so also the start of such a spelling.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# The ends of `forecast.2024-01-31` and of mktemp's `tmp.Xq3vT9kLm2` are no extensions.
_EXTENSION = re.compile(r"\.[a-z][a-z\d]{0,7}|\.7z")
# How a sheet shows times that are all whole days, whole seconds, or neither.
_DATE_FORMATS = {DAY: "yyyy-mm-dd", SECOND: "yyyy-mm-dd hh:mm:ss", 1: "yyyy-mm-dd hh:mm:ss.000"}
# Columns that hold times even as numbers.
_TIMES = ["time", "end", "origin"]
# The characters that a sheet's column has to spare, and at most.
_MARGIN, _WIDEST = 5, 40
_PLAIN_TEXT = (".csv", ".txt", ".dat", ".out", ".log", ".tmp")
_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def write_table(path: Path, frame: pd.DataFrame, further: Callable[[], Sheets] = dict) -> None:
    """Only a workbook has room for the `further` sheets."""
    with writing(path):  # openpyxl keeps a sheet in a temporary file
        write = require_format(path)
        write_file(path, _workbook(frame, **further()) if write is _workbook else write(frame))


def require_format(path: Path) -> Callable[[pd.DataFrame], bytes]:
    """What turns a table into the content of a file of this name."""
    extension = path.suffix.lower()
    if pack := _PACKERS.get(extension):
        plain = require_format(path.with_suffix(""))
        return lambda frame: pack(plain(frame))
    if extension in _PLAIN_TEXT or not _EXTENSION.fullmatch(extension):
        return lambda frame: csv_text(frame).encode()
    formats: dict[str, Callable[[pd.DataFrame], bytes]] = {
        ".tsv": lambda frame: csv_text(frame, "\t").encode(),
        ".xlsx": _workbook,
        ".parquet": parquet_bytes,
        ".json": lambda frame: "[{}]\n".format(",\n".join(_records(frame))).encode(),
        ".jsonl": lambda frame: "".join(f"{record}\n" for record in _records(frame)).encode(),
    }
    if extension not in formats:
        raise LagwiseError(
            f"Cannot write {path}: {path.suffix} is no format that lagwise writes. "
            f"Use .csv, {', '.join(formats)}."
        )
    return formats[extension]


def csv_text(frame: pd.DataFrame, separator: str = ",") -> str:
    """The frame as CSV: full-precision numbers, ISO times, escaped formulas, and no index."""
    columns = [[_cell(name), *_cells(column)] for name, column in frame.items()]
    return "".join((separator.join(row) or '""') + "\n" for row in zip(*columns, strict=True))


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == float:
        return ["" if value != value else str(value) for value in column.tolist()]
    # Long tables repeat their ids, times and names, so each is formatted once. A gap's place is -1.
    places, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        texts = _times(pd.DatetimeIndex(distinct))
    else:
        texts = [*map(_cell, distinct.tolist())]
    return np.array([*texts, ""], dtype=object)[places].tolist()


def _times(stamps: pd.DatetimeIndex) -> list[str]:
    """All in one form, or readers would not see them as dates."""
    ticks = to_ticks(stamps)
    if stamps.tz is None and not (ticks % DAY).any():
        return stamps.astype(str).tolist()
    precision = "microseconds" if (ticks % SECOND).any() else "seconds"
    return [stamp.isoformat(" ", precision) for stamp in stamps]


def _cell(value: object) -> str:
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value)
    text = _INNER_FORMULA.sub("'", str(value))
    if _FORMULA.match(text):
        text = "'" + text
    if any(mark in text for mark in ',;\t"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _records(frame: pd.DataFrame) -> list[str]:
    """Each row as a JSON object. pandas would round the numbers, and move the times to UTC."""
    times = {
        name: [text.replace(" ", "T") or None for text in _cells(column)]
        for name, column in frame.items()
        if column.dtype.kind == "M"
    }
    plain = frame.assign(**times).astype(object)
    rows = plain.where(plain.notna() & ~plain.isin((np.inf, -np.inf)), None).to_dict("records")
    return [json.dumps(row, ensure_ascii=False) for row in rows]


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    # A column has one type, and ids may be partly numbers and partly text.
    mixed = {
        name: "string"
        for name, column in frame.items()
        if types.infer_dtype(column).startswith("mixed") and not column.map(np.ndim).any()
    }
    return frame.astype(mixed).to_parquet(index=False)


def _workbook(frame: pd.DataFrame, **further: pd.DataFrame) -> bytes:
    from openpyxl import Workbook

    advice, book = "Write .csv or .parquet.", Workbook(write_only=True)
    for title, table in {"lagwise": frame, **further}.items():
        limits.require_within("The sheet", len(table) + 1, limits.MAX_SHEET_ROWS, "rows", advice)
        _fill(book.create_sheet(title), table)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _fill(sheet: Any, frame: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    def cell(value: Any, shown: str = "") -> Any:
        if pd.isna(value):
            return None
        # A workbook has no time zones, and no dates before 1900.
        if shown and isinstance(value, pd.Timestamp) and value.year >= 1900:
            made = WriteOnlyCell(sheet, value.tz_localize(None).to_pydatetime(warn=False))
        else:
            made = WriteOnlyCell(sheet, _NOT_XML.sub(lambda m: f"_x{ord(m[0]):04X}_", str(value)))
            # Left to itself, openpyxl rounds numbers, and takes =A1 for a formula.
            made.data_type = "n" if _is_number(value) else "s"
        if shown:
            made.number_format = shown
        return made

    amounts = frame.select_dtypes(float).drop(columns=_TIMES, errors="ignore")
    number = _number_format(amounts)
    formats = [number if name in amounts else _date_format(frame[name]) for name in frame]
    headers = [*map(cell, frame)]
    for place, (name, shown, header) in enumerate(zip(frame, formats, headers, strict=True), 1):
        header.font, header.alignment = Font("Calibri", bold=True), Alignment(wrap_text=True)
        # A date that does not fit its column shows as ####, and the filter's button needs room.
        texts = [*name.splitlines(), *([shown] if shown else map(str, frame[name].unique()))]
        width = min(max(map(len, texts)) + _MARGIN, _WIDEST)
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.freeze_panes = "B2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(headers))}{len(frame) + 1}"
    sheet.append(headers)
    for row in frame.itertuples(index=False):
        sheet.append([*map(cell, row, formats)])


def _number_format(amounts: pd.DataFrame) -> str:
    """One for a whole sheet, with three digits of the typical value of its smallest column."""
    least = amounts.abs().replace(0, np.nan).median().min()
    decimals = 2 - math.floor(math.log10(least)) if least < 100 else 0
    return f"#,##0.{'0' * decimals}".rstrip(".")


def _is_number(value: Any) -> bool:
    """Not of an id of over 15 digits, which a spreadsheet would round."""
    if types.is_integer(value):
        return abs(value) < EXACT_BELOW
    return types.is_float(value) and math.isfinite(value)


def _date_format(column: pd.Series) -> str:
    """Empty if the column is not to be written as dates."""
    if column.dtype.kind != "M":
        return ""
    local = pd.DatetimeIndex(column.dropna()).tz_localize(None)
    if local.tz_localize(column.dt.tz, ambiguous="NaT").hasnans:
        return ""  # a local time that occurs twice needs its offset, which only text can hold
    return next(
        shown for unit, shown in _DATE_FORMATS.items() if not (to_ticks(local) % unit).any()
    )
