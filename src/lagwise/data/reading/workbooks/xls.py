"""The sheets of an xls workbook, through xlrd. Unlike calamine, it tells which cells are in %."""

import datetime as dt
import io
from collections.abc import Iterator
from functools import partial
from typing import Any

from lagwise.data.reading.workbooks.sheet import Cell, Marks, Sheet, cell_text

XLS_MARK = b"\xd0\xcf\x11\xe0"


def xls_sheets(content: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [
        Sheet(
            sheet.name,
            not sheet.visibility,
            partial(_cells, sheet),
            _marks(sheet),
            since_1904=bool(book.datemode),
        )
        for sheet in book.sheets()
    ]


def _cells(sheet: Any) -> Iterator[Cell]:
    import xlrd

    book = sheet.book
    formats = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 2:
            return dt.timedelta(days=cell.value)  # a time of day, or 24:00
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for row, cells in enumerate(sheet.get_rows()):
        for column, cell in enumerate(cells):
            yield Cell(row, column, cell_text(value(cell), formats[cell.xf_index]))


def _marks(sheet: Any) -> Marks:
    ranges = sheet.merged_cells
    return Marks([(left, top, end - 1) for top, end, left, right in ranges if right == left + 1])
