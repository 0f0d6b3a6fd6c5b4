"""A date that is written once, beside the first of its day's times."""

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, is_one_of, matches
from lagwise.data.reading.date_parts import part_named
from lagwise.data.reading.date_spellings import CLOCK
from lagwise.data.reading.layouts.melting import LEADING, Rearranged, glance, holds_dates
from lagwise.data.reading.options import Named
from lagwise.names import quoted

_HEAD = 2000


def dates_once(table: pd.DataFrame, named: Named) -> Rearranged:
    head = table.iloc[:_HEAD, :LEADING]
    if not any(_holds_times(name, column) for name, column in head.items()):
        return None
    dated = [name for name, column in head.items() if holds_dates(column[_filled(column)])]
    if len(dated) != 1 or _filled(head[dated[0]]).mean() > 0.5:
        return None
    dates = table[dated[0]]
    above = np.maximum.accumulate(np.where(_filled(dates), np.arange(len(dates)), 0))
    how = f"Took each date in {quoted(dated[0])} to hold for the empty cells below it"
    return table.assign(**{dated[0]: dates.array.take(above)}), how


def _filled(column: pd.Series) -> np.ndarray:
    return ~is_one_of(as_cells(column), ("",))


def _holds_times(name: str, column: pd.Series) -> bool:
    if part_named(name) == "hour" or column.dtype.kind not in "OU":
        return part_named(name) == "hour"
    cells = glance(column)
    return bool(len(cells) and matches(cells, CLOCK).all())
