"""Splits a table into the rows of each series, and says why some have the same time."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd

from lagwise.core.clock import to_stamps, to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.names import fold, listing
from lagwise.core.notices import Notice, SeriesId
from lagwise.data.columns import encode, encoded_columns
from lagwise.data.grid import TimeGrid
from lagwise.data.keys import Ids, Timeline, merge_alike, respelling
from lagwise.data.rows import Rows, run_starts
from lagwise.data.schema import ChannelSpec, Key, Schema, key_of, series_id
from lagwise.data.source import Source
from lagwise.io.cells import glance, matches
from lagwise.io.date_numbers import names_time, part_named


@dataclass(eq=False)
class OpenTable:
    """A table whose ids and times are known, and the channels that it is to give.

    Once it is split, `groups` has each series' rows in order of time.
    """

    source: Source
    ids: Ids
    timeline: Timeline
    specs: list[ChannelSpec]
    groups: dict[SeriesId, Rows] = field(init=False)
    # The same by their keys as text, since one file may hold 7 where another holds "7".
    by_key: dict[Key, Rows] = field(init=False)

    def parts(
        self, extras: Collection["OpenTable"], zone: str | None, warnings: list[Notice]
    ) -> list["OpenTable"]:
        """This main table and the extra ones, each split. The `zone` is by default its own."""
        zone = (zone or self.timeline.zone) if self.timeline.dated else None
        self.require_columns()
        self._split(zone, warnings)
        for extra in extras:
            extra.require_clock_of(self.timeline, zone)
            extra._split(extra.timeline.zone or zone, warnings)
        return [self, *extras]

    def require_columns(self) -> None:
        for spec in self.specs:
            self.source.require(spec.source, "The model needs a column that is missing")

    def split_for(self, grid: TimeGrid, warnings: list[Notice]) -> None:
        """On the clock of a history's `grid`, with empty cells for the columns that it lacks."""
        if (times := self.timeline).zone and not grid.zone:
            warnings.append(
                Notice(
                    "time_zone",
                    "The history has no time zone, so the new rows' local times are used.",
                )
            )
            self.timeline = replace(times, ticks=to_wall(times.ticks, times.zone), zone=None)
        self._split(grid.zone, warnings)

    def require_clock_of(self, main: Timeline, zone: str | None) -> None:
        """Raise if this extra table cannot be lined up with the main one, which is in a `zone`."""
        extra = self.timeline
        if main.dated != extra.dated:
            raise LagwiseError(
                "Of the main table and an extra one, one has no dates, so they cannot be lined up."
            )
        if extra.zone and not zone:
            raise LagwiseError(
                "An extra table's times have a time zone and the main table's have none. "
                "Say where the main table's clock is, for example data.timezone=UTC."
            )
        if zone and not (extra.zone or extra.utc):
            self.source.note(
                "time_zone", f"An extra table's times have no time zone, and are taken in {zone}."
            )

    def key_of(self, id: SeriesId, schema: Schema) -> Key:
        """A series' key in `by_key`. Those that differ only in other id columns share its rows."""
        labels = zip(key_of(id, schema), schema.ids, strict=False)
        held = {fold(name) for name in self.ids.columns}
        return tuple(str(label) for label, name in labels if fold(name) in held)

    def rows_of(self, id: SeriesId, schema: Schema) -> Rows:
        return self.by_key.get(self.key_of(id, schema)) or self.no_rows

    @property
    def no_rows(self) -> Rows:
        return next(iter(self.groups.values())).take(slice(0))

    def _split(self, zone: str | None, warnings: list[Notice]) -> None:
        """Rows of one time keep the table's order."""
        source, ids, timeline, specs = self.source, self.ids, self.timeline, self.specs
        ids = merge_alike(ids, timeline.ticks, source) if timeline.name else ids
        values = encode(source, specs, timeline.ticks, warnings)
        remedy = cache(partial(_remedy_for_repeats, source, timeline, ids, specs))
        timeline = timeline.in_zone(zone, ids.codes)
        unlike = cache(partial(_times_of_unlike_rows, source, timeline, ids, specs))
        ticks, codes, dated = timeline.ticks, ids.codes, timeline.dated
        if not (usable := timeline.present & (codes >= 0)).all():
            if not usable.any():
                raise LagwiseError("No row has a valid time and, if there is an id column, an id.")
            if lost := int((~np.isnan(values[~usable])).any(axis=1).sum()):
                template = "Dropped {rows:row} with no valid time or no id."
                warnings.append(Notice("rows_dropped", template, rows=lost))
            ticks, codes, values = ticks[usable], codes[usable], values[usable]
        next_series = np.diff(codes)
        if ((next_series < 0) | ((next_series == 0) & (np.diff(ticks) < 0))).any():
            order = np.lexsort((ticks, codes))
            ticks, codes, values = ticks[order], codes[order], values[order]
        roles = tuple(spec.role for spec in encoded_columns(specs))
        self.groups, self.by_key = {}, {}
        for start, stop in pairwise([*run_starts(codes), len(codes)]):
            times = ticks[start:stop] if timeline.name else np.arange(stop - start, dtype=float)
            own = partial(_of_series, unlike, codes[start])
            rows = Rows(
                times, dated, timeline.zone, values[start:stop], roles, remedy, own, source.unseen
            )
            key = ids.keys[codes[start]]
            self.groups[series_id(key)] = self.by_key[tuple(map(str, key))] = rows


# Among a table's codes, these two columns come first. No column of a source is named by a number.
_SERIES, _TIME = 0, 1
_KEYS = [_SERIES, _TIME]


def _unused_codes(
    source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec], rows: np.ndarray
) -> pd.DataFrame:
    """Of some rows: their keys, and a code for the cell of each column that gives no values."""
    used = [source.find(spec.source) for spec in specs if spec.role != "static"]
    codes = {
        name: pd.factorize(column[rows].astype(str) if column.dtype == object else column[rows])[0]
        for name, column in source.columns.items()
        if name not in {*used, *timeline.columns, *ids.columns}
    }
    return pd.DataFrame({_SERIES: ids.codes[rows], _TIME: timeline.ticks[rows], **codes})


def _times_of_unlike_rows(
    source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec]
) -> dict[int, list[float]]:
    """By series, the times that have several values of the target, in rows that are no copies."""
    if specs[0].role != "target" or not (target := source.find(specs[0].source)):
        return {}
    shared = pd.MultiIndex.from_arrays([ids.codes, timeline.ticks]).duplicated(keep=False)
    rows = shared & ~np.isnan(source.numbers(target))
    table = _unused_codes(source, timeline, ids, specs, rows).drop_duplicates()
    return table[table.duplicated(_KEYS)].groupby(_SERIES)[_TIME].agg(list).to_dict()


def _of_series(times: Callable[[], dict[int, list[float]]], code: int) -> list[float]:
    return times().get(code, [])


_MOST_COLUMNS = 50
_LIST_THE_PARTS = "If the time is only partly understood, list its parts in data.time."


def _remedy_for_repeats(
    source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec]
) -> str:
    """Aggregation is offered only where nothing suggests that the rows are of different things."""
    for warning in respelling(source, ids):
        return warning
    table = _unused_codes(source, timeline, ids, specs, timeline.present & (ids.codes >= 0))
    counts = table.groupby(_KEYS).size()
    unused = table.columns[len(_KEYS) : _MOST_COLUMNS]
    differing = [name for name in unused if _count(table, *_KEYS, name) > len(counts)]
    labels = _labels(table, differing, source)
    if labels and not any(part_named(name) or names_time(name) for name in labels):
        names = [*ids.columns, *labels]
        option = f"[{','.join(names)}]" if names[1:] else names[0]
        return (
            f"They differ in {listing(labels)}: to forecast each series, set data.id={option}. "
            + _LIST_THE_PARTS
        )
    yearly = timeline.dated and (to_stamps(table[_TIME], None).day_of_year == 1).all()
    usual = int(counts.median())
    if usual > 1 and (yearly or (counts == usual).mean() >= 0.8):
        cause = (
            f"They differ in {listing(differing)}" if differing else "Add an id column if needed"
        )
        events = (
            "" if yearly else " If the rows are events, such as orders, set data.aggregate=sum."
        )
        return f"Most times have {usual} rows. {cause}. {_LIST_THE_PARTS}{events}"
    return (
        "Correct them or, if they belong together, set data.aggregate: sum for events such as "
        "orders, mean or last for readings."
    )


def _count(table: pd.DataFrame, *columns: object) -> int:
    """The distinct rows of these columns."""
    return table.groupby([*columns]).ngroups


def _labels(table: pd.DataFrame, names: list[str], source: Source) -> list[str]:
    """The fewest columns that tell all rows of a time apart, and name series that last."""
    rows, times, chosen = len(table), table[_TIME].rank(method="dense"), list[str]()
    names = [
        name for name in names if not matches(glance(source.columns[name]), r"-?\d*\.\d+").any()
    ]
    names.sort(key=lambda name: source.kind(name) != "text")
    apart = partial(_count, table, *_KEYS)
    while names and apart(*chosen) < rows:
        best = max(names, key=partial(apart, *chosen))
        names.remove(best)
        by_series = times.groupby([table[name] for name in (*chosen, best)])
        spans = by_series.max() - by_series.min() + 1
        # A series has rows at most times from its first to its last, unlike a customer or a price.
        lasting = rows >= max(0.3 * spans.sum(), 3 * len(spans))
        if lasting and apart(*chosen, best) > apart(*chosen):
            chosen.append(best)
    return chosen if apart(*chosen) >= rows - rows // 1000 else []
