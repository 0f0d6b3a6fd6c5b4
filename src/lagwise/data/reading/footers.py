"""Finding the rows to drop among and below the data: totals, footnotes and repeated headers."""

import re

import numpy as np
import pyarrow.compute as pc

from lagwise.data.reading.cells import Cells, matches, to_mask
from lagwise.data.reading.kinds import (
    DATE,
    REMARKED_NUMBER,
    TEXT,
    VALUE,
    cell_kinds,
    like_marked_note,
)
from lagwise.data.reading.options import ReadOptions
from lagwise.names import counted, quoted

_FOOT = 200
_VALUED_FOOT = 20  # further up, a row with values is data, however its label is spelled
_WORDS = r"(?s).*\pL{3}.*"
_TOTAL = (
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt|razem|average|avg|mean"
    r"|итого|всего|合计|合計|总计)(?:[ :(].*)?"
)


def data_rows(
    body: list[Cells], names: list[str], usual: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Which rows hold data: not totals, footnotes, or the header again."""
    rows = len(body[0])
    again = np.all([to_mask(pc.equal(c, name)) for c, name in zip(body, names, strict=True)], 0)
    keep = ~again if any(names) else np.ones(rows, dtype=bool)
    if not keep.all():
        notes.append(f"Dropped {counted(int(again.sum()), 'repeat')} of the header.")
    totals = np.zeros(rows, dtype=bool)
    for cells, kind in zip(body, usual, strict=True):
        if kind == DATE:
            totals |= matches(cells, _TOTAL) | matches(cells, ".* total")

    first = max(rows - _FOOT, 1)
    foot = cell_kinds([cells[first:] for cells in body], options) if rows > 1 else np.empty((0, 0))
    stop = rows
    for row in range(rows - 1, first - 1, -1):
        kinds = foot[row - first]
        if row < rows - _VALUED_FOOT and (kinds[1:] >= VALUE).any():
            break
        is_total = _is_total(body, row, kinds, usual)
        if not (is_total or _is_footnote(body, row, kinds, usual)):
            break
        totals[row] |= is_total
        stop = row
    if footnotes := [
        row for row in range(stop, rows) if not totals[row] and foot[row - first].any()
    ]:
        example = next(text for cells in body if (text := cells[footnotes[0]].as_py()))
        notes.append(f"Skipped {counted(len(footnotes), 'row')} below the data: {quoted(example)}.")
    if totals.any():
        notes.append(f"Dropped {counted(int(totals.sum()), 'row')} of totals.")
    keep[stop:] = False
    return keep & ~totals


def _is_total(body: list[Cells], row: int, kinds: np.ndarray, usual: np.ndarray) -> bool:
    if (kinds[usual == DATE] == DATE).any():
        return False  # "Total" with a date is the name of a series
    for cells, kind in zip(body, kinds, strict=True):
        if kind == TEXT and matches(cells[row : row + 1], _TOTAL)[0]:
            return _occurs_once(cells, row)
    return False


def _is_footnote(body: list[Cells], row: int, kinds: np.ndarray, usual: np.ndarray) -> bool:
    """Whether a row has words in place of dates and values. A mistyped date does not count."""
    if not kinds.any():
        return True
    if (kinds[usual == DATE] == DATE).any() or not (usual >= VALUE).any():
        return False
    lead = int(np.flatnonzero(kinds)[0])
    text = body[lead][row].as_py()
    # A mark such as 1 or E, and its explanation where the values would be.
    if like_marked_note(kinds) and len(text) <= 3 and (usual[1:] == VALUE).sum() > 1:
        return bool(np.count_nonzero(kinds) == 2 and matches(body[1][row : row + 1], _WORDS)[0])
    if kinds[lead] != TEXT or REMARKED_NUMBER.fullmatch(text):
        return False
    if usual[lead] >= VALUE:
        return bool(re.search(r"[^\W\d]{3}", text)) and (kinds == VALUE).sum() <= 1
    return lead == 0 and np.count_nonzero(kinds) == 1 and _occurs_once(body[lead], row)


def _occurs_once(cells: Cells, row: int) -> bool:
    return pc.sum(pc.equal(cells, cells[row])).as_py() == 1
