"""A sheet of any kind of workbook, and its values as the text of cells."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lagwise.data import limits
from lagwise.data.reading.cells import Cells, as_text
from lagwise.data.reading.date_spellings import write_clock
from lagwise.data.reading.numbers import AS_PERCENT, STORED_NUMBER, as_stored
from lagwise.names import counted, quoted

ERROR = "#N/A"  # stands for every kind of error in a cell, in any language


class Cell(NamedTuple):
    """A filled cell, which ods may repeat down and across. Rows and columns count from 0."""

    row: int
    column: int
    text: str
    height: int = 1
    width: int = 1


@dataclass
class Marks:
    """What a sheet holds besides its values."""

    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first and last row
    uncomputed: int = 0  # formulas with no stored value
    placeholders: list[tuple[int, int]] = field(default_factory=list)  # of those that store a 0


@dataclass(frozen=True)
class Sheet:
    """`cells` gives the filled cells row by row. `marks` is valid once all have been read."""

    title: str
    visible: bool
    cells: Callable[[], Iterable[Cell]]
    marks: Marks
    since_1904: bool = False

    def first_columns(self, rows: int) -> list[Cells]:
        first = takewhile(lambda cell: cell.row < rows, self.cells())
        return _columns(*_grid(c._replace(height=min(c.height, rows - c.row)) for c in first))

    def columns(self, notes: list[str]) -> list[Cells]:
        grid, texts = _grid(self.cells())
        for place in self.marks.placeholders:
            grid[place] = 0
        if uncomputed := self.marks.uncomputed + len(self.marks.placeholders):
            notes.append(
                f"Sheet {quoted(self.title)} has {counted(uncomputed, 'formula')} with no stored "
                "value, read as empty. Open the workbook in a spreadsheet, recalculate and save it."
            )
        _fill_merged(grid, texts, self.marks.merged)
        return _columns(grid, texts)


def cell_text(value: object, number_format: str = "") -> str:
    """A stored value as text that the rest of the reader cannot mistake."""
    if value is None:
        return ""
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        return write_clock(_steadied(value) // dt.timedelta(microseconds=1))
    if isinstance(value, dt.datetime):
        return str(dt.datetime.min + _steadied(value.replace(tzinfo=None) - dt.datetime.min))
    text = as_text(value)
    if isinstance(value, str | bool):
        return text
    # A percent sign within quotes, or after a backslash, is only a label.
    scaled = "%" in number_format and "%" in re.sub(r'"[^"]*"|\\.', "", number_format)
    return as_stored(text) + AS_PERCENT * scaled


def _steadied(time: dt.timedelta) -> dt.timedelta:
    """Days are stored as fractions, so a column filled by adding 1/24 drifts by milliseconds."""
    whole = dt.timedelta(time.days, time.seconds + (time.microseconds >= 500_000))
    return whole if abs(whole - time) <= dt.timedelta(milliseconds=5) else time


def _grid(cells: Iterable[Cell]) -> tuple[np.ndarray, list[str]]:
    """The texts, of which the first is empty, and for each row and column the place of its text.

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
    return grid, ["", *(cell.text.strip() for cell in filled)]


def _fill_merged(grid: np.ndarray, texts: list[str], merged: list[tuple[int, int, int]]) -> None:
    """Repeat a label in each row that it is merged over.

    A number to the right of unmerged cells is no label but an amount, which must count once.
    """
    labels = {0}
    for column, first, last in sorted(merged):
        if first < grid.shape[0] and column < grid.shape[1]:
            *before, place = grid[first, : column + 1].tolist()
            if labels.issuperset(before) or not STORED_NUMBER.fullmatch(texts[place]):
                grid[first : last + 1, column] = place
                labels.add(place)


def _columns(grid: np.ndarray, texts: list[str]) -> list[Cells]:
    cells = pa.array(texts, type=pa.string())
    return [cells.take(places) for places in grid.T]
