"""Layouts other than a row for each time, and the order in which they are tried.

A layout is a function of a table, whose columns may be text or typed, and of the columns that the
user named. It returns the table rearranged and a sentence that says how, or None if it does not
fit. Before these, a workbook's sheets are joined by `sheet_per_period`.
"""

import pandas as pd

from lagwise.data.reading.layouts.coded_periods import coded_periods
from lagwise.data.reading.layouts.dates_across import dates_across
from lagwise.data.reading.layouts.dates_once import dates_once
from lagwise.data.reading.layouts.melting import VALUE
from lagwise.data.reading.layouts.months_across import months_across
from lagwise.data.reading.layouts.series_across import series_across
from lagwise.data.reading.layouts.stacked_periods import stacked_periods
from lagwise.data.reading.layouts.steps_across import steps_across
from lagwise.data.reading.layouts.stray_row import stray_row
from lagwise.data.reading.layouts.times_across import times_across
from lagwise.data.reading.layouts.unnamed_parts import unnamed_parts
from lagwise.data.reading.options import Named

LAYOUTS = (
    stray_row,
    dates_once,
    unnamed_parts,
    coded_periods,
    dates_across,
    months_across,
    series_across,
    times_across,
    steps_across,
    stacked_periods,
)
_ACROSS = (dates_across, months_across, series_across, times_across, steps_across)


def rearranged(
    table: pd.DataFrame, option: str | None, named: Named, notes: list[str]
) -> pd.DataFrame:
    """The table with a row for each time, or the same object if it has that already.

    Where values were gathered into one column, `attrs["values"]` names it.
    """
    if option == "long" or table.empty:
        return table
    melted = False
    for layout in LAYOUTS:
        melts, guessed = layout in _ACROSS, layout is not series_across
        # Whoever names a target means the table as it stands, so a guess must not melt it.
        wanted = not (melts and named.has_target(table)) if guessed else option == "wide"
        if not wanted or (melts and melted) or not (found := layout(table, named)):
            continue
        result, how = found
        if guessed and any(map(named.has, set(table) - set(result))):
            continue
        notes.append(f"{how}; data.layout=long turns this off." if guessed else f"{how}.")
        table, melted = result, melted or melts
    if melted:
        table.attrs = {"values": VALUE}
    return table
