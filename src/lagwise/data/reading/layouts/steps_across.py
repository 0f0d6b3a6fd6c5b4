"""A row for each series, with its steps as numbered columns and no dates, as in the M4 files."""

import re

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, is_missing
from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.layouts.melting import (
    Rearranged,
    UnclearLayoutError,
    date_columns,
    gathered,
    hold_numbers,
    melt,
)
from lagwise.data.reading.options import Named
from lagwise.names import quoted


def steps_across(table: pd.DataFrame, named: Named) -> Rearranged:
    steps = _numbered(table)
    if steps and (named.is_label(steps[0]) or not hold_numbers(table, steps[:1])):
        steps.pop(0)  # the names of the series are numbered along, as V1
    others = [name for name in table if name not in steps]
    if len(steps) < 3 or not others or any(map(named.has, steps)) or not hold_numbers(table, steps):
        return None
    if any(map(names_time, others)) or date_columns(table):
        return None  # the rows are times already
    ids = [name for name in others if named.is_label(name)]
    if table.duplicated(ids or others[0]).any() or (not ids and hold_numbers(table, others[:1])):
        return None
    if not ids:
        raise UnclearLayoutError(
            f"If each row is a series, with {quoted(steps[0])} to {quoted(steps[-1])} as its "
            f"steps, set data.id={others[0]}. If each row is a time, set data.target, or "
            "data.layout=wide to forecast every column."
        )
    # Shorter series are padded to the longest.
    lengths = np.ones(len(table), dtype=np.int64)
    for length, name in enumerate(steps, start=1):
        lengths[~is_missing(as_cells(table[name]))] = length
    labels = {name: str(step) for step, name in enumerate(steps)}
    return melt(table, labels, "step", lengths), gathered(labels, "steps")


def _numbered(table: pd.DataFrame) -> list[str]:
    """The columns that count up under one name, as V2, V3 and V4 do, if most columns do so."""
    stems: dict[str, dict[int, str]] = {}
    for name in table:
        if found := re.fullmatch(r"(\D*)(\d{1,4})", name):
            stems.setdefault(found[1], {})[int(found[2])] = name
    names = max(stems.values(), key=len, default={})
    counts_up = 2 * len(names) > table.shape[1] and max(names) - min(names) == len(names) - 1
    return [names[number] for number in sorted(names)] if counts_up else []
