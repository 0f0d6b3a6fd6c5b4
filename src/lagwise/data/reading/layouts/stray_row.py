"""A first row that is no part of the history, such as a live quote above daily prices."""

import pandas as pd

from lagwise.data.reading.cells import as_cells, is_missing, matches
from lagwise.data.reading.date_spellings import CLOCK
from lagwise.data.reading.layouts.melting import Rearranged, date_columns
from lagwise.data.reading.options import Named
from lagwise.names import quoted

# A time of day or words. Other digits may be a mistyped date, which is for the user to correct.
_NO_DATE = rf"(?:{CLOCK})(?: \pL+)?|\D+"


def stray_row(table: pd.DataFrame, named: Named) -> Rearranged:
    dated = date_columns(table)
    if len(dated) != 1:
        return None
    first = as_cells(table[dated[0]].iloc[:1])
    if not matches(first, _NO_DATE)[0] or is_missing(first)[0]:
        return None
    how = f"Left out the first row, which has {quoted(first[0])} in place of a date"
    return table.iloc[1:].reset_index(drop=True), how
