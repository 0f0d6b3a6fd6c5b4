"""Where the table lies among titles, units, totals and footnotes, and its columns' names."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.names import counted, distinct, quoted
from lagwise.data.reading.cells import Cells, is_one_of, matches, tidy, to_mask
from lagwise.data.reading.date_spellings import CLOCK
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
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError

_HEAD = 200
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_: ]+|[%‰$€£°].{0,2}|[kMGTmµ]?(?:Wh?|VA?|A|g|m|s|l|L|Pa|Hz|J)(?:/\w+|[²³23])?"
    r"|(?i:units?|avg|smp|tot|usd|eur|gbp|pcs|hpa|ppm|deg ?[cf]|utc)"
    r"|(?i:[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
)


@dataclass(frozen=True)
class Layout:
    columns: dict[str, Cells]
    has_header: bool


def find_table(columns: list[Cells], options: ReadOptions, notes: list[str]) -> Layout:
    filled = np.array([to_mask(pc.not_equal(column, "")) for column in columns])
    if not filled.any():
        raise LagwiseError("The file is empty.")
    stop = int(np.flatnonzero(filled.any(axis=0))[-1]) + 1
    columns = [cells[:stop] for cells, used in zip(columns, filled, strict=True) if used.any()]
    head = cell_kinds([cells[:_HEAD] for cells in columns], options)
    usual = usual_kinds(head)
    header, start = _header_and_start(columns, head, usual, options.header)
    if skipped := int((head[:start] != EMPTY).any(axis=1).sum()) - (header is not None):
        notes.append(f"Skipped {counted(skipped, 'row')} of titles or units above the data.")

    names = [""] * len(columns) if header is None else [tidy(c[header].as_py()) for c in columns]
    body = [cells[start:] for cells in columns]
    keep = data_rows(body, names, usual, options, notes)
    if not keep.any():
        raise LagwiseError("The table has no rows of data.")
    if not keep.all():
        body = [cells.filter(keep) for cells in body]
    named = [
        (name, cells)
        for name, cells in zip(names, body, strict=True)
        if name or not is_one_of(cells, ("",)).all()
    ]
    if header is None:
        notes.append("Found no header: columns are named by their number.")
    return Layout(_named_columns(named, header is not None), header is not None)


def _header_and_start(
    columns: list[Cells], head: np.ndarray, usual: np.ndarray, wanted: bool | int | None
) -> tuple[int | None, int]:
    """The row of names, if any, and the first row of data."""
    occupied = np.flatnonzero((head != EMPTY).any(axis=1))
    if not len(occupied):
        raise LagwiseError(f"The first {_HEAD} rows are empty.")
    if wanted is not None and not isinstance(wanted, bool):
        if wanted > len(occupied):
            raise LagwiseError(f"data.header={wanted} is past the rows that could hold names.")
        return int(occupied[wanted - 1]), int(occupied[wanted - 1]) + 1
    start = _first_data_row(head, usual)
    if start is None:
        return (None, 0) if wanted is False else (int(occupied[0]), int(occupied[0]) + 1)

    def texts(row: int) -> list[str]:
        return [text for cells in columns if (text := cells[row].as_py())]

    above = [int(row) for row in occupied if row < start]
    # Move the start up over data rows whose values are missing or malformed.
    while above and _is_faulty_data(head[above[-1]], texts(above[-1]), head[above[:-1]]):
        start = above.pop()
    if wanted is False:
        return None, start
    width = np.count_nonzero(usual != EMPTY)
    above = [row for row in above if (head[row] > MISSING).any()]
    above = [row for row in above if 2 * len(texts(row)) >= width]
    while len(above) > 1 and _explains(texts(above[-1]), texts(above[-2]), head[above[-2]]):
        above.pop()
    if above and (wanted or len(texts(above[-1])) > 1 or width == 1 or start - above[-1] == 1):
        return above[-1], start
    numbered = width > 1 and texts(start) == [str(n) for n in range(len(texts(start)))]
    if wanted or (numbered and _breaks_with_rest(columns, start)):
        return start, start + 1
    return None, start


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
    if len(above) < len(row) or (kinds_above >= VALUE).any():
        return False
    units = sum(bool(_UNIT.fullmatch(text)) for text in row)
    repeats = len(set(row)) < len(row) and len(set(above)) == len(above)
    return 2 * units >= len(row) or repeats


def _breaks_with_rest(columns: list[Cells], row: int) -> bool:
    """Whether the next row is not all integers, so that 0, 1, 2 is pandas' default header."""
    following = [cells[row + 1 : row + 2] for cells in columns]
    return not matches(pa.concat_arrays(following), r"\d+").all()


def _named_columns(named: list[tuple[str, Cells]], has_header: bool) -> dict[str, Cells]:
    names = [name for name, _ in named]
    columns = [cells for _, cells in named]
    if has_header and not names[-1] and len(names) > 1:
        names = _short_header(names, columns)
    numbered = [name or f"column {number}" for number, name in enumerate(names, start=1)]
    return dict(zip(distinct(numbered), columns, strict=True))


def _short_header(names: list[str], columns: list[Cells]) -> list[str]:
    """Names for rows that are longer than their header."""
    if matches(columns[1][:_HEAD], CLOCK).all() and all(names[:-1]):
        return [names[0], "time of day", *names[1:-1]]  # a space split the time stamp
    if columns[0][:3].to_pylist() == ["1", "2", "3"] and all(names[:-1]):
        return ["", *names[:-1]]  # R leaves its row numbers unnamed
    # Digits beyond the last named column suggest a number that was split at its comma.
    spilled = matches(columns[-1], r"[\d.]+")
    if spilled.any():
        row = int(spilled.argmax())
        fields = ",".join(cells[row].as_py() for cells in columns)
        raise LagwiseError(
            f"Data row {row + 1:,} has more fields than the header has names: {quoted(fields)}. "
            "Name every column, and put quotes around numbers that hold commas."
        )
    return names
