"""Classifying cells by content, to tell data rows from titles, headers and footnotes."""

import re

import numpy as np
import pyarrow as pa

from lagwise.data.reading.cells import Cells, is_missing, is_one_of, matches
from lagwise.data.reading.date_spellings import CLOCK
from lagwise.data.reading.dates import is_date
from lagwise.data.reading.inference import FALSE, TRUE
from lagwise.data.reading.numbers import is_number
from lagwise.data.reading.options import ReadOptions

EMPTY, MISSING, TEXT, VALUE, DATE = range(5)
# A number with a remark, such as "about 12.5", is a bad data cell and not a column name.
REMARKED_NUMBER = re.compile(
    r"(?i)(?:[~<>≈]|approx\.?|about|ca\.?|est\.?) ?-?\d.*|\D+ -?\d+[.,]\d+"
)


def cell_kinds(columns: list[Cells], options: ReadOptions) -> np.ndarray:
    """The kind of each cell, from EMPTY to DATE, as an array of shape (rows, columns)."""
    cells = pa.concat_arrays(columns)
    kinds = np.full(len(cells), TEXT)
    kinds[is_number(cells) | is_one_of(cells, TRUE + FALSE)] = VALUE
    kinds[is_missing(cells)] = MISSING
    kinds[is_one_of(cells, ("",))] = EMPTY
    rest = np.flatnonzero(kinds == TEXT)
    texts = cells.take(rest)
    dates = is_date(texts) | is_date(texts, options.date_format)
    kinds[rest[dates]] = DATE
    kinds[rest[matches(texts, CLOCK)]] = VALUE
    return kinds.reshape(len(columns), -1).T


def like_marked_note(kinds: np.ndarray) -> np.ndarray:
    """Which rows have only words after their first cell, as a numbered footnote has."""
    return (kinds[..., 0] != DATE) & (kinds[..., 1:].max(axis=-1, initial=EMPTY) == TEXT)


def usual_kinds(head: np.ndarray) -> np.ndarray:
    """Each column's commonest kind in the later half of `head`. Ties go to dates, then values."""
    rows = head[(head >= VALUE).any(axis=1)]
    if (rows >= VALUE).sum(axis=1).max(initial=0) > 3:
        rows = rows[~like_marked_note(rows)]
    later = rows[len(rows) // 2 :] if len(rows) else head
    counts = np.array([(later == kind).sum(axis=0) for kind in (DATE, VALUE, TEXT)])
    return np.where(counts.any(axis=0), np.array([DATE, VALUE, TEXT])[counts.argmax(axis=0)], EMPTY)
