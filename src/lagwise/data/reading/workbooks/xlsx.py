"""The sheets of an xlsx workbook, through openpyxl."""

import datetime as dt
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from xml.etree.ElementTree import iterparse

from lagwise.data.reading.workbooks.sheet import ERROR, Cell, Marks, Sheet, cell_text

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"


def xlsx_sheets(content: bytes) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    # openpyxl's own `fullCalcOnLoad` is true also where the workbook does not say so.
    about = reader.archive.read(reader.parser.workbook_part_name)
    uncalculated = bool(re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", about))
    sheets = []
    for sheet in reader.wb.worksheets:
        marks, visible = Marks(), sheet.sheet_state == "visible"
        cells = partial(_cells, sheet, marks, uncalculated)
        sheets.append(Sheet(sheet.title, visible, cells, marks, reader.wb.epoch.year == 1904))
    return sheets


def _cells(sheet: Any, marks: Marks, uncalculated: bool) -> Iterator[Cell]:
    """Not by `iter_rows`, which makes up every absent row and cell, and hides the formulas."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    parser = WorkSheetParser(
        None, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
    )
    number_format = cache(lambda style: ReadOnlyCell(sheet, 1, 1, "", "n", style).number_format)
    merged, uncomputed, computed_columns, zeros = [], 0, set(), defaultdict(list)
    with sheet._get_source() as stream:
        for _, node in iterparse(stream):
            if node.tag == f"{_MAIN}mergeCell":
                left, top, right, bottom = range_boundaries(node.get("ref"))
                merged += (
                    [(left - 1, top - 1, bottom - 1)] if top and left and left == right else []
                )
            elif node.tag == f"{_MAIN}row":
                number, cells = parser.parse_row(node)
                for element, cell in zip(node, cells, strict=True):
                    row, column = number - 1, cell["column"] - 1
                    if element.find(f"{_MAIN}f") is not None:
                        if cell["value"] is None:
                            uncomputed += element.get("t") != "str"
                        elif uncalculated and element.findtext(f"{_MAIN}v") == "0":
                            zeros[column].append((row, column))
                        else:
                            computed_columns.add(column)
                    if cell["value"] is not None:
                        shown = number_format(cell["style_id"] or 0) or ""
                        yield Cell(row, column, _text(cell, shown, book.epoch))
                node.clear()
    marks.merged, marks.uncomputed = merged, uncomputed
    # Writers that cannot calculate store 0. Among other results, a 0 is a result too.
    marks.placeholders = [place for n in zeros.keys() - computed_columns for place in zeros[n]]


def _text(cell: dict[str, Any], number_format: str, epoch: dt.datetime) -> str:
    value = cell["value"]
    if isinstance(value, dt.datetime) and "y" not in number_format.lower():
        # A time of 24:00 is stored as 1, which is also the first date of the calendar.
        since = value - max(epoch, dt.datetime(1899, 12, 31))
        value = since if since.days == 1 else value
    return ERROR if cell["data_type"] == "e" else cell_text(value, number_format)
