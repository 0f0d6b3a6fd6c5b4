"""A workbook's table: one sheet, or several that continue each other."""

import io
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from lagwise.data.reading.cells import TextTable
from lagwise.data.reading.files import ZIP_MARK
from lagwise.data.reading.headers import find_table
from lagwise.data.reading.kinds import MISSING, TEXT, cell_kinds
from lagwise.data.reading.layouts.sheet_per_period import joined_sheets, title_stem
from lagwise.data.reading.numbers import is_number
from lagwise.data.reading.options import Named, ReadOptions
from lagwise.data.reading.workbooks.ods import ods_sheets
from lagwise.data.reading.workbooks.sheet import Sheet
from lagwise.data.reading.workbooks.xls import XLS_MARK, xls_sheets
from lagwise.data.reading.workbooks.xlsx import xlsx_sheets
from lagwise.errors import LagwiseError, ignoring
from lagwise.names import fold, listing, quoted, require_name

_GLANCE = 60  # rows that show whether a sheet holds data
_CONTENTS = re.compile(
    r"(?:tableof)?contents?|toc|index|inhalt(?:sverzeichnis)?|sommaire|indice|spistresci|содержание"
    r"|cover|readme|about|notes|info(?:rmation)?|metadata"
)


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MARK, XLS_MARK))


def read_workbook(
    content: bytes, options: ReadOptions, named: Named, notes: list[str]
) -> TextTable:
    # openpyxl warns of styles and extensions that it leaves out; only values matter here.
    with ignoring(module="openpyxl"):
        try:
            return _table(_sheets(content), options, named, notes)
        except LagwiseError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or cell layer
            raise LagwiseError(
                f"The workbook cannot be read; it may be damaged or protected: {quoted(error)}."
            ) from None


def _sheets(content: bytes) -> list[Sheet]:
    if content.startswith(XLS_MARK):
        return xls_sheets(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return (ods_sheets if "content.xml" in archive.namelist() else xlsx_sheets)(content)


def _table(sheets: list[Sheet], options: ReadOptions, named: Named, notes: list[str]) -> TextTable:
    def table_of(sheet: Sheet, notes: list[str]) -> TextTable:
        if not (columns := sheet.columns(notes)):
            raise LagwiseError(" ".join([f"Sheet {quoted(sheet.title)} is empty.", *notes]))
        return replace(find_table(columns, options, named, notes), since_1904=sheet.since_1904)

    if options.sheet is not None or len(sheets) == 1:
        return table_of(
            sheets[0] if options.sheet is None else _named(sheets, options.sheet), notes
        )
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    sizes = [_rows_with_numbers(sheet) for sheet in visible]
    of_data = [size * (not _is_contents(s)) for s, size in zip(visible, sizes, strict=True)]
    sizes = of_data if any(of_data) else sizes
    chosen = next(s for s, size in zip(visible, sizes, strict=True) if 2 * size >= max(sizes))
    # Months to come may have their sheets already, with no numbers.
    filled = compress(visible, sizes)
    alike = [sheet for sheet in filled if title_stem(sheet.title) == title_stem(chosen.title)]
    if options.layout != "long" and len(alike) > 1:
        of_all: list[str] = []
        # A sheet that is no table must not stop the chosen one from being read.
        with suppress(LagwiseError):
            if found := joined_sheets({sheet.title: table_of(sheet, of_all) for sheet in alike}):
                notes += [f"{found[1]}; data.sheet chooses one.", *of_all]
                return found[0]
    others = listing(sheet.title for sheet in sheets if sheet is not chosen)
    notes.append(f"Read sheet {quoted(chosen.title)}; data.sheet chooses another: {others}.")
    return table_of(chosen, notes)


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    by_title = {sheet.title: sheet for sheet in sheets}
    if isinstance(wanted, int) and str(wanted) not in by_title and 1 <= wanted <= len(sheets):
        return sheets[wanted - 1]
    return by_title[require_name(wanted, by_title, "data.sheet", "sheet")]


def _rows_with_numbers(sheet: Sheet) -> int:
    return int(np.any([is_number(cells) for cells in sheet.first_columns(_GLANCE)], axis=0).sum())


def _is_contents(sheet: Sheet) -> bool:
    """Whether a sheet describes the others. One called "Index" may also hold a price index."""
    if not _CONTENTS.fullmatch(fold(sheet.title)) or not (cells := sheet.first_columns(_GLANCE)):
        return False
    kinds = cell_kinds(cells, ReadOptions())
    return bool(2 * (kinds == TEXT).sum() > (kinds > MISSING).sum())
