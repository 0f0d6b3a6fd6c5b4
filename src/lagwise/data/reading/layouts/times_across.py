"""A row for each day, with its times as columns."""

import re

import numpy as np
import pandas as pd

from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.date_parts import TIME_OF_DAY, part_named
from lagwise.data.reading.date_spellings import CLOCK, read_clock, write_clock
from lagwise.data.reading.layouts.melting import (
    Rearranged,
    UnclearLayoutError,
    date_columns,
    gathered,
    hold_numbers,
    melt,
)
from lagwise.data.reading.options import Named
from lagwise.data.time.frequency import DAY
from lagwise.names import fold, quoted

# A span of time is stamped with its start.
_CLOCK_OR_SPAN = re.compile(rf"(?i)({CLOCK})(?: ?(?:[-–]|to) ?(?:{CLOCK}))?")
_NUMBERED = re.compile(r"(?:h|he|hh|hr|hour|period)?(\d\d?)h?")


def times_across(table: pd.DataFrame, named: Named) -> Rearranged:
    clocks = _written(list(table)) or _numbered(list(table))
    if len(clocks) < 3 or not hold_numbers(table, list(clocks)):
        return None
    if not (date_columns(table) or any(names_time(name) or part_named(name) for name in table)):
        return None
    *_, last = clocks
    clocks[last] = clocks[last] or DAY  # a last 0:00 is the midnight that ends the day
    if (back := np.diff(list(clocks.values())) < 0).any():
        raise UnclearLayoutError(
            f"The times in the header start again at {quoted(list(clocks)[back.argmax() + 1])}, so "
            "their day is unclear. Give each day's times in order, or set data.layout=long."
        )
    labels = {name: write_clock(clock) for name, clock in clocks.items()}
    return melt(table, labels, TIME_OF_DAY), gathered(labels, "the times of each day")


def _written(names: list[str]) -> dict[str, int]:
    clocks = {name: read_clock(m[1]) for name in names if (m := _CLOCK_OR_SPAN.fullmatch(name))}
    return {name: clock for name, clock in clocks.items() if clock is not None}


def _numbered(names: list[str]) -> dict[str, int]:
    """The hours, half-hours or quarter-hours of a whole day, counted from 0 or from 1."""
    numbers = {name: int(m[1]) for name in names if (m := _NUMBERED.fullmatch(fold(name)))}
    count, first = len(numbers), min(numbers.values(), default=0)
    whole_day = count in (24, 48, 96) and list(numbers.values()) == [*range(first, first + count)]
    if not whole_day or first > 1:
        return {}
    return {name: place * DAY // count for place, name in enumerate(numbers)}
