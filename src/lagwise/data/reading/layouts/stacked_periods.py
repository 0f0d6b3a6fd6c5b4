"""Years, quarters and months in one column, each a summary of the next. The finest are kept."""

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, is_missing, matches
from lagwise.data.reading.date_numbers import YEAR
from lagwise.data.reading.layouts.melting import LEADING, Rearranged, glance, holds_dates
from lagwise.data.reading.options import Named
from lagwise.names import counted, quoted

_PERIODS = {
    "years": rf"{YEAR}(?:\W?m13)?",
    "half-years": rf"{YEAR}\W?[hs][12]",
    "quarters": rf"{YEAR}\W?q[1-4]|q[1-4]\W?{YEAR}",
    "months": rf"{YEAR}(?:[-/m]\d\d?|\Wm\d\d?|\W\pL{{3,}})|(?:\pL{{3,}}\W|\d\d?[-/]){YEAR}",
}


def stacked_periods(table: pd.DataFrame, named: Named) -> Rearranged:
    for name in dict.fromkeys([*table.columns[:LEADING], *table.columns[-2:]]):
        if table[name].dtype.kind not in "OU":
            continue
        some = glance(table[name])
        if not len(some) or not matches(some, "|".join(_PERIODS.values())).all():
            continue
        cells = as_cells(table[name])
        rows = {period: matches(cells, pattern) for period, pattern in _PERIODS.items()}
        rows["months"] = rows["months"] & ~rows["years"]  # the 13th month is the year's mean
        present = [period for period in _PERIODS if rows[period].any()]
        if len(present) < 2 or not (np.any(list(rows.values()), axis=0) | is_missing(cells)).all():
            continue
        finest = table[rows[present[-1]]].reset_index(drop=True)
        if holds_dates(finest[name]):
            return finest, (
                f"Kept the {present[-1]} of {quoted(name)}, and left out "
                f"{counted(len(table) - len(finest), 'row')} of {' and '.join(present[:-1])}"
            )
    return None
