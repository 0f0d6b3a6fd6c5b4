"""Periods that the user marks as no guide to the future. Their values become gaps."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.clock import from_wall, to_ticks
from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, quoted
from lagwise.core.notices import Notice
from lagwise.data.columns import as_list
from lagwise.data.grid import TimeGrid
from lagwise.data.schema import Schema
from lagwise.data.series import Series

Period = tuple[str, str]


def require_periods(given: Any) -> tuple[Period, ...]:
    """From pairs of times, or from one such pair."""
    items = as_list(given)
    pairs = [items] if items and not any(map(_several, items)) else items
    if not all(_several(pair) and len(pair) == 2 for pair in pairs):
        raise LagwiseError(
            "data.ignore is a list of periods, as [[2020-03-01,2020-09-30]], or the name of a "
            f"column that marks them with 1; got {given!r}."
        )
    return tuple((_text(first), _text(last)) for first, last in pairs)


def without_ignored(schema: Schema, series: list[Series], notes: list[str]) -> list[Series]:
    """The series with gaps in their targets, and without the column that marks these."""
    if not (schema.ignored_periods or schema.ignored_by):
        return series
    result, count = [], 0
    for member in series:
        channels = {spec.name: member.channels[spec.name] for spec in schema.channels}
        for target in schema.targets:
            values = channels[target].values
            blanked = np.where(_ignored(schema, member, target), np.nan, values)
            count += int(np.isnan(blanked).sum() - np.isnan(values).sum())
            channels[target] = replace(channels[target], values=blanked)
        result.append(replace(member, channels=channels))
    notes.append(Notice("ignored", f"data.ignore leaves out {counted(count, 'value')}."))
    return result


def _ignored(schema: Schema, series: Series, target: str) -> np.ndarray:
    channel = series.channels[target]
    grid, ignored = channel.grid or series.grid, np.zeros(len(channel.values), dtype=bool)
    for period in schema.ignored_periods:
        first, last = _ticks(period, grid)
        ignored[max(grid.ended(first)[0] + 1, 0) : max(grid.containing(last)[0] + 1, 0)] = True
    if schema.ignored_by and schema.ignored_by.name in series.channels:
        marks = np.nan_to_num(series.channels[schema.ignored_by.name].values)
        # Rows that were averaged into one step leave a share.
        if marks.min() < 0 or (marks.max() > 1 and schema.aggregate != "sum"):
            raise LagwiseError(
                f"data.ignore needs a column of 0 and 1, and {quoted(schema.ignored_by.source)} "
                "has other values."
            )
        rows = series.grid.containing(grid.ticks(np.arange(len(ignored))))
        ignored |= np.append(marks, 0)[rows.clip(-1, len(marks))] > 0
    return ignored


def _ticks(period: Period, grid: TimeGrid) -> np.ndarray:
    """Its first and its last moment, as (2, 1). A day or a month that ends it counts whole."""
    try:
        if grid.dated:
            ends = zip(period, ("start", "end"), strict=True)
            ticks = np.array([_tick(text, side, grid.zone) for text, side in ends])
        else:
            ticks = np.array(period, dtype=float)[:, None]
    except (ValueError, OverflowError):
        kind = "times such as 2020-03-01" if grid.dated else "numbers, as there are no dates"
        raise LagwiseError(f"data.ignore needs {kind}; got {list(period)}.") from None
    if ticks[0] > ticks[1]:
        raise LagwiseError(f"A period of data.ignore ends before it begins: {list(period)}.")
    return ticks


def _tick(text: str, side: str, zone: str | None) -> np.ndarray:
    # Only the year first leaves no doubt about the order of the day and the month.
    moment = pd.to_datetime([text], format="ISO8601")
    if moment.hasnans:
        raise ValueError(text)
    if moment.tz and zone:
        return to_ticks(moment)
    if not moment.tz and side == "end":
        moment = pd.DatetimeIndex([pd.Period(text).end_time.floor("us")])
    return from_wall(to_ticks(moment.tz_localize(None)), zone)


def _several(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _text(time: object) -> str:
    return f"{time:.15g}" if isinstance(time, Real) else str(time)
