"""Sets disturbances aside before a model learns from a series, or forecasts from it."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from lagwise.core.names import quoted
from lagwise.core.notices import Notice, gathered
from lagwise.core.progress import begin_stage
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

Findings = dict[str, Disturbances]  # by target
# A cache: a fit, its history and each table of a run need the same series' disturbances.
_FOUND: dict[DisturbanceRules, WeakKeyDictionary[Series, Findings]] = defaultdict(WeakKeyDictionary)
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
        panel = self._examined(panel)
        if warnings is not None:
            warnings += describe(panel.only(new))
        return panel

    def examined_again(self, held: Panel, panel: Panel, warnings: list[Notice]) -> Panel:
        """The `held` series with new rows, and then new series. Earlier findings are revised."""
        if not self.rules:
            return panel
        series = list(panel.series)
        changed = [
            (number, old, series[number])
            for number, old in enumerate(held.series)
            if old.disturbances and series[number] is not old
        ]
        found = _found(panel.schema, [each for _, *pair in changed for each in pair], self.rules)
        for number, old, new in changed:
            revised = {}
            for name, disturbances in old.findings.items():
                was, now = old.values(name), new.values(name)[: old.length]
                corrected = set(np.flatnonzero(~np.isclose(was, now, equal_nan=True)).tolist())
                revised[name] = disturbances.revised(found[old][name], found[new][name], corrected)
            series[number] = replace(new, disturbances=revised)
        panel, known = self.examined(Panel(panel.schema, series)), describe(held)
        warnings += [notice for notice in describe(panel) if notice not in known]
        return panel

    def truncate(self, panel: Panel, stops: np.ndarray) -> Panel:
        """Each series' first rows, with the disturbances that those rows alone show."""
        parts = [
            # If the later rows changed no finding, there is no need to look again.
            replace(part, disturbances=whole.disturbances)
            if part.length > _settled(whole.findings)
            else part
            for whole, part in zip(panel.series, panel.until(stops).series, strict=True)
        ]
        return self._examined(Panel(panel.schema, parts))

    def training_part(self, panel: Panel, split: Split) -> Panel:
        """The rows to learn from, with nothing of the later ones in them."""
        return self.truncate(panel, split.training).only(split.training > 0)

    def as_of(self, panel: Panel, origins: Origins) -> tuple[Panel, Origins]:
        """The same origins, each in its series as repaired by what was known then."""
        if not (self.rules and len(origins)):
            return panel, origins
        panel, origins = panel.around(origins)
        return _in_versions(self._examined(panel), origins, self._known_at)

    def _known_at(self, panel: Panel, stops: np.ndarray) -> list[Findings]:
        return [series.findings for series in self.truncate(panel, stops).series]

    def _examined(self, panel: Panel) -> Panel:
        if not self.rules:
            return panel
        new = [series for series in panel.series if series.disturbances is None]
        found = _found(panel.schema, new, self.rules)
        examined = {series: replace(series, disturbances=found[series]) for series in new}
        return replace(panel, series=[examined.get(series, series) for series in panel.series])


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
        positions = origins.position[rows]
        for found in panel.series[number].findings.values():
            for start, stop in found.episodes:
                inside[rows] |= (start <= positions) & (positions < stop)
    return origins if inside.all() else origins[~inside]


def in_hindsight(panel: Panel, origins: Origins) -> tuple[Panel, Origins]:
    """The same origins, in series repaired by all that was found but the shifts still to come."""
    return _in_versions(panel, origins, _without_later_shifts)


def _without_later_shifts(panel: Panel, stops: np.ndarray) -> list[Findings]:
    def before(stop: int, found: Disturbances) -> Disturbances:
        shifts = tuple(shift for shift in found.shifts if shift[0] < stop)
        return replace(
            found, shifts=shifts, possible_shift=None, settled=shifts[-1][0] if shifts else 0
        )

    return [
        {name: before(stop, found) for name, found in series.findings.items()}
        for series, stop in zip(panel.series, stops, strict=True)
    ]


def _in_versions(
    panel: Panel, origins: Origins, known: Callable[[Panel, np.ndarray], list[Findings]]
) -> tuple[Panel, Origins]:
    """The same origins, each in a version of its series that has the repairs `known` at a stop.

    It works back from each series' newest origin. Those after its findings settled share them.
    """
    versions: dict[tuple, int] = {}
    owner, left = np.empty_like(origins.owner), np.arange(len(origins))
    while len(left):
        wholes, pending = panel.around(origins[left])
        newest = np.full_like(wholes.lengths, -1)
        np.maximum.at(newest, pending.owner, pending.position)
        parts = known(wholes, newest + 1)
        keys = [
            (whole, *((name, replace(found, settled=0)) for name, found in part.items()))
            for whole, part in zip(wholes.series, parts, strict=True)
        ]
        owner[left] = np.take(
            [versions.setdefault(key, len(versions)) for key in keys], pending.owner
        )
        left = left[pending.position < np.minimum(newest, [*map(_settled, parts)])[pending.owner]]
    series = [_repaired(whole, dict(found)) for whole, *found in versions]
    mended = Panel(panel.schema, series)
    launches = panel.lengths[origins.owner] - mended.lengths[owner]
    return mended, Origins(owner, origins.position - launches)


def launch(series: Series) -> int:
    """The first position that is history."""
    return min((found.launch or 0 for found in series.findings.values()), default=0)


def set_aside(panel: Panel, target: str) -> dict[tuple[int, int], str]:
    """Whether each value that is left out is "wild" or in an "episode", by series and position."""
    return {
        (number, at): "wild" if at in series.found(target).wild else "episode"
        for number, series in enumerate(panel.series)
        if series.found(target)
        for at in np.flatnonzero(
            series.usable(target) != np.isfinite(series.values(target))
        ).tolist()
    }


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
        if shift := panel.series[number].found(target).possible_shift:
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
    notices = []
    for series in panel.in_id_order().series:
        for target, disturbances in series.findings.items():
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
                    notices.append(Notice(kind, template, [series.id], times=named))
    return gathered(notices)


def _found(
    schema: Schema, all_series: list[Series], rules: DisturbanceRules
) -> Mapping[Series, Findings]:
    """The findings of these series, among others."""
    known, step = _FOUND[rules], schema.frequency
    new = [series for series in all_series if series not in known]
    by_target = {
        target: find_disturbances(
            [series.values(target) for series in new],
            step.seasons,
            steps_in_year(step),
            [partial(_is_event, schema, series, rules.event_ratio, target) for series in new],
            rules,
        )
        for target in schema.targets
        if not schema.channel(target).frequency
    }
    for number, series in enumerate(new):
        known[series] = {target: found[number] for target, found in by_target.items()}
    return known


def _settled(findings: Findings) -> int:
    return max((found.settled for found in findings.values()), default=0)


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
        _repaired(each, {name: heeded(found) for name, found in each.findings.items()})
        if any(each.findings.values())
        else each
        for each in panel.series
    ]
    return panel if series == list(panel.series) else Panel(panel.schema, series)


def _repaired(series: Series, findings: Findings) -> Series:
    series, left = replace(series, disturbances=findings), {}
    for name, found in findings.items():
        if found:
            series = series.with_values({name: found.repair(series.values(name))})
            # A possible shift is no repair: the intervals read it.
            left[name] = Disturbances(possible_shift=found.possible_shift)
    if not left:
        return series
    return replace(series, disturbances=left).between(launch(series), series.length)
