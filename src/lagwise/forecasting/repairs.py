"""Sets disturbances aside before a model learns from a series, or forecasts from it."""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from lagwise.core.names import quoted
from lagwise.core.notices import Notice, gathered
from lagwise.core.progress import begin_stage, counting
from lagwise.core.thresholds import THRESHOLDS
from lagwise.data.disturbances import Disturbances, find_disturbances
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import Schema
from lagwise.data.series import Series
from lagwise.data.splits import Split
from lagwise.features.calendar import YEAR
from lagwise.features.special_days import holiday_share

# A cache: a fit, its history and each table of a run need the same series' disturbances.
_FOUND: WeakKeyDictionary[Series, dict[str, Disturbances]] = WeakKeyDictionary()
_LISTED = "{times}. See anomalies.csv, or anomalies() in Python."
_TEMPLATES = {
    "wild_values": "Left out {times:wild value}, far from all before: " + _LISTED,
    "episodes": "Left out {times:episode}, not expected to recur: " + _LISTED,
    "possible_shift": "The newest values, up to {times}, are taken as an outage or a fault. They "
    "could be a new level, so the intervals cover both.",
    "level_shift": "The level shifted at {times}. Earlier values are moved to the new level.",
    "fell_to_zero": "All values are 0 from {times} on, so the forecast is 0.",
    "launch": "The zeros before {times} are taken as the time before a launch, and left out.",
}


def examined(panel: Panel, warnings: list[Notice] | None = None) -> Panel:
    """The same series, each knowing its disturbances. `warnings` get those that are found now."""
    if not (new := np.array([series.disturbances is None for series in panel.series])).any():
        return panel
    begin_stage("looking for disturbances")
    each = counting(panel.series, "series")
    panel = replace(panel, series=[_examined(panel.schema, series) for series in each])
    if warnings is not None:
        warnings += describe(panel.only(new))
    return panel


def examined_again(held: Panel, panel: Panel) -> Panel:
    """The `held` series with new rows, and then new series. Earlier findings are revised."""
    begin_stage("looking for disturbances")
    series = list(panel.series)
    for number, (old, new) in counting(
        list(enumerate(zip(held.series, series, strict=False))), "series"
    ):
        if old.disturbances is None or new is old:
            continue
        before, after = (
            _examined(panel.schema, replace(version, disturbances=None)).disturbances or {}
            for version in (old, new)
        )
        found = {}
        for name, disturbances in old.disturbances.items():
            was, now = (version.channels[name].values[: old.length] for version in (old, new))
            corrected = np.flatnonzero(~np.isclose(was, now, equal_nan=True))
            found[name] = disturbances.revised(before[name], after[name], set(corrected.tolist()))
        series[number] = replace(new, disturbances=found)
    return examined(Panel(panel.schema, series))


def repaired(panel: Panel) -> Panel:
    """The series as a model should see them. Those that were never examined are unchanged."""
    series = [_repaired(original) for original in panel.series]
    return panel if series == list(panel.series) else Panel(panel.schema, series)


def truncate(panel: Panel, stops: np.ndarray, robust: bool) -> Panel:
    """Each series' first rows; if `robust`, with the disturbances that those rows alone show."""
    if not robust:
        return panel.until(stops)
    pairs = counting(list(zip(panel.series, stops.tolist(), strict=True)), "series")
    return Panel(panel.schema, [_truncated(panel.schema, series, stop) for series, stop in pairs])


def training_part(panel: Panel, split: Split, robust: bool) -> Panel:
    """The rows to learn from, with nothing of the later ones in them."""
    return truncate(panel, split.training, robust).only(split.training > 0)


def with_gaps(panel: Panel) -> Panel:
    """The examined series as they were recorded, but with gaps for wild values and episodes."""

    def without_shifts(series: Series) -> Series:
        found = (series.disturbances or {}).items()
        kept = {
            name: Disturbances(wild=disturbances.wild, episodes=disturbances.episodes)
            for name, disturbances in found
        }
        return _repaired(replace(series, disturbances=kept))

    return Panel(panel.schema, [without_shifts(series) for series in panel.series])


def outside_episodes(panel: Panel, origins: Origins) -> Origins:
    """The origins that lie in no episode of the examined series."""
    inside = np.zeros(len(origins), dtype=bool)
    for number, rows in origins.by_owner():
        for found in (panel.series[number].disturbances or {}).values():
            for start, stop in found.episodes:
                inside[rows] |= (start <= origins.position[rows]) & (origins.position[rows] < stop)
    return origins if inside.all() else origins[~inside]


def repaired_as_of(panel: Panel, origins: Origins, robust: bool) -> tuple[Panel, Origins]:
    """The same origins; if `robust`, each in its series as repaired by what was known then."""
    if not robust:
        return panel, origins
    versions: list[Series] = []
    owner, position = np.empty((2, len(origins)), dtype=int)
    for number, rows in counting(list(origins.by_owner()), "series"):
        whole, at = _examined(panel.schema, panel.series[number]), origins.position[rows]
        left, part, last = np.ones(len(at), dtype=bool), whole, None
        # Work back from the newest origin. Origins after its findings settled share its version.
        while left.any():
            newest = at[left].max()
            part = _truncated(panel.schema, part, newest + 1)
            found = {
                name: replace(disturbances, settled=0)
                for name, disturbances in (part.disturbances or {}).items()
            }
            if found != last:
                versions.append(_repaired(replace(whole, disturbances=found)))
            alike, last = left & (at >= min(_settled(part), newest)), found
            owner[rows][alike] = len(versions) - 1
            position[rows][alike] = at[alike] - (whole.length - versions[-1].length)
            left &= ~alike
    return Panel(panel.schema, versions), Origins(owner, position)


def in_hindsight(panel: Panel, origins: Origins) -> tuple[Panel, Origins]:
    """The same origins, in series repaired by all that was found but the shifts still to come."""
    versions: list[Series] = []
    owner, position = np.empty((2, len(origins)), dtype=int)
    for number, rows in origins.by_owner():
        whole, at = panel.series[number], origins.position[rows]
        found = whole.disturbances or {}
        shifts = sorted(
            {shift[0] for disturbances in found.values() for shift in disturbances.shifts}
        )
        passed = np.searchsorted(shifts, at, side="right")
        for count in np.unique(passed).tolist():
            known = {
                name: replace(
                    disturbances,
                    shifts=tuple(
                        shift for shift in disturbances.shifts if shift[0] in shifts[:count]
                    ),
                    possible_shift=None,
                )
                for name, disturbances in found.items()
            }
            owner[rows][passed == count] = len(versions)
            versions.append(_repaired(replace(whole, disturbances=known)))
        position[rows] = at - launch(whole)
    return Panel(panel.schema, versions), Origins(owner, position)


def launch(series: Series) -> int:
    """The first position that is history."""
    return min((found.launch or 0 for found in (series.disturbances or {}).values()), default=0)


def set_aside(panel: Panel, target: str) -> dict[tuple[int, int], str]:
    """Whether each value that is left out is "wild" or in an "episode", by series and position."""
    kinds = {}
    for number, series in enumerate(panel.series):
        if found := (series.disturbances or {}).get(target):
            values = series.channels[target].values
            left_out = np.flatnonzero(np.isnan(found.with_gaps(values)) & ~np.isnan(values))
            for at in left_out.tolist():
                kinds[number, at] = "wild" if at in found.wild else "episode"
    return kinds


def describe(panel: Panel) -> list[Notice]:
    """Warnings that name what was found."""
    found: dict[str, list[Notice]] = {kind: [] for kind in _TEMPLATES}
    for series in panel.in_id_order().series:
        of_series = "" if series.id is None else f" in {quoted(series.id)}"
        for target, disturbances in (series.disturbances or {}).items():
            where = (f" of {quoted(target)}" if panel.schema.targets[1:] else "") + of_series
            values, show = series.channels[target].values, series.grid.show
            times = {
                "wild_values": [f"{values[at]:,.10g} at {show(at)}" for at in disturbances.wild],
                "episodes": [
                    f"{show(start)} to {show(stop - 1)}" for start, stop in disturbances.episodes
                ],
                "possible_shift": [show(series.length - 1)] if disturbances.possible_shift else [],
                "level_shift": [show(at) for at, factor, _ in disturbances.shifts if factor],
                "fell_to_zero": [show(at) for at, factor, _ in disturbances.shifts if not factor],
                "launch": [] if disturbances.launch is None else [show(disturbances.launch)],
            }
            for kind, texts in times.items():
                if texts:
                    template = f"{_TEMPLATES[kind]} recipe.robust=false takes the data as it is."
                    named = [text + where for text in texts]
                    found[kind].append(Notice(kind, template, [series.id], times=named))
    return gathered(notice for alike in found.values() for notice in alike)


def _examined(schema: Schema, series: Series) -> Series:
    if series.disturbances is not None:
        return series
    if (found := _FOUND.get(series)) is None:
        found = _FOUND[series] = _disturbances(schema, series)
    return replace(series, disturbances=found)


def _disturbances(schema: Schema, series: Series) -> dict[str, Disturbances]:
    frequency = schema.frequency
    year = YEAR / frequency.seconds if frequency.seconds else None
    if year and frequency.unit == "workday":
        year *= frequency.workdays.count("1") / 7
    explained = partial(_is_event, schema, series)
    return {
        target: find_disturbances(
            series.channels[target].values, frequency.seasons, year, explained
        )
        for target in schema.targets
        if series.channels[target].grid is None
    }


def _truncated(schema: Schema, whole: Series, stop: int) -> Series:
    """The first rows of a series, examined again unless the later ones changed no finding."""
    part = whole.between(0, stop)
    if stop > _settled(whole):
        part = replace(part, disturbances=whole.disturbances)
    return _examined(schema, part)


def _settled(series: Series) -> int:
    return max((found.settled for found in (series.disturbances or {}).values()), default=0)


def _is_event(schema: Schema, series: Series, position: int) -> bool:
    """Whether a known column, such as a promotion, or a holiday begins at this position."""
    for name, channel in series.channels.items():
        if channel.known:
            index = int(series.containing(name, [position])[0])
            changes = np.abs(np.diff(channel.values[: max(index + 1, 0)]))
            if len(changes) and changes[-1] > THRESHOLDS.event_ratio * np.nansum(changes) / len(
                changes
            ):
                return True
    if schema.country is None or not series.grid.dated:
        return False
    alone = Panel(schema, [series])
    return bool(holiday_share(alone, alone.ends, np.array([[position]]), schema.country).any())


def _repaired(series: Series) -> Series:
    found = {
        name: disturbances
        for name, disturbances in (series.disturbances or {}).items()
        if disturbances
    }
    if not found:
        return series
    channels = dict(series.channels)
    for name, findings in found.items():
        channels[name] = replace(channels[name], values=findings.repair(channels[name].values))
    # A possible shift is no repair: the intervals read it.
    left = {
        name: Disturbances(possible_shift=disturbances.possible_shift)
        for name, disturbances in found.items()
    }
    start = launch(series)
    return replace(series, channels=channels, disturbances=left).between(start, series.length)
