"""A year beside a code for its period, such as M01 or Q04, as statistical offices write it."""

import pandas as pd
import pyarrow.compute as pc

from lagwise.data.reading.cells import as_cells, map_distinct, matches
from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.date_parts import part_named
from lagwise.data.reading.layouts.melting import Rearranged, glance
from lagwise.data.reading.options import Named
from lagwise.names import quoted

# What each code adds to its year. The one after a year's last period is the whole year's mean.
_ENDINGS = {
    **{f"M{month:02}": f"M{month:02}" for month in range(1, 13)},
    **{f"Q0{quarter}": f"Q{quarter}" for quarter in range(1, 5)},
    **{"S01": "H1", "S02": "H2", "M13": "", "Q05": "", "S03": "", "A01": ""},
}


def coded_periods(table: pd.DataFrame, named: Named) -> Rearranged:
    """The codes become dates, of which `stacked_periods` then keeps the finest."""
    years = [name for name in table if part_named(name) == "year"]
    for name in table if years else ():
        if not (names_time(name) or part_named(name)) or named.is_label(name):
            continue
        if len(some := glance(table[name])) and matches(some, "|".join(_ENDINGS)).all():
            endings = map_distinct(as_cells(table[name]), lambda c: _ENDINGS.get(c.upper(), c))
            whole = pc.replace_substring_regex(as_cells(table[years[0]]), r"\.0+(e0)?$", "")
            periods = pc.binary_join_element_wise(whole, endings, "")
            how = f"Joined {quoted(years[0])} to the periods in {quoted(name)}"
            return table.assign(**{name: pd.arrays.ArrowExtensionArray(periods)}), how
    return None
