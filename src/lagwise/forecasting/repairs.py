"""Sets disturbances aside before a model learns from a series, or forecasts from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from lagwise.core.names import quoted
from lagwise.core.notices import Notice, gathered
from lagwise.core.progress import begin_stage, counting
from lagwise.core.records import Record
from lagwise.data.disturbances import DisturbanceRules, Disturbances, find_disturbances
from lagwise.data.merging import in_series
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import Schema
from lagwise.data.series import Series
from lagwise.data.splits import Split
from lagwise.features.calendar import steps_in_year
from lagwise.features.local_clock import local_season, seasonal_misses
from lagwise.features.special_days import holiday_share
from lagwise.forecasting.request import Request

# Findings by target, each with the mask of those origins of a series that it serves.
Versions = Iterator[tuple[dict[str, Disturbances], np.ndarray]]
# A cache: a fit, its history and each table of a run need the same series' disturbances.
_FOUND: WeakKeyDictionary[Series, dict["Repairs", dict[str, Disturbances]]] = WeakKeyDictionary()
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


@dataclass(frozen=True)
class Repairs(Record, tag="repairs"):
    """The one place that looks for disturbances. With no `rules`, series stay as recorded."""

    rules: DisturbanceRules | None = None

    def examined(self, panel: Panel, warnings: list[Notice] | None = None) -> Panel:
        """The same series, each knowing its disturbances. `warnings` get those found now."""
        new = np.array([series.disturbances is None for series in panel.series])
        if not (self.rules and new.any()):
            return panel
        begin_stage("looking for disturbances")
        each = counting(panel.series, "series")
        panel = replace(panel, series=[self._examined(panel.schema, series) for series in each])
        if warnings is not None:
            warnings += describe(panel.only(new))
        return panel

    def examined_again(self, held: Panel, panel: Panel, warnings: list[Notice]) -> Panel:
        """The `held` series with new rows, and then new series. Earlier findings are revised."""
        series = list(panel.series)
        for number, old in counting(list(enumerate(held.series)), "series"):
            if not (self.rules and old.disturbances) or (new := series[number]) is old:
                continue
            before, after = (self._found(panel.schema, version) for version in (old, new))
            found = {}
            for name, disturbances in old.disturbances.items():
                was, now = (version.values(name)[: old.length] for version in (old, new))
                corrected = set(np.flatnonzero(~np.isclose(was, now, equal_nan=True)).tolist())
                found[name] = disturbances.revised(before[name], after[name], corrected)
            series[number] = replace(new, disturbances=found)
        panel, known = self.examined(Panel(panel.schema, series)), describe(held)
        warnings += [notice for notice in describe(panel) if notice not in known]
        return panel

    def truncate(self, panel: Panel, stops: np.ndarray) -> Panel:
        """Each series' first rows, with the disturbances that those rows alone show."""
        pairs = counting(list(zip(panel.series, stops.tolist(), strict=True)), "series")
        return Panel(panel.schema, [self._truncated(panel.schema, *pair) for pair in pairs])

    def training_part(self, panel: Panel, split: Split) -> Panel:
        """The rows to learn from, with nothing of the later ones in them."""
        return self.truncate(panel, split.training).only(split.training > 0)

    def as_of(self, panel: Panel, origins: Origins) -> tuple[Panel, Origins]:
        """The same origins, each in its series as repaired by what was known then."""
        if not (self.rules and len(origins)):
            return panel, origins
        return _in_versions(panel, origins, partial(self._known_at, panel.schema))

    def _known_at(self, schema: Schema, series: Series, positions: np.ndarray) -> Versions:
        """Works back from the newest origin. Those after its findings settled share them."""
        part, left = self._examined(schema, series), np.ones(len(positions), dtype=bool)
        while left.any():
            newest = positions[left].max()
            part = self._truncated(schema, part, newest + 1)
            alike = left & (positions >= min(_settled(part), newest))
            yield {name: replace(each, settled=0) for name, each in _findings(part).items()}, alike
            left &= ~alike

    def _truncated(self, schema: Schema, whole: Series, stop: int) -> Series:
        """The first rows of a series, examined again unless the later ones changed no finding."""
        part = whole.between(0, stop)
        if stop > _settled(whole):
            part = replace(part, disturbances=whole.disturbances)
        return self._examined(schema, part)

    def _examined(self, schema: Schema, series: Series) -> Series:
        if not self.rules or series.disturbances is not None:
            return series
        return replace(series, disturbances=self._found(schema, series))

    def _found(self, schema: Schema, series: Series) -> dict[str, Disturbances]:
        assert self.rules
        if self not in (known := _FOUND.setdefault(series, {})):
            known[self] = _disturbances(schema, series, self.rules)
        return known[self]


def repaired(panel: Panel) -> Panel:
    """The series as a model should see them. Those that were never examined are unchanged."""
    return _each_repaired(panel, lambda found: found)


def with_gaps(panel: Panel) -> Panel:
    """The examined series as they were recorded, but with gaps for wild values and episodes."""
    return _each_repaired(
        panel, lambda found: Disturbances(wild=found.wild, episodes=found.episodes)
    )


def outside_episodes(panel: Panel, origins: Origins) -> Origins:
    """The origins that lie in no episode of the examined series."""
    inside = np.zeros(len(origins), dtype=bool)
    for number, rows in origins.by_owner():
        for found in _findings(panel.series[number]).values():
            for start, stop in found.episodes:
                inside[rows] |= (start <= origins.position[rows]) & (origins.position[rows] < stop)
    return origins if inside.all() else origins[~inside]


def in_hindsight(panel: Panel, origins: Origins) -> tuple[Panel, Origins]:
    """The same origins, in series repaired by all that was found but the shifts still to come."""
    return _in_versions(panel, origins, _without_later_shifts)


def _without_later_shifts(series: Series, positions: np.ndarray) -> Versions:
    found = _findings(series)
    starts = sorted({shift[0] for each in found.values() for shift in each.shifts})
    passed = np.searchsorted(starts, positions, side="right")
    for count in np.unique(passed).tolist():
        known = {
            name: replace(
                each,
                shifts=tuple(shift for shift in each.shifts if shift[0] in starts[:count]),
                possible_shift=None,
            )
            for name, each in found.items()
        }
        yield known, passed == count


def _in_versions(
    panel: Panel, origins: Origins, versions_of: Callable[[Series, np.ndarray], Versions]
) -> tuple[Panel, Origins]:
    """The same origins, each in a version of its series that has its own repairs."""
    versions: list[Series] = []
    owner, position = np.empty((2, len(origins)), dtype=int)
    for number, rows in counting(list(origins.by_owner()), "series"):
        whole, at, last = panel.series[number], origins.position[rows], None
        for found, alike in versions_of(whole, at):
            if found != last:
                versions.append(_repaired(whole, last := found))
            owner[rows][alike] = len(versions) - 1
            position[rows][alike] = at[alike] - (whole.length - versions[-1].length)
    return Panel(panel.schema, versions), Origins(owner, position)


def launch(series: Series) -> int:
    """The first position that is history."""
    return min((found.launch or 0 for found in _findings(series).values()), default=0)


def set_aside(panel: Panel, target: str) -> dict[tuple[int, int], str]:
    """Whether each value that is left out is "wild" or in an "episode", by series and position."""
    kinds = {}
    for number, series in enumerate(panel.series):
        if found := _findings(series).get(target):
            values = series.values(target)
            left_out = np.flatnonzero(np.isnan(found.with_gaps(values)) & ~np.isnan(values))
            for at in left_out.tolist():
                kinds[number, at] = "wild" if at in found.wild else "episode"
    return kinds


def allow_for_shifts(
    values: np.ndarray,
    panel: Panel,
    origins: Origins,
    target: str,
    steps: np.ndarray,
    request: Request,
) -> None:
    """Mixes each possible shift into `values`: the point forecast, and then the quantiles."""
    probabilities = np.array([*request.quantiles.values()])[:, None, None]
    for number, rows in origins.by_owner():
        found = _findings(panel.series[number]).get(target)
        if found is not None and (shift := found.possible_shift):
            chance = shift.chance(origins.position[rows, None], steps)
            point, quantiles = values[0, rows], values[1:, rows]
            offsets = np.quantile(shift.offsets, probabilities.ravel(), method="nearest")
            other = shift.factor * quantiles + offsets[:, None, None]
            # The quantiles on its side move to the other level, as far in as its chance reaches.
            tail = np.where(other < quantiles, probabilities, 1 - probabilities)
            np.copyto(quantiles, other, where=tail < chance)
            if request.point == "mean":
                point += chance * ((shift.factor - 1) * point + np.mean(shift.offsets))


def describe(panel: Panel) -> list[Notice]:
    """Warnings that name what was found."""
    found: dict[str, list[Notice]] = {kind: [] for kind in _TEMPLATES}
    for series in panel.in_id_order().series:
        for target, disturbances in _findings(series).items():
            where = (f" of {quoted(target)}" if panel.schema.targets[1:] else "") + in_series(
                series.id
            )
            values, show = series.values(target), series.grid.show
            shift = disturbances.possible_shift
            times = {
                "wild_values": [f"{values[at]:,.10g} at {show(at)}" for at in disturbances.wild],
                "episodes": [
                    f"{show(start)} to {show(stop - 1)}" for start, stop in disturbances.episodes
                ],
                "possible_shift": [show(series.length - 1)] if shift and not shift.back else [],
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


def _findings(series: Series) -> dict[str, Disturbances]:
    return series.disturbances or {}


def _disturbances(
    schema: Schema, series: Series, rules: DisturbanceRules
) -> dict[str, Disturbances]:
    return {
        target: find_disturbances(
            series.values(target),
            schema.frequency.seasons,
            steps_in_year(schema.frequency),
            partial(_is_event, schema, series, rules.event_ratio, target),
            rules,
        )
        for target in schema.targets
        if series.channels[target].grid is None
    }


def _settled(series: Series) -> int:
    return max((found.settled for found in _findings(series).values()), default=0)


def _is_event(schema: Schema, series: Series, ratio: float, target: str, position: int) -> bool:
    """Whether a promotion or another known event, a holiday or the clock explains a jump here."""
    if local_season(series, target):
        by_steps, by_clock = seasonal_misses(series, target)
        if by_steps[position] > 2 * by_clock[position]:
            return True
    for name, channel in series.channels.items():
        if channel.known:
            (index,) = series.containing(name, [position])
            changes = np.abs(np.diff(channel.values[: max(index + 1, 0)]))
            if len(changes) and changes[-1] > ratio * np.nansum(changes) / len(changes):
                return True
    if schema.country is None or not series.grid.dated:
        return False
    alone = Panel(schema, [series])
    return bool(holiday_share(alone, alone.ends, np.array([[position]]), schema.country).any())


def _each_repaired(panel: Panel, heeded: Callable[[Disturbances], Disturbances]) -> Panel:
    series = [
        _repaired(each, {name: heeded(found) for name, found in _findings(each).items()})
        for each in panel.series
    ]
    return panel if series == list(panel.series) else Panel(panel.schema, series)


def _repaired(series: Series, findings: dict[str, Disturbances]) -> Series:
    channels, left = dict(series.channels), {}
    for name, found in findings.items():
        if found:
            channels[name] = replace(channels[name], values=found.repair(channels[name].values))
            # A possible shift is no repair: the intervals read it.
            left[name] = Disturbances(possible_shift=found.possible_shift)
    if not left:
        return series if findings == _findings(series) else replace(series, disturbances=findings)
    start = launch(replace(series, disturbances=findings))
    return replace(series, channels=channels, disturbances=left).between(start, series.length)
