"""Moves the end of each series to the moment that a forecast is to start from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data import limits
from lagwise.data.panel import Panel
from lagwise.data.series import Series
from lagwise.errors import LagwiseError
from lagwise.names import quoted
from lagwise.notices import Notice


def ending_at(panel: Panel, origin: object, warnings: list[Notice]) -> Panel:
    """`origin` is "observed", "end" or a time. Steps up to it that have no value are a gap."""
    if isinstance(origin, str) and origin == "observed":
        return panel
    if isinstance(origin, str) and origin == "end":
        lengths = panel.lengths + [one.empty_rows for one in panel.series]
    else:
        lengths = np.array([_rows_until(one, origin) for one in panel.series])
    if (late := lengths < 1).all():
        raise LagwiseError(
            f"origin={origin} lies before the history, which begins at "
            f"{panel.series[0].grid.show(0)}. Pass a history that reaches back to it."
        )
    gaps = (lengths - panel.lengths).clip(0)
    limits.require_within(
        f"The gap before origin={origin}", gaps.max(), limits.MAX_HORIZON, "steps"
    )
    if late.any():
        warnings.append(
            Notice(
                "skipped",
                "Skipped series {series}: they begin after the origin.",
                panel.ids(late),
            )
        )
    if gaps.any():
        template = (
            f"{panel.subject} no values for up to "
            f"{panel.schema.frequency.duration(int(gaps.max()))} before the origin. Estimates "
            "stand in for them, and the intervals are wider."
        )
        warnings.append(Notice("late", template, panel.ids(gaps > 0)))
    pairs = zip(panel.series, lengths.tolist(), strict=True)
    return Panel(panel.schema, [_resized(one, length) for one, length in pairs if length > 0])


def ending_together(panel: Panel, horizon: int, warnings: list[Notice]) -> Panel:
    """Each series moved on to the latest end of any, so that their steps can be added up.

    One that is a whole `horizon` behind has ended, and stays as it is.
    """
    ticks = panel.ticks(panel.ends)
    if not np.ptp(ticks):
        return panel
    if panel.schema.time is None:
        raise LagwiseError(
            "The series have different lengths and no time column, so nothing says which of their "
            "values to add up. Name one with data.time."
        )
    last, lengths = panel.series[int(ticks.argmax())], panel.lengths.copy()
    for number in np.flatnonzero(ticks < ticks.max()).tolist():
        one = panel.series[number]
        position = one.grid.nearest(ticks.max(keepdims=True))
        if one.grid.ticks(position)[0] != ticks.max():
            raise LagwiseError(
                f"Series {quoted(one.id)} and {quoted(last.id)} have different time stamps, so "
                "they cannot be added up. Set a data.frequency that they share."
            )
        lengths[number] = position[0] + 1
    behind, end = lengths - panel.lengths, last.grid.show(last.length - 1)
    if (ended := behind >= horizon).any():
        warnings.append(
            Notice(
                "ended",
                f"Series {{series}} end over a horizon before {end}, and are in no total of "
                "several series. If they go on, set origin to that time.",
                panel.ids(ended),
            )
        )
    if (late := (behind > 0) & ~ended).any():
        warnings.append(
            Notice(
                "late",
                f"Series {{series}} lack their values up to {end}, where the others end. "
                "Estimates stand in for them, so that all are forecast for the same times.",
                panel.ids(late),
            )
        )
    pairs = zip(panel.series, np.where(ended, panel.lengths, lengths).tolist(), strict=True)
    return Panel(panel.schema, [one if n == one.length else _resized(one, n) for one, n in pairs])


def at_latest_end(panel: Panel) -> np.ndarray:
    """The mask of the series that no other outlasts."""
    ticks = panel.ticks(panel.ends)
    return ticks == ticks.max()


def _rows_until(series: Series, origin: object) -> int:
    try:
        moment = pd.Timestamp(str(origin)) if series.grid.dated else float(origin)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        moment = None
    if moment is None or pd.isna(moment):
        kind = (
            "a time such as 2024-01-31" if series.grid.dated else "a number, as there are no dates"
        )
        raise LagwiseError(f"origin is observed, end, or {kind}; got {origin!r}.")
    (nearest,) = series.grid.positions([moment])
    stamp = series.grid.stamps([nearest])[0]
    if series.grid.dated and not (stamp.tz and moment.tz):  # type: ignore[union-attr]
        stamp, moment = stamp.tz_localize(None), moment.tz_localize(None)  # type: ignore[union-attr]
    return int(nearest) + int(stamp <= moment)


def _resized(series: Series, length: int) -> Series:
    if length <= series.length:
        return series.between(0, length)
    channels = {
        name: replace(own, values=np.append(own.values, np.full(length - len(own.values), np.nan)))
        if own.grid is None and len(own.values) < length and not own.known
        else own
        for name, own in series.channels.items()
    }
    return replace(series, length=length, channels=channels, empty_rows=0)
