"""What the cells of a few rows look like, which tells data from the words around it."""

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
# A reading with a word by it, as in "about 12.5", is a faulty cell and not a column's name.
REMARKED_NUMBER = re.compile(
    r"(?i)(?:[~<>≈]|approx\.?|about|ca\.?|est\.?) ?-?\d.*|\D+ -?\d+[.,]\d+"
)


def cell_kinds(columns: list[Cells], options: ReadOptions) -> np.ndarray:
    """[row, column] kinds of a few rows."""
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


def usual_kinds(head: np.ndarray) -> np.ndarray:
    """Each column's kind, from the later rows. A tie goes to dates and values."""
    rows = head[(head >= VALUE).any(axis=1)]
    later = rows[len(rows) // 2 :] if len(rows) else head
    counts = np.array([(later == kind).sum(axis=0) for kind in (DATE, VALUE, TEXT)])
    return np.where(counts.any(axis=0), np.array([DATE, VALUE, TEXT])[counts.argmax(axis=0)], EMPTY)
