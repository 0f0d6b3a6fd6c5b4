"""Moves the end of each series to the moment that a forecast is to start from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data import limits
from lagwise.data.panel import Panel
from lagwise.data.series import Series
from lagwise.errors import LagwiseError


def ending_at(panel: Panel, origin: object, warnings: list[str]) -> Panel:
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
        warnings.append(f"Skipped series {panel.names(late)}: they begin after the origin.")
    if gaps.any():
        longest = panel.schema.frequency.duration(int(gaps.max()))
        whose = (
            "The series has" if panel.schema.id is None else f"Series {panel.names(gaps > 0)} have"
        )
        warnings.append(
            f"{whose} no values for up to {longest} before the origin. Estimates stand "
            "in for them, and the intervals are wider."
        )
    pairs = zip(panel.series, lengths.tolist(), strict=True)
    return Panel(panel.schema, [_resized(one, length) for one, length in pairs if length > 0])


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
