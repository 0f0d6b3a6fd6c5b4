"""The table in an xlsx, xls or ods workbook: one sheet, or a sheet for each month or year."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from functools import cache, lru_cache, partial
from itertools import compress, takewhile
from operator import itemgetter
from typing import IO, Any, NamedTuple, TypeAlias
from xml.etree.ElementTree import Element, iterparse

import numpy as np
import pyarrow as pa
from pandas.api.types import is_list_like

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, ignoring
from lagwise.core.names import counted, fold, listing, quoted, require_name
from lagwise.io.cells import Cells, Columns, as_text, matches
from lagwise.io.date_numbers import YEAR, names_time, part_columns, part_named
from lagwise.io.dates import CENTURY, MONTHS, mostly_dates, read_day, write_clock
from lagwise.io.files import ZIP_MARK
from lagwise.io.numbers import AS_PERCENT, STORED_NUMBER, as_stored
from lagwise.io.reading import Facts, Named, ReadOptions, refusing_damage
from lagwise.io.surroundings import DATE, MISSING, TEXT, VALUE, cell_kinds, find_table

_GLANCE = 60  # rows that show whether a sheet holds data
_FEW_ROWS = 8  # a small sheet with no more is no series, though it has times
_CONTENTS = re.compile(
    r"(?:tableof)?contents?|toc|index|inhalt(?:sverzeichnis)?|sommaire|indice|spistresci|содержание"
    r"|cover|readme|about|notes|info(?:rmation)?|metadata"
)
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_ERROR = "#N/A"  # stands for every kind of error in a cell, in any language
_OPEN_DOCUMENT = re.compile(r"\{urn:oasis:names:tc:opendocument:.*\}")
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_SHOWN_ERROR = re.compile(r"#[^\W\d]\S*|Err:\d+")
_DURATION = re.compile(
    r"-?P(?:0+Y)?(?:0+M)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)


# Merged cells: the first row and the one after the last, and the same of the columns.
Area: TypeAlias = tuple[int, int, int, int]


class Cell(NamedTuple):
    """A filled cell, which ods may repeat down and across. Rows and columns count from 0."""

    row: int
    column: int
    text: str
    height: int = 1
    width: int = 1


@dataclass(eq=False)
class Sheet:
    """`cells` gives the filled cells row by row. The later fields are valid once all are read."""

    title: str = ""
    visible: bool = True
    cells: Callable[[], Iterable[Cell]] = tuple
    merged: list[Area] = field(default_factory=list)
    uncomputed: int = 0  # formulas with no stored value
    placeholders: Sequence[tuple[int, int]] = ()  # the row and column of those that store a 0

    def glance(self, named: Named) -> tuple:
        """How many of its first rows have numbers; and whether it has times, data and the target.

        Notes are mostly words, and have no times or a title that says what they are.
        """
        first = takewhile(lambda cell: cell.row < _GLANCE, self.cells())
        grid, texts = _grid(
            cell._replace(height=min(cell.height, _GLANCE - cell.row)) for cell in first
        )
        kinds = cell_kinds([texts])[grid, 0]
        timed = DATE in kinds or matches(texts, YEAR).any()
        wordy = 2 * (kinds == TEXT).sum() >= (kinds > MISSING).sum()
        notes = wordy and (not timed or _CONTENTS.fullmatch(fold(self.title)))
        return (
            (kinds == VALUE).any(axis=1).sum(),
            timed,
            not notes,
            named.has_target(texts.to_pylist()),
        )

    def table(self, options: ReadOptions, named: Named, facts: Facts) -> Columns:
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
        if not grid.size:
            raise LagwiseError(" ".join([f"Sheet {quoted(self.title)} is empty.", *facts.notes]))
        _fill_merged(grid, texts, self.merged)
        return find_table([*map(texts.take, grid.T)], options, named, facts)


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MARK, _XLS_MARK))


def read_workbook(content: bytes, options: ReadOptions, named: Named, facts: Facts) -> Columns:
    # openpyxl warns of styles and extensions that it leaves out; only values matter here.
    with (
        ignoring(module="openpyxl"),
        refusing_damage("The workbook cannot be read; it may be damaged or protected"),
    ):
        return _table(_read_sheets(content, facts), options, named, facts)


def _table(sheets: list[Sheet], options: ReadOptions, named: Named, facts: Facts) -> Columns:
    if (wanted := options.sheet) is None:
        rivals, parts = _candidates(sheets, named) if sheets[1:] else (sheets, [])
    else:
        names: Any = wanted if is_list_like(wanted) else [wanted]
        rivals = parts = sheets = [_named(sheets, name) for name in names]
    if parts[1:] and options.layout != "long":
        trial = deepcopy(facts)
        trial.note(
            f"Joined the sheets {_titles(parts)}, which have the same columns and different times; "
            "data.sheet chooses one.",
            guess=True,
        )
        # A sheet that is no table must not stop another from being read.
        with suppress(LagwiseError):
            tables = [_with_title(part.title, part.table(options, named, trial)) for part in parts]
            if joined := _joined(tables):
                vars(facts).update(vars(trial))
                return joined
    if len(rivals) != 1:
        raise LagwiseError(
            f"The table could be in any of the sheets {_titles(rivals)}. Choose one with "
            "data.sheet, or list several that have the same columns and different times."
        )
    if others := _titles(sheet for sheet in sheets if sheet not in rivals):
        facts.note(f"Read sheet {_titles(rivals)}; data.sheet chooses another: {others}.", True)
    return rivals[0].table(options, named, facts)


def _titles(sheets: Iterable[Sheet]) -> str:
    return listing(sheet.title for sheet in sheets)


def _candidates(sheets: list[Sheet], named: Named) -> tuple[list[Sheet], list[Sheet]]:
    """The sheets that could each be the table; and any whose titles make them parts of one."""
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    rows, timed, *signs = np.array([sheet.glance(named) for sheet in sheets]).T
    for sign in signs:
        rows = rows * sign if (rows * sign).any() else rows
    rivals = [*compress(sheets, (2 * rows >= rows.max()) | (timed * rows > _FEW_ROWS))]
    # A month that has only begun has few numbers, and one to come has none.
    parts = [part for part in compress(sheets, rows) if _stem(part) == _stem(rivals[0])]
    return rivals if rows.any() else rivals[:1], parts if {*rivals} <= {*parts} else []


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    by_title = {sheet.title: sheet for sheet in sheets}
    if isinstance(wanted, int) and str(wanted) not in by_title and 1 <= wanted <= len(sheets):
        return sheets[wanted - 1]
    return by_title[require_name(wanted, by_title, "data.sheet", "sheet")]


def _stem(sheet: Sheet) -> list[str]:
    """Its title without its months and numbers. "Budget" does not continue "Sales 2024"."""
    return [word for word in map(fold, re.findall(r"[^\W\d_]+", sheet.title)) if word not in MONTHS]


def _joined(sheets: list[Columns]) -> Columns | None:
    """Sheets with the same columns as one table, unless they share times, as two places would."""
    names = {fold(name): name for name in max(sheets, key=len)}
    aligned = []
    for columns in sheets:
        found = {names.get(fold(name), ""): cells for name, cells in columns.items()}
        if "" in found or len(found) < max(len(columns), 2):
            return None
        aligned.append(dict.fromkeys(names.values(), _filled_with("", columns)) | found)
    first = aligned[0]
    dated = [name for name, cells in first.items() if mostly_dates(cells)]
    keys = dated[:1] or part_columns(list(first)).values() or [*filter(names_time, first)]
    times = [
        {*zip(*(columns[name].to_pylist() for name in keys), strict=True)} for columns in aligned
    ]
    counts = [*map(len, times)]
    # Each sheet may end with the time that the next begins with.
    if sum(counts) - len(set().union(*times)) >= min(len(sheets), max(counts)):
        return None
    return {name: pa.concat_arrays([columns[name] for columns in aligned]) for name in first}


def _with_title(title: str, columns: Columns) -> Columns:
    """The columns, with the year and month of a title such as "Jan 2024" if the rows lack them."""
    parts, added = {*map(part_named, columns)}, {}
    if "year" in parts or any(map(mostly_dates, columns.values())):
        return columns
    month = read_day(title).get("month")
    if month and month[0] >= CENTURY and "day" in parts and "month" not in parts:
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
    match value:
        case time():
            return _cell_text(datetime.combine(date.min, value) - datetime.min)
        case timedelta():
            return write_clock(_steadied(value))
        case datetime():
            start = datetime.min.replace(tzinfo=value.tzinfo)
            return str(start + _steadied(value - start))
        case str() | bool():
            return str(value)
    # A percent sign within quotes, or after a backslash, is only a label.
    scaled = "%" in number_format and "%" in re.sub(r'"[^"]*"|\\.', "", number_format)
    return as_stored(as_text(value)) + (AS_PERCENT if scaled else "")


def _steadied(span: timedelta) -> timedelta:
    """Days are stored as fractions, so a column filled by adding 1/24 drifts by milliseconds."""
    whole = timedelta(seconds=round(span.total_seconds()))
    return whole if abs(whole - span) <= timedelta(milliseconds=5) else span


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


def _fill_merged(grid: np.ndarray, texts: Cells, merged: list[Area]) -> None:
    """Repeat a label in each row that it is merged over.

    A number to the right of unmerged cells is no label but an amount, which must count once.
    """
    labels = {0}
    for top, bottom, left, right in sorted(merged, key=itemgetter(2)):
        if right == left + 1 and grid[top:bottom, left:right].size:
            *before, place = grid[top, :right]
            if labels.issuperset(before) or not STORED_NUMBER.fullmatch(texts[place].as_py()):
                grid[top:bottom, left] = place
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
    from openpyxl.worksheet._reader import (
        FORMULA_TAG,
        MERGE_TAG,
        ROW_TAG,
        VALUE_TAG,
        WorkSheetParser,
    )

    book = source.parent
    parser = WorkSheetParser(
        None, source._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
    )
    number_format = cache(lambda style: ReadOnlyCell(source, 1, 1, "", "n", style).number_format)
    sheet.uncomputed, computed_columns, zeros = 0, set(), []
    with source._get_source() as stream:
        for _, node in iterparse(stream):
            if node.tag == MERGE_TAG:
                areas = (range_boundaries(area.get("ref")) for area in node)
                sheet.merged = [
                    (top - 1, bottom, left - 1, right)
                    for left, top, right, bottom in areas
                    if top and left
                ]
            elif node.tag == ROW_TAG:
                number, cells = parser.parse_row(node)
                for element, cell in zip(node, cells, strict=True):
                    row, column, value = number - 1, cell["column"] - 1, cell["value"]
                    if element.find(FORMULA_TAG) is not None:
                        if value is None:
                            sheet.uncomputed += element.get("t") != "str"
                        elif uncalculated and element.findtext(VALUE_TAG) == "0":
                            zeros.append((row, column))
                        else:
                            computed_columns.add(column)
                    if value is not None:
                        shown = number_format(cell["style_id"] or 0) or ""
                        text = _xlsx_text(value, shown, book.epoch)
                        yield Cell(row, column, _ERROR if cell["data_type"] == "e" else text)
                node.clear()
    # Writers that cannot calculate store 0. Among other results, a 0 is a result too.
    sheet.placeholders = [place for place in zeros if place[1] not in computed_columns]


def _xlsx_text(value: object, number_format: str, epoch: datetime) -> str:
    if isinstance(value, datetime) and "y" not in number_format.lower():
        # A time of 24:00 is stored as 1, which is also the first date of the calendar.
        since = value - max(epoch, datetime(1899, 12, 31))
        value = since if since.days == 1 else value
    return _cell_text(value, number_format)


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
                return timedelta(days=cell.value)  # a time of day, or 24:00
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
        Sheet(source.name, not source.visibility, partial(cells, source), source.merged_cells)
        for source in book.sheets()
    ]


def _ods_sheets(stream: IO[bytes], facts: Facts) -> list[Sheet]:
    """From the XML, since calamine hides percentages and merged cells, and odfpy is very slow."""
    sheets, hidden_styles = [], set()
    cells: list[Cell] = []
    sheet, number = Sheet(), 0
    for _, node in iterparse(stream):
        node.tag = _short_name(node.tag)
        node.attrib = {_short_name(name): value for name, value in node.items()}
        match node.tag:
            case "table-row":
                cells += _ods_cells(node, number, sheet)
                number += _count(node, "rows-repeated")
                node.clear()
            case "table":
                sheet.title, sheet.cells = node.get("name", ""), cells.__iter__
                sheet.visible = node.get("style-name") not in hidden_styles
                sheets.append(sheet)
                cells, sheet, number = [], Sheet(), 0
            case "style" if node.findall("*[@display='false']"):
                hidden_styles.add(node.get("name"))
            case "null-date":
                facts.since_1904 = node.get("date-value", "").startswith("1904")
    return sheets


@lru_cache
def _short_name(name: str) -> str:
    """Without its namespace, if that is one of the standard's."""
    return _OPEN_DOCUMENT.sub("", name)


def _count(node: Element, what: str) -> int:
    return max(int(node.get(f"number-{what}", 1)), 1)


def _ods_cells(row: Element, number: int, sheet: Sheet) -> Iterator[Cell]:
    column, height = 0, _count(row, "rows-repeated")
    for cell in row:
        width = _count(cell, "columns-repeated")
        if text := _ods_text(cell):
            yield Cell(number, column, text, height, width)
            if (spanned := _count(cell, "rows-spanned")) > 1:
                right = column + _count(cell, "columns-spanned")
                sheet.merged.append((number, number + spanned, column, right))
        elif cell.get("formula") and cell.find("p") is None:
            sheet.uncomputed += width
        column += width


def _ods_text(cell: Element) -> str:
    kind = cell.get("value-type", "string")
    shown = " ".join("".join(line.itertext()) for line in cell.findall("p"))
    numeric = kind in ("float", "currency", "percentage")
    stored = cell.get("value" if numeric else f"{kind}-value", "")
    # An error is stored as the zero of its cell's type.
    zero = kind != "string" and not (numeric and stored.strip("0."))
    if cell.get(_CALC_TYPE) == "error" or (zero and _SHOWN_ERROR.fullmatch(shown)):
        return _ERROR
    # One malformed value stays text, and is an error only if its column is used.
    with suppress(ValueError, OverflowError):
        if numeric:
            value = int(stored) if stored.isdecimal() else float(stored)
            return _cell_text(value, "%" if kind == "percentage" else "")
        if kind == "date":
            return _cell_text(datetime.fromisoformat(stored))
        if kind == "time" and (duration := _DURATION.fullmatch(stored)):
            span = timedelta(
                **{unit: float(count) for unit, count in duration.groupdict("0").items()}
            )
            return _cell_text(-span if stored.startswith("-") else span)
    return stored or shown
