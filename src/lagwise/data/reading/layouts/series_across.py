"""A column for each of many series. It looks like a target with inputs, so it is never guessed."""

import pandas as pd

from lagwise.data.reading.date_numbers import COUNTER_NAMES, names_time
from lagwise.data.reading.date_parts import part_columns
from lagwise.data.reading.layouts.melting import VALUE, Rearranged, gathered, glance, melt
from lagwise.data.reading.numbers import mostly_numbers
from lagwise.data.reading.options import Named
from lagwise.errors import LagwiseError
from lagwise.names import fold, listing

SERIES = "unique_id"


def series_across(table: pd.DataFrame, named: Named) -> Rearranged:
    if SERIES in table:
        return None
    if named.has_target(table.columns.difference([VALUE])):
        raise LagwiseError(
            f"data.layout=wide forecasts every column, so leave out data.target: "
            f"{listing(named.targets)}."
        )
    parts = part_columns(list(table)).values()
    labels = {
        name: name
        for name, column in table.items()
        if not (names_time(name) or fold(name) in COUNTER_NAMES or name in parts)
        and (name == VALUE or not named.has(name))
        and mostly_numbers(glance(column))
    }
    return (melt(table, labels, SERIES), gathered(labels, "series")) if labels else None
