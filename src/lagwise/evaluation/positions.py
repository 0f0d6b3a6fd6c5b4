"""Tables with a row for each of some past values."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lagwise.data.panel import Panel
from lagwise.data.schema import with_id_columns


def position_table(panel: Panel, parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each target's rows, indexed by a series' number and a position, under `id`, `target`, `time`.

    The result is in the order of the series, and has only the keys that a forecast's table has.
    """
    tables, owners = [], []
    for target, part in parts.items():
        owner, index = (part.index.get_level_values(level).to_numpy(int) for level in (0, 1))
        keys: dict[str, object] = {}
        if panel.schema.id is not None:
            keys["id"] = pd.Index([series.id for series in panel.series])[owner]
        if len(panel.schema.targets) > 1:
            keys["target"] = np.full(len(owner), target)
        keys["time"] = _times(panel, target, owner, index)
        tables.append(pd.DataFrame(keys | {name: part[name].to_numpy() for name in part}))
        owners.append(owner)
    filled = [table for table in tables if len(table)] or tables[:1]
    table = pd.concat(filled).take(np.argsort(np.hstack(owners), kind="stable"))
    return with_id_columns(table.reset_index(drop=True), panel.schema)


def _times(panel: Panel, target: str, owner: np.ndarray, index: np.ndarray) -> pd.Index:
    # The empty start gives a table with no rows its type of time.
    times, places = [panel.series[0].grid.stamps([0])[:0]], [owner[:0]]
    for grid, rows, starts in panel.by_grid(owner, target):
        times.append(grid.stamps(index[rows] + starts))
        places.append(rows)
    return times[0].append(times[1:])[np.argsort(np.hstack(places))]
