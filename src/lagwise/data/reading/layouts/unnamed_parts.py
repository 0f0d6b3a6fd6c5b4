"""A year and its month or day, in a table with no header. They are known by how they count."""

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, matches
from lagwise.data.reading.date_numbers import YEAR_CELL
from lagwise.data.reading.date_parts import dates_from_parts
from lagwise.data.reading.layouts.melting import LEADING, Rearranged, glance
from lagwise.data.reading.options import Named
from lagwise.names import listing

# The parts, and the step between most rows that confirms them, in hours.
_READINGS = (
    (("year", "month"), range(28 * 24, 31 * 24 + 1)),
    (("year", "month", "day"), (24,)),
    (("year", "month", "day", "hour"), range(1, 13)),
    (("year", "day of year"), (24,)),
    (("year", "day of year", "hour"), range(1, 13)),
)


def unnamed_parts(table: pd.DataFrame, named: Named) -> Rearranged:
    names = list(table.columns[:LEADING])
    if any(name not in (f"column {place + 1}", str(place)) for place, name in enumerate(names)):
        return None
    years = [
        place for place, name in enumerate(names) if matches(glance(table[name]), YEAR_CELL).all()
    ]
    for parts, steps in _READINGS if years else ():
        renamed = dict(zip(names[years[0] :], parts, strict=False))
        columns = {part: as_cells(table[name]).to_pandas() for name, part in renamed.items()}
        found = dates_from_parts(columns)
        if not found or found[0] != parts or len(table) < 6 or not _fill_years(found[1]):
            continue
        hours = np.abs(np.diff(found[1].to_numpy()) / np.timedelta64(1, "h"))
        if np.isin(hours, steps).mean() >= 0.7:
            return table.rename(columns=renamed), f"Read {listing(renamed)} as {', '.join(parts)}"
    return None


def _fill_years(stamps: pd.DatetimeIndex) -> bool:
    """Whether the count reaches December before a new year, unlike one of weeks or of shops."""
    return stamps.year.nunique() == 1 or stamps.month.max() == 12
