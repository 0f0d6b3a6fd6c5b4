"""A sheet of an xlsx workbook as columns of cells."""

import datetime as dt
import io
import warnings
from itertools import islice, zip_longest
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data import limits
from lagwise.data.names import quoted, require_name
from lagwise.data.reading.cells import Cells, as_text
from lagwise.data.reading.numbers import is_number
from lagwise.errors import LagwiseError

_GLANCE = 60  # rows that show whether a sheet holds data


def read_sheet(content: bytes, sheet: str | int | None, notes: list[str]) -> list[Cells]:
    import openpyxl

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it leaves out; only values matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _chosen(book.worksheets, sheet)
            if len(book.worksheets) > 1 and sheet is None:
                notes.append(f"Read sheet {quoted(chosen.title)}; data.sheet chooses another.")
            return _columns(chosen)
        except LagwiseError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or cell layer
            raise LagwiseError(f"The workbook cannot be read: {quoted(error)}.") from None


def _chosen(sheets: list[Any], wanted: str | int | None) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        sizes = [_rows_with_numbers(sheet) for sheet in visible]
        return next(s for s, size in zip(visible, sizes, strict=True) if 2 * size >= max(sizes))
    if isinstance(wanted, int) and str(wanted) not in by_title and 1 <= wanted <= len(sheets):
        return sheets[wanted - 1]
    return by_title[require_name(wanted, by_title, "data.sheet", "sheet")]


def _rows_with_numbers(sheet: Any) -> int:
    sheet.reset_dimensions()
    rows = islice(sheet.iter_rows(values_only=True), _GLANCE)
    texts = (pa.array([_text(value) for value in row]) for row in rows if row)
    return sum(bool(is_number(cells).any()) for cells in texts)


def _columns(sheet: Any) -> list[Cells]:
    sheet.reset_dimensions()  # some writers declare a wrong size
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        texts = [_text(value) for value in row]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
        width = max(width, len(texts))
        limits.require_table_size("The sheet", len(rows), width)
    if not width:
        raise LagwiseError(f"Sheet {quoted(sheet.title)} is empty.")
    columns = zip_longest(*rows, fillvalue="")
    return [pc.utf8_trim_whitespace(pa.array(column, type=pa.string())) for column in columns]


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, dt.datetime):
        # Days are stored as fractions, so a column filled by adding 1/24 drifts by milliseconds.
        second = (value + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        return str(second if abs(second - value) <= dt.timedelta(milliseconds=5) else value)
    text = as_text(value)
    # The exponent stops the point in 1.234 from being read as a thousands separator.
    return f"{text}e0" if isinstance(value, float) and "." in text and "e" not in text else text
