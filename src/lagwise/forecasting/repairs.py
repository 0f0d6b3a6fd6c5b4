"""Sets disturbances aside before a model learns from a series, or forecasts from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.data.disturbances import Disturbances, find_disturbances
from lagwise.data.names import counted, quoted
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import Schema
from lagwise.data.series import Series
from lagwise.design.calendar import YEAR
from lagwise.design.holidays import holiday_share
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.runtime.progress import begin_stage, counting

# A known column marks an event where it moves by this many times its mean change.
EVENT = 3.0
NAMED = 5


def examined(panel: Panel) -> Panel:
    """The same series, each knowing its disturbances. One that knows them is left as it is."""
    if all(one.disturbances is not None for one in panel.series):
        return panel
    begin_stage("looking for wild values and shifts")
    series = counting(panel.series, "series")
    return Panel(panel.schema, [_examined(panel.schema, one) for one in series])


def repaired(panel: Panel) -> Panel:
    """The series as a model should see them. Those that were never examined are unchanged."""
    series = [_repaired(one) for one in panel.series]
    return panel if series == list(panel.series) else Panel(panel.schema, series)


def forecast_from(
    fitted: Fitted, panel: Panel, origins: Origins, request: Request
) -> dict[str, np.ndarray]:
    """Forecasts that see each series as it would have been repaired at their own origin."""
    if not fitted.robust:
        return fitted.forecast(panel, origins, request)
    versions: list[Series] = []
    owner, position = np.empty((2, len(origins)), dtype=int)
    for number, rows in counting(list(origins.by_owner()), "series"):
        whole, at = _examined(panel.schema, panel.series[number]), origins.position[rows]
        # Findings change only at a doubt, so all origins from one doubt to the next share them.
        doubts = sorted(
            {0, *(d for own in (whole.disturbances or {}).values() for d in own.doubts)}
        )
        stretch, last = np.searchsorted(doubts, at, side="right"), None
        for own in np.unique(stretch):
            inside = np.flatnonzero(stretch == own)
            known = whole if own == len(doubts) else whole.between(0, at[inside].max() + 1)
            found = _examined(panel.schema, known).disturbances
            if _findings(found) != last:
                versions.append(_repaired(replace(whole, disturbances=found)))
                last = _findings(found)
            owner[rows][inside] = len(versions) - 1
            position[rows][inside] = at[inside] - (whole.length - versions[-1].length)
    return fitted.forecast(Panel(panel.schema, versions), Origins(owner, position), request)


def describe(panel: Panel) -> list[str]:
    """Warnings that name what was found."""
    wild, shifts, launches = [], [], []
    for one in panel.in_id_order().series:
        of_series = "" if one.id is None else f" in {quoted(one.id)}"
        for target, found in (one.disturbances or {}).items():
            where = (f" of {quoted(target)}" if panel.schema.targets[1:] else "") + of_series
            values, show = one.channels[target].values, one.grid.show
            wild += [f"{values[at]:,.10g} at {show(at)}{where}" for at in found.wild]
            shifts += [f"{show(at)}{where}" for at, *_ in found.shifts]
            launches += [] if found.launch is None else [f"{show(found.launch)}{where}"]
    sentences = (
        (wild, f"Left out {counted(len(wild), 'wild value')}, far from all before: {{}}."),
        (shifts, "The level shifted at {}. Earlier values are moved to the new level."),
        (launches, "The zeros before {} are taken as the time before a launch, and left out."),
    )
    advice = " recipe.robust=false takes the data as it is."
    return [text.format(_newest(found)) + advice for found, text in sentences if found]


def _newest(items: Sequence[str]) -> str:
    rest = f"; and {len(items) - NAMED:,} more" if len(items) > NAMED else ""
    return "; ".join(items[-NAMED:]) + rest


def _examined(schema: Schema, series: Series) -> Series:
    if series.disturbances is not None:
        return series
    frequency = schema.frequency
    season = frequency.seasons[0] if frequency.seasons else 1
    year = YEAR / frequency.seconds if frequency.seconds else None
    if year and frequency.unit == "workday":
        year *= frequency.workdays.count("1") / 7
    explained = partial(_is_event, schema, series)
    found = {
        target: find_disturbances(series.channels[target].values, season, year, explained)
        for target in schema.targets
        if series.channels[target].grid is None
    }
    return replace(series, disturbances=found)


def _is_event(schema: Schema, series: Series, position: int) -> bool:
    """Whether a known column, such as a promotion, or a holiday begins at this position."""
    for name, channel in series.channels.items():
        if channel.known:
            index = int(series.containing(name, [position])[0])
            changes = np.abs(np.diff(channel.values[: max(index + 1, 0)]))
            if len(changes) and changes[-1] > EVENT * np.nansum(changes) / len(changes):
                return True
    if schema.country is None or not series.grid.dated:
        return False
    alone = Panel(schema, [series])
    return bool(holiday_share(alone, alone.ends, np.array([[position]]), schema.country).any())


def _repaired(series: Series) -> Series:
    found = {name: own for name, own in (series.disturbances or {}).items() if own}
    if not found:
        return series
    channels = dict(series.channels)
    for name, own in found.items():
        channels[name] = replace(channels[name], values=own.repair(channels[name].values))
    launch = min(own.launch or 0 for own in (series.disturbances or {}).values())
    return replace(series, channels=channels, disturbances={}).between(launch, series.length)


def _findings(found: dict[str, Disturbances] | None) -> list[tuple]:
    return [(own.launch, own.wild, own.shifts) for own in (found or {}).values()]
