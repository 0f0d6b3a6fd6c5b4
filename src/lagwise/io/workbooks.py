"""The table in an xlsx, xls or ods workbook: one sheet, or a sheet for each month or year."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import compress, takewhile
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, ignoring
from lagwise.core.names import counted, fold, listing, quoted, require_name
from lagwise.io.cells import Cells, Columns, TextTable, as_text
from lagwise.io.date_numbers import YEAR, names_time
from lagwise.io.date_parts import part_columns, part_named
from lagwise.io.date_spellings import MONTHS, read_day, write_clock
from lagwise.io.dates import mostly_dates
from lagwise.io.files import ZIP_MARK
from lagwise.io.numbers import AS_PERCENT, STORED_NUMBER, as_stored, is_number
from lagwise.io.options import Named, ReadOptions
from lagwise.io.result import Facts
from lagwise.io.surroundings import MISSING, TEXT, cell_kinds, find_table

_GLANCE = 60  # rows that show whether a sheet holds data
_CONTENTS = re.compile(
    r"(?:tableof)?contents?|toc|index|inhalt(?:sverzeichnis)?|sommaire|indice|spistresci|содержание"
    r"|cover|readme|about|notes|info(?:rmation)?|metadata"
)
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_ERROR = "#N/A"  # stands for every kind of error in a cell, in any language
_XLSX = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_SHOWN_ERROR = re.compile(r"#[^\W\d]\S*|Err:\d+")
_DATE = re.compile(r"(?s)(.*?)(Z|[+-]\d\d:\d\d)?")
_DURATION = re.compile(
    r"(?P<sign>-?)P(?:0+Y)?(?:0+M)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)


class Cell(NamedTuple):
    """A filled cell, which ods may repeat down and across. Rows and columns count from 0."""

    row: int
    column: int
    text: str
    height: int = 1
    width: int = 1


@dataclass
class Sheet:
    """`cells` gives the filled cells row by row. The later fields are valid once all are read."""

    title: str = ""
    visible: bool = True
    cells: Callable[[], Iterable[Cell]] = tuple
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first and last row
    uncomputed: int = 0  # formulas with no stored value
    placeholders: list[tuple[int, int]] = field(default_factory=list)  # of those that store a 0

    def first_columns(self, rows: int) -> list[Cells]:
        first = takewhile(lambda cell: cell.row < rows, self.cells())
        grid, texts = _grid(
            cell._replace(height=min(cell.height, rows - cell.row)) for cell in first
        )
        return [*map(texts.take, grid.T)]

    def columns(self, facts: Facts) -> list[Cells]:
        grid, texts = _grid(self.cells())
        for place in self.placeholders:
            grid[place] = 0
        if uncomputed := self.uncomputed + len(self.placeholders):
            facts.note(
                f"Sheet {quoted(self.title)} has {counted(uncomputed, 'formula')} with no stored "
                "value, read as empty. Open the workbook in a spreadsheet, recalculate and "
                "save it.",
                guess=True,
            )
        _fill_merged(grid, texts, self.merged)
        return [*map(texts.take, grid.T)]


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MARK, _XLS_MARK))


def read_workbook(content: bytes, options: ReadOptions, named: Named, facts: Facts) -> TextTable:
    # openpyxl warns of styles and extensions that it leaves out; only values matter here.
    with ignoring(module="openpyxl"):
        try:
            return _table(_read_sheets(content, facts), options, named, facts)
        except LagwiseError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or cell layer
            raise LagwiseError(
                f"The workbook cannot be read; it may be damaged or protected: {quoted(error)}."
            ) from None


def _table(sheets: list[Sheet], options: ReadOptions, named: Named, facts: Facts) -> TextTable:
    def table_of(sheet: Sheet, facts: Facts) -> TextTable:
        if not (columns := sheet.columns(facts)):
            raise LagwiseError(" ".join([f"Sheet {quoted(sheet.title)} is empty.", *facts.notes]))
        return find_table(columns, options, named, facts)

    if options.sheet is not None:
        return table_of(_named(sheets, options.sheet), facts)
    if len(sheets) == 1:
        return table_of(sheets[0], facts)
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    sizes = np.array([*map(_rows_with_numbers, visible)])
    of_data = np.where([*map(_is_contents, visible)], 0, sizes)
    sizes = of_data if of_data.any() else sizes
    chosen = next(compress(visible, 2 * sizes >= sizes.max()))
    # Months to come may have their sheets already, with no numbers.
    alike = [
        sheet for sheet in compress(visible, sizes) if _stem(sheet.title) == _stem(chosen.title)
    ]
    if options.layout != "long" and len(alike) > 1:
        # A sheet that is no table must not stop the chosen one from being read.
        with suppress(LagwiseError):
            trial = Facts()
            tables = {sheet.title: table_of(sheet, trial) for sheet in alike}
            if joined := _joined(tables):
                facts.note(
                    f"Joined the sheets {listing(tables)}, which have the same columns and "
                    "different times; data.sheet chooses one.",
                    guess=True,
                )
                facts.notes += trial.notes
                facts.guesses += trial.guesses
                return replace(tables[alike[0].title], columns=joined)
    others = listing(sheet.title for sheet in sheets if sheet is not chosen)
    facts.note(
        f"Read sheet {quoted(chosen.title)}; data.sheet chooses another: {others}.", guess=True
    )
    return table_of(chosen, facts)


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    by_title = {sheet.title: sheet for sheet in sheets}
    if isinstance(wanted, int) and str(wanted) not in by_title and 1 <= wanted <= len(sheets):
        return sheets[wanted - 1]
    return by_title[require_name(wanted, by_title, "data.sheet", "sheet")]


def _rows_with_numbers(sheet: Sheet) -> int:
    return np.any([*map(is_number, sheet.first_columns(_GLANCE))], axis=0).sum()


def _is_contents(sheet: Sheet) -> bool:
    """Whether a sheet describes the others. One called "Index" may also hold a price index."""
    if not _CONTENTS.fullmatch(fold(sheet.title)) or not (cells := sheet.first_columns(_GLANCE)):
        return False
    kinds = cell_kinds(cells)
    return bool(2 * (kinds == TEXT).sum() > (kinds > MISSING).sum())


def _stem(title: str) -> list[str]:
    """A title without its months and numbers. "Budget" does not continue "Sales 2024"."""
    return [word for word in map(fold, re.findall(r"[^\W\d_]+", title)) if word not in MONTHS]


def _joined(tables: dict[str, TextTable]) -> Columns | None:
    """Sheets with the same columns as one table, unless they share times, as two places would."""
    sheets = [_with_title(title, table.columns) for title, table in tables.items()]
    names = {fold(name): name for name in max(sheets, key=len)}
    aligned = []
    for columns in sheets:
        found = {names.get(fold(name), ""): cells for name, cells in columns.items()}
        if "" in found or len(found) < max(len(columns), 2):
            return None
        aligned.append(dict.fromkeys(names.values(), _filled_with("", columns)) | found)
    first = aligned[0]
    dated = [name for name, cells in first.items() if mostly_dates(cells)]
    time = dated[:1] or part_columns(list(first)).values() or [*filter(names_time, first)]
    if not time:
        return None
    times = [
        pc.binary_join_element_wise(*map(columns.get, time), " ").unique() for columns in aligned
    ]
    together = pa.concat_arrays(times)
    # Each sheet may end with the time that the next begins with.
    if len(together) - len(together.unique()) >= min(len(sheets), max(map(len, times))):
        return None
    return {name: pa.concat_arrays([columns[name] for columns in aligned]) for name in first}


def _with_title(title: str, columns: Columns) -> Columns:
    """The columns, with the year and month of a title such as "Jan 2024" if the rows lack them."""
    parts, added = {part_named(name) for name in columns}, {}
    if "year" in parts or any(map(mostly_dates, columns.values())):
        return columns
    month = read_day(title).get("month")
    if month and month[0] >= 100 and "day" in parts and "month" not in parts:
        added = {"year": str(month[0]), "month": str(month[1])}
    elif re.fullmatch(YEAR, title) and "month" in parts:
        added = {"year": title}
    return {name: _filled_with(text, columns) for name, text in added.items()} | columns


def _filled_with(text: str, like: Columns) -> Cells:
    return pa.repeat(text, len(next(iter(like.values()))))


def _read_sheets(content: bytes, facts: Facts) -> list[Sheet]:
    """The workbook's date system goes to `facts`."""
    if content.startswith(_XLS_MARK):
        return _xls_sheets(content, facts)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" not in archive.namelist():
            return _xlsx_sheets(content, facts)
        with archive.open("content.xml") as stream:
            return _ods_sheets(stream, facts)


def _cell_text(value: object, number_format: str = "") -> str:
    """A stored value as text that the rest of the reader cannot mistake."""
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        return write_clock(_steadied(value))
    if isinstance(value, dt.datetime):
        return str(dt.datetime.min + _steadied(value.replace(tzinfo=None) - dt.datetime.min))
    text = as_text(value)
    if isinstance(value, str | bool):
        return text
    # A percent sign within quotes, or after a backslash, is only a label.
    scaled = "%" in number_format and "%" in re.sub(r'"[^"]*"|\\.', "", number_format)
    return as_stored(text) + AS_PERCENT if scaled else as_stored(text)


def _steadied(time: dt.timedelta) -> dt.timedelta:
    """Days are stored as fractions, so a column filled by adding 1/24 drifts by milliseconds."""
    whole = dt.timedelta(seconds=round(time.total_seconds()))
    return whole if abs(whole - time) <= dt.timedelta(milliseconds=5) else time


def _grid(cells: Iterable[Cell]) -> tuple[np.ndarray, Cells]:
    """For each row and column the place of its text; and the texts, of which the first is empty.

    A small file may describe a huge sheet, so its size is checked before it is spelled out.
    """
    filled = [cell for cell in cells if cell.text.strip()]
    rows = max((cell.row + cell.height for cell in filled), default=0)
    columns = max((cell.column + cell.width for cell in filled), default=0)
    limits.require_table_size("The sheet", rows, columns)
    size = sum(len(cell.text) * cell.height * cell.width for cell in filled)
    limits.require_within("The sheet, unpacked,", size, limits.MAX_FILE_BYTES, "bytes")
    grid = np.zeros((rows, columns), dtype=np.int32)
    for place, (row, column, _, height, width) in enumerate(filled, start=1):
        grid[row : row + height, column : column + width] = place
    return grid, pa.array(["", *(cell.text.strip() for cell in filled)])


def _fill_merged(grid: np.ndarray, texts: Cells, merged: list[tuple[int, int, int]]) -> None:
    """Repeat a label in each row that it is merged over.

    A number to the right of unmerged cells is no label but an amount, which must count once.
    """
    labels = {0}
    for column, first, last in sorted(merged):
        if first < grid.shape[0] and column < grid.shape[1]:
            *before, place = grid[first, : column + 1].tolist()
            if labels.issuperset(before) or not STORED_NUMBER.fullmatch(texts[place].as_py()):
                grid[first : last + 1, column] = place
                labels.add(place)


def _xlsx_sheets(content: bytes, facts: Facts) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    # openpyxl's own `fullCalcOnLoad` is true also where the workbook does not say so.
    about = reader.archive.read(reader.parser.workbook_part_name)
    uncalculated = bool(re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", about))
    facts.since_1904 = reader.wb.epoch.year == 1904
    sheets = []
    for source in reader.wb.worksheets:
        sheet = Sheet(source.title, source.sheet_state == "visible")
        sheet.cells = partial(_xlsx_cells, source, sheet, uncalculated)
        sheets.append(sheet)
    return sheets


def _xlsx_cells(source: Any, sheet: Sheet, uncalculated: bool) -> Iterator[Cell]:
    """Not by `iter_rows`, which makes up every absent row and cell, and hides the formulas."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet._reader import WorkSheetParser

    book = source.parent
    parser = WorkSheetParser(
        None, source._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
    )
    number_format = cache(lambda style: ReadOnlyCell(source, 1, 1, "", "n", style).number_format)
    sheet.merged, sheet.uncomputed = [], 0
    computed_columns, zeros = set(), []
    with source._get_source() as stream:
        for _, node in iterparse(stream):
            if node.tag == f"{_XLSX}mergeCell":
                left, top, right, bottom = range_boundaries(node.get("ref"))
                if top and left and left == right:
                    sheet.merged.append((left - 1, top - 1, bottom - 1))
            elif node.tag == f"{_XLSX}row":
                number, cells = parser.parse_row(node)
                for element, cell in zip(node, cells, strict=True):
                    row, column = number - 1, cell["column"] - 1
                    if element.find(f"{_XLSX}f") is not None:
                        if cell["value"] is None:
                            sheet.uncomputed += element.get("t") != "str"
                        elif uncalculated and element.findtext(f"{_XLSX}v") == "0":
                            zeros.append((row, column))
                        else:
                            computed_columns.add(column)
                    if cell["value"] is not None:
                        shown = number_format(cell["style_id"] or 0) or ""
                        yield Cell(row, column, _xlsx_text(cell, shown, book.epoch))
                node.clear()
    # Writers that cannot calculate store 0. Among other results, a 0 is a result too.
    sheet.placeholders = [place for place in zeros if place[1] not in computed_columns]


def _xlsx_text(cell: dict[str, Any], number_format: str, epoch: dt.datetime) -> str:
    value = cell["value"]
    if isinstance(value, dt.datetime) and "y" not in number_format.lower():
        # A time of 24:00 is stored as 1, which is also the first date of the calendar.
        since = value - max(epoch, dt.datetime(1899, 12, 31))
        value = since if since.days == 1 else value
    return _ERROR if cell["data_type"] == "e" else _cell_text(value, number_format)


def _xls_sheets(content: bytes, facts: Facts) -> list[Sheet]:
    """Through xlrd. Unlike calamine, it tells which cells are percentages."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    facts.since_1904 = bool(book.datemode)
    formats = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]

    def value(cell: Any) -> object:
        match cell.ctype:
            case xlrd.XL_CELL_DATE if cell.value < 2:
                return dt.timedelta(days=cell.value)  # a time of day, or 24:00
            case xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return ""
        return cell.value

    def cells(source: Any) -> Iterator[Cell]:
        for row, in_row in enumerate(source.get_rows()):
            for column, cell in enumerate(in_row):
                yield Cell(row, column, _cell_text(value(cell), formats[cell.xf_index]))

    return [
        Sheet(
            source.name,
            not source.visibility,
            partial(cells, source),
            [
                (left, top, end - 1)
                for top, end, left, right in source.merged_cells
                if right == left + 1
            ],
        )
        for source in book.sheets()
    ]


def _ods_sheets(stream: IO[bytes], facts: Facts) -> list[Sheet]:
    """From the XML, since calamine hides percentages and merged cells, and odfpy is very slow."""
    sheets, hidden_styles = [], set()
    cells: list[Cell] = []
    sheet, number = Sheet(), 0
    for _, node in iterparse(stream):
        if node.tag == f"{_TABLE}table-row":
            cells += _ods_cells(node, number, sheet)
            number += _count(node, "rows-repeated")
            node.clear()
        elif node.tag == f"{_TABLE}table":
            sheet.title, sheet.cells = node.get(f"{_TABLE}name", ""), cells.__iter__
            sheet.visible = node.get(f"{_TABLE}style-name") not in hidden_styles
            sheets.append(sheet)
            cells, sheet, number = [], Sheet(), 0
        elif node.tag == f"{_STYLE}style" and node.findall(f"*[@{_TABLE}display='false']"):
            hidden_styles.add(node.get(f"{_STYLE}name"))
        elif node.tag == f"{_TABLE}null-date":
            facts.since_1904 = node.get(f"{_TABLE}date-value", "").startswith("1904")
    return sheets


def _count(node: Element, what: str) -> int:
    return max(int(node.get(f"{_TABLE}number-{what}", 1)), 1)


def _ods_cells(row: Element, number: int, sheet: Sheet) -> Iterator[Cell]:
    column, height = 0, _count(row, "rows-repeated")
    for cell in row:
        width = _count(cell, "columns-repeated")
        if text := _ods_text(cell):
            yield Cell(number, column, text, height, width)
            if (spanned := _count(cell, "rows-spanned")) > 1 == _count(cell, "columns-spanned"):
                sheet.merged.append((column, number, number + spanned - 1))
        elif cell.get(f"{_TABLE}formula") and cell.find(f"{_TEXT}p") is None:
            sheet.uncomputed += width
        column += width


def _ods_text(cell: Element) -> str:
    kind = cell.get(f"{_OFFICE}value-type", "string")
    shown = " ".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    numeric = kind in ("float", "currency", "percentage")
    stored = cell.get(f"{_OFFICE}value" if numeric else f"{_OFFICE}{kind}-value")
    # An error is stored as the zero of its cell's type.
    zero = kind != "string" and (not numeric or not (stored or "").strip("0."))
    if cell.get(f"{_CALC}value-type") == "error" or (zero and _SHOWN_ERROR.fullmatch(shown)):
        return _ERROR
    if not stored:
        return shown
    # One malformed value stays text, and is an error only if its column is used.
    with suppress(ValueError, OverflowError):
        if numeric:
            value = int(stored) if stored.isdecimal() else float(stored)
            return _cell_text(value, "%" if kind == "percentage" else "")
        if kind == "date" and (date := _DATE.fullmatch(stored)):
            return _cell_text(dt.datetime.fromisoformat(date[1])) + (date[2] or "")
        if kind == "time" and (duration := _DURATION.fullmatch(stored)):
            parts = duration.groupdict("0")
            sign = -1 if parts.pop("sign") else 1
            return _cell_text(
                sign * dt.timedelta(**{unit: float(count) for unit, count in parts.items()})
            )
    return stored
