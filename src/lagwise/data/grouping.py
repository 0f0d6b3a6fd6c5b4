"""Splitting a table into the rows of each series."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.names import fold, quoted
from lagwise.core.notices import Notice
from lagwise.data.columns import encode, encoded_columns
from lagwise.data.grid import TimeGrid
from lagwise.data.ids import Ids, Key, matching_key, merge_alike
from lagwise.data.repeats import remedy_for_repeats
from lagwise.data.rows import Rows, run_starts
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.source import Source
from lagwise.data.timeline import Timeline

Groups = dict[Key, Rows]


@dataclass(frozen=True)
class OpenTable:
    """A table whose ids and times are known, and the channels that it is to give."""

    source: Source
    ids: Ids
    timeline: Timeline
    specs: list[ChannelSpec]

    def parts(
        self, extras: Iterable["OpenTable"], zone: str | None, warnings: list[Notice]
    ) -> list["Part"]:
        """Those of this main table and of the extra ones. The `zone` is by default its own."""
        zone = (zone or self.timeline.zone) if self.timeline.dated else None
        parts = [self.part(zone, warnings)]
        for extra in extras:
            require_same_clock(self.timeline, zone, extra.timeline, extra.source.notes)
            parts.append(extra.part(extra.timeline.zone or zone, warnings))
        return parts

    def part(self, zone: str | None, warnings: list[Notice]) -> "Part":
        ids, timeline = self.ids, self.timeline
        ids = merge_alike(ids, timeline.ticks, self.source.notes) if timeline.name else ids
        return Part(self, _grouped_rows(self.source, timeline, ids, self.specs, zone, warnings))

    def continuing(self, grid: TimeGrid, warnings: list[Notice]) -> "Part":
        """On the clock of a history's `grid`, with empty cells for the columns that it lacks."""
        timeline, source = self.timeline, self.source
        if not (present := [spec for spec in self.specs if source.find(spec.source)]):
            source.require(self.specs[0].source, "The model needs a column that is missing")
        if timeline.zone and not grid.zone:
            warnings.append(
                Notice(
                    "time_zone",
                    "The history has no time zone, so the new rows' local times are used.",
                )
            )
            timeline = replace(timeline, ticks=to_wall(timeline.ticks, timeline.zone), zone=None)
        groups = OpenTable(source, self.ids, timeline, present).part(grid.zone, warnings).groups
        columns = encoded_columns(self.specs)
        given, roles = [spec in present for spec in columns], tuple(spec.role for spec in columns)
        for key, rows in groups.items():
            values = np.full((len(rows.ticks), len(columns)), np.nan)
            values[:, given] = rows.values
            groups[key] = replace(rows, values=values, roles=roles)
        return Part(self, groups)


@dataclass(frozen=True)
class Part:
    """One table's rows, grouped by series."""

    table: OpenTable
    groups: Groups

    @property
    def specs(self) -> list[ChannelSpec]:
        return self.table.specs

    def key_of(self, key: Key, schema: Schema) -> tuple[str, ...]:
        """A series' `matching_key` here. Those that differ only in other ids share its rows."""
        labels = zip(key, schema.ids, strict=False)
        held = {fold(name) for name in self.table.ids.columns}
        return matching_key(tuple(label for label, name in labels if fold(name) in held))

    @cached_property
    def by_key(self) -> dict[tuple[str, ...], Rows]:
        return {matching_key(key): rows for key, rows in self.groups.items()}


def require_same_clock(main: Timeline, zone: str | None, extra: Timeline, notes: list[str]) -> None:
    if main.dated != extra.dated:
        lacking = "An extra table" if main.dated else "The main table"
        raise LagwiseError(f"{lacking} has no dates, so data.extra cannot be lined up in time.")
    if extra.zone and not zone:
        raise LagwiseError(
            "An extra table's times have a time zone and the main table's have none. "
            "Say where the main table's clock is, for example data.timezone=UTC."
        )
    if zone and not (extra.zone or extra.utc):
        notes.append(
            Notice(
                "time_zone", f"An extra table's times have no time zone, and are taken in {zone}."
            )
        )


def _grouped_rows(
    source: Source,
    timeline: Timeline,
    ids: Ids,
    specs: list[ChannelSpec],
    zone: str | None,
    warnings: list[Notice],
) -> Groups:
    """Each series' rows in order of time. Rows of one time keep the table's order."""
    values = encode(source, specs, warnings)
    used = [source.find(spec.source) or "" for spec in specs if spec.role != "static"]
    remedy: Callable[[], str] = cache(partial(remedy_for_repeats, source, timeline, ids, used))
    timeline, codes = timeline.in_zone(zone, ids.codes), ids.codes
    ticks = timeline.ticks
    usable = timeline.present & (codes >= 0)
    if not usable.all():
        if lost := np.count_nonzero(~usable & ~np.isnan(values).all(axis=1)):
            lacking = "no id" if timeline.present.all() else f"no valid {quoted(timeline.name)}"
            warnings.append(
                Notice(
                    "rows_dropped",
                    "Dropped {rows:row} with {lacking}.",
                    rows=int(lost),
                    lacking=lacking,
                )
            )
        ticks, codes, values = ticks[usable], codes[usable], values[usable]
    if not len(ticks):
        raise LagwiseError("No row has both a time and an id.")
    next_series = np.diff(codes)
    if not ((next_series > 0) | ((next_series == 0) & (np.diff(ticks) >= 0))).all():
        order = np.lexsort((ticks, codes))
        ticks, codes, values = ticks[order], codes[order], values[order]
    starts, roles = run_starts(codes), tuple(spec.role for spec in encoded_columns(specs))
    groups = {}
    for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        times = ticks[start:stop] if timeline.name else np.arange(stop - start, dtype=np.float64)
        rows = Rows(times, values[start:stop], roles, timeline.dated, timeline.zone, remedy)
        groups[ids.keys[codes[start]]] = rows
    return groups
