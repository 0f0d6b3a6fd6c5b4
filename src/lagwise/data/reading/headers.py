"""Where the table lies among titles, units, totals and footnotes, and which row names it."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.reading.cells import Cells, TextTable, is_one_of, matches, tidy, to_mask
from lagwise.data.reading.column_names import named_columns
from lagwise.data.reading.date_numbers import YEAR, YEAR_LABEL
from lagwise.data.reading.footers import data_rows
from lagwise.data.reading.kinds import (
    DATE,
    EMPTY,
    MISSING,
    REMARKED_NUMBER,
    TEXT,
    VALUE,
    cell_kinds,
    usual_kinds,
)
from lagwise.data.reading.options import Named, ReadOptions
from lagwise.data.reading.second_table import second_table
from lagwise.errors import LagwiseError
from lagwise.names import counted, quoted

_HEAD = 200
_DATE_FORMAT = r"(?i:[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_: ]+|[%‰$€£°].{0,2}|[kMGTmµ]?(?:Wh?|VA?|A|g|m|s|l|L|Pa|Hz|J)(?:/\w+|[²³23])?"
    r"|(?i:units?|avg|smp|tot|usd|eur|gbp|pcs|hpa|ppm|deg ?[cf]|utc)"
    r"|(?i:analog|digital|counter|string|float\d*|double|int(?:eger|\d+)|numeric|boolean)"
    rf"|{_DATE_FORMAT}"
)
# Some of these are also names of columns, so only a whole row of them counts.
_TYPE = re.compile(
    r"(?i)<?(?:\d+[sdn]|date(?:time\d*)?|time(?:stamp)?|dttm|text|str(?:ing)?|chr|(?:var)?char|fct"
    r"|object|category|num(?:ber|eric)?|real|decimal|dbl|double|(?:float|(?:big|u)?int)\d*|integer"
    r"|long|bool(?:ean)?|lgl)(?:[(\[].*[)\]])?>?"
)
# Rows that describe each series, with their subject where the dates will be.
_ABOUT_SERIES = re.compile(
    r"(?i)(?:pre)?units?|(?:\w+ )?(?:notes?|code|type|id)|cdid|source.*|.*release.*|frequency"
)


def find_table(
    columns: list[Cells], options: ReadOptions, named: Named, notes: list[str]
) -> TextTable:
    filled = np.array([to_mask(pc.not_equal(column, "")) for column in columns])
    if not filled.any():
        raise LagwiseError("The file is empty.")
    stop = int(np.flatnonzero(filled.any(axis=0))[-1]) + 1
    columns = [cells[:stop] for cells, used in zip(columns, filled, strict=True) if used.any()]
    head = cell_kinds([cells[:_HEAD] for cells in columns], options)
    # Bare years are dates too, where quarters or months share their column.
    for place in np.flatnonzero((head == DATE).sum(axis=0) >= 4):
        head[matches(columns[place][:_HEAD], YEAR), place] = DATE
    usual = usual_kinds(head)
    # A row of dates above columns of numbers holds their names.
    naming = (head == DATE) & (usual == VALUE)
    head[naming & (naming.sum(axis=1, keepdims=True) >= 3)] = TEXT
    header, start = _header_and_start(columns, head, usual, options.header, named)
    names = [""] * len(columns) if header is None else [tidy(c[header].as_py()) for c in columns]
    body = [cells[start:] for cells in columns]
    if (top := second_table(body, names, usual, options)) is not None:
        title = next(text for row in range(top, stop) for c in body if (text := c[row].as_py()))
        notes.append(
            f"Left out a second table: the {counted(stop - start - top, 'row')} from "
            f"{quoted(title)} on. To read it, give it a file of its own."
        )
        return find_table([cells[: start + top] for cells in columns], options, named, notes)

    if skipped := int((head[:start] != EMPTY).any(axis=1).sum()) - (header is not None):
        notes.append(f"Skipped {counted(skipped, 'row')} of titles or units above the data.")
    keep = data_rows(body, names, usual, options, notes)
    if not keep.any():
        raise LagwiseError("The table has no rows of data.")
    if not keep.all():
        body = [cells.filter(keep) for cells in body]
    used = [
        (name, cells)
        for name, cells in zip(names, body, strict=True)
        if name or not is_one_of(cells, ("",)).all()
    ]
    if header is None:
        notes.append("Found no header, so columns are named by their number; see data.header.")
    end = start + int(np.flatnonzero(keep)[-1]) + 1
    around = [row for row in (*range(start), *range(end, stop)) if row != header]
    remarks = tuple(" ".join(cells[row].as_py() for cells in columns) for row in around)
    return TextTable(named_columns(used, header is not None, notes), header is not None, remarks)


def _header_and_start(
    columns: list[Cells],
    head: np.ndarray,
    usual: np.ndarray,
    wanted: bool | int | None,
    named: Named,
) -> tuple[int | None, int]:
    """The row of names, if any, and the first row of data."""
    occupied = np.flatnonzero((head != EMPTY).any(axis=1))
    if not len(occupied):
        raise LagwiseError(f"The first {_HEAD} rows are empty.")
    start = _first_data_row(head, usual)

    def texts(row: int) -> list[str]:
        return [text for cells in columns if (text := cells[row].as_py())]

    if wanted is not None and not isinstance(wanted, bool):
        if wanted > len(occupied):
            raise LagwiseError(f"data.header={wanted} is past the rows that could hold names.")
        header = int(occupied[wanted - 1])
        # Rows of types and units may lie between the names and the data.
        between = range(header + 1, start or 0)
        data = (r for r in between if VALUE in head[r] or head[r].max() == MISSING)
        return header, next(data, max(header + 1, start or 0))
    if start is None:
        return (None, 0) if wanted is False else (int(occupied[0]), int(occupied[0]) + 1)
    above = [int(row) for row in occupied if row < start]
    names_above = above and len(texts(above[-1])) >= len(texts(start)) - 1
    numbered_target = named.has_target(f"column {n + 1}" for n in range(len(columns)))
    if wanted is None and _lists_years(texts(start)) and not (names_above or numbered_target):
        return start, start + 1
    # Move the start up over data rows whose values are missing or malformed.
    while above and _is_faulty_data(head[above[-1]], texts(above[-1]), head[above[:-1]]):
        start = above.pop()
    if wanted is False:
        return None, start
    width = np.count_nonzero(usual != EMPTY)
    above = [row for row in above if (head[row] > MISSING).any()]
    above = [row for row in above if 2 * len(texts(row)) >= width]
    if usual[0] == DATE:
        rest = list(above)
        while rest and _ABOUT_SERIES.fullmatch(columns[0][rest[-1]].as_py()):
            rest.pop()
        described = len(above) - len(rest) > 1 and rest and (head[rest[-1]] == TEXT).all()
        if described and not any(map(named.has, texts(above[-1]))):
            above = rest
    if naming := [row for row in above if named.has_target(texts(row))]:
        above = [row for row in above if naming[0] <= row <= naming[-1]]
    while len(above) > 1 and _explains(texts(above[-1]), texts(above[-2]), head[above[-2]]):
        above.pop()
    if above and (wanted or len(texts(above[-1])) > 1 or width == 1 or start - above[-1] == 1):
        return above[-1], start
    numbered = width > 1 and texts(start) == [str(n) for n in range(len(texts(start)))]
    if wanted or (numbered and _breaks_with_rest(columns, start)):
        return start, start + 1
    return None, start


def _lists_years(texts: list[str]) -> bool:
    """Whether a row is mostly years in order, which name columns and are no data."""
    years = [int(found[1]) for text in texts if (found := re.fullmatch(YEAR_LABEL, text))]
    steps = np.diff(years)
    if len(years) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    other_numbers = sum(bool(re.fullmatch(r"[-\d.,]+", text)) for text in texts) - len(years)
    return bool(np.isin(np.abs(steps), (1, 2, 5, 10)).mean() >= 0.75) and other_numbers <= 0


def _first_data_row(head: np.ndarray, usual: np.ndarray) -> int | None:
    valued = head[:, usual >= VALUE]
    if not valued.size:
        return None
    values, words = (valued >= VALUE).sum(axis=1), (valued == TEXT).sum(axis=1)
    dates = head[:, usual == DATE]
    dated = (dates == DATE).any(axis=1) if dates.size else words == 0
    like_data = (values > 0) & dated
    like_names = (words > values) & ~like_data
    widths = (head != EMPTY).sum(axis=1)
    for row in np.flatnonzero(like_data):
        # Skip metadata such as "Rows, 45": it looks like data, but a wider header follows it.
        seen = widths[: row + 1][like_names[: row + 1]].max(initial=widths[row])
        following = slice(row + 1, row + 30)
        if not (like_names[following] & (widths[following] > seen)).any():
            return int(row)
    return None


def _is_faulty_data(kinds: np.ndarray, texts: list[str], higher: np.ndarray) -> bool:
    """Whether a row just above the first valid data row is data too, with bad or missing values.

    `higher` holds the cell kinds of the rows above it.
    """
    if (kinds <= MISSING).all():
        return set("".join(texts)) != {"-"}  # a row of dashes is a divider, or means "no unit"
    if not len(higher) or (higher[-1] != TEXT)[kinds != EMPTY].any():
        return False
    return bool((kinds >= VALUE).any()) or any(map(REMARKED_NUMBER.fullmatch, texts))


def _explains(row: list[str], above: list[str], kinds_above: np.ndarray) -> bool:
    """Whether a row holds units or the like for the names in the row above it."""
    # The time column may have no name, and only its format in the row of units.
    unnamed = kinds_above[0] == EMPTY and bool(re.fullmatch(_DATE_FORMAT, row[0]))
    if len(above) + unnamed < len(row) or (kinds_above >= VALUE).any():
        return False
    units = sum(bool(_UNIT.fullmatch(text)) for text in row)
    repeats = len(set(row)) < len(row) and len(set(above)) == len(above)
    return 2 * units >= len(row) or repeats or all(map(_TYPE.fullmatch, row))


def _breaks_with_rest(columns: list[Cells], row: int) -> bool:
    """Whether the next row is not all integers, so that 0, 1, 2 is pandas' default header."""
    following = [cells[row + 1 : row + 2] for cells in columns]
    return not matches(pa.concat_arrays(following), r"\d+").all()
