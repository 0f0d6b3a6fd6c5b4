"""Splits a table into the rows of each series, and says why some have the same time."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd

from lagwise.core.clock import to_stamps, to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, HOUR
from lagwise.core.names import fold, listing, quoted
from lagwise.core.notices import Notice, SeriesId
from lagwise.data.columns import encode, encoded_columns
from lagwise.data.grid import TimeGrid
from lagwise.data.keys import Ids, Timeline, merge_alike, respelling
from lagwise.data.rows import Rows, run_starts
from lagwise.data.schema import ChannelSpec, Key, Schema, key_of, series_id
from lagwise.data.source import Source
from lagwise.io.cells import all_match, glance, matches
from lagwise.io.date_numbers import names_time, part_named
from lagwise.io.dates import CLOCK, MONTHS, holds_dates

_LACKS_COLUMN = "The model needs a column that is missing"


@dataclass(eq=False)
class OpenTable:
    """A table whose ids and times are known, and the channels that it is to give.

    Once it is split, `groups` has each series' rows in order of time.
    """

    source: Source
    ids: Ids
    timeline: Timeline
    specs: list[ChannelSpec]
    groups: dict[Key, Rows] = field(init=False)

    def parts(
        self, extras: Collection["OpenTable"], zone: str | None, warnings: list[Notice]
    ) -> list["OpenTable"]:
        """This main table and the extra ones, each split. The `zone` is by default its own."""
        zone = (zone or self.timeline.zone) if self.timeline.dated else None
        for spec in self.specs:
            self.source.require(spec.source, _LACKS_COLUMN)
        self._split(zone, warnings)
        for extra in extras:
            extra.require_clock_of(self.timeline, zone)
            extra._split(extra.timeline.zone or zone, warnings)
        return [self, *extras]

    def require_any_column(self) -> None:
        if not any(self.source.find(spec.source) for spec in self.specs):
            self.source.require(self.specs[0].source, _LACKS_COLUMN)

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
            lacking = "An extra table" if main.dated else "The main table"
            raise LagwiseError(f"{lacking} has no dates, so data.extra cannot be lined up in time.")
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

    @property
    def by_id(self) -> dict[SeriesId, Rows]:
        return {series_id(key): rows for key, rows in self.groups.items()}

    @cached_property
    def by_key(self) -> dict[Key, Rows]:
        """The groups with their keys as text, since one file may hold 7 where another holds "7"."""
        return {tuple(map(str, key)): rows for key, rows in self.groups.items()}

    def _split(self, zone: str | None, warnings: list[Notice]) -> None:
        """Rows of one time keep the table's order."""
        source, ids, timeline, specs = self.source, self.ids, self.timeline, self.specs
        ids = merge_alike(ids, timeline.ticks, source) if timeline.name else ids
        values = encode(source, specs, warnings)
        remedy = cache(partial(_remedy_for_repeats, source, timeline, ids, specs))
        timeline = timeline.in_zone(zone, ids.codes)
        unlike = cache(partial(_times_of_unlike_rows, source, timeline, ids, specs))
        ticks, codes, dated = timeline.ticks, ids.codes, timeline.dated
        usable = timeline.present & (codes >= 0)
        if not usable.any():
            raise LagwiseError("No row has both a time and an id.")
        if not usable.all():
            if lost := int((~np.isnan(values[~usable])).any(axis=1).sum()):
                lacking = "no id" if timeline.present.all() else f"no valid {quoted(timeline.name)}"
                template = "Dropped {rows:row} with {lacking}."
                warnings.append(Notice("rows_dropped", template, rows=lost, lacking=lacking))
            ticks, codes, values = ticks[usable], codes[usable], values[usable]
        next_series = np.diff(codes)
        if ((next_series < 0) | ((next_series == 0) & (np.diff(ticks) < 0))).any():
            order = np.lexsort((ticks, codes))
            ticks, codes, values = ticks[order], codes[order], values[order]
        roles, self.groups = tuple(spec.role for spec in encoded_columns(specs)), {}
        for start, stop in pairwise([*run_starts(codes), len(codes)]):
            times = ticks[start:stop] if timeline.name else np.arange(stop - start, dtype=float)
            own = partial(_of_series, unlike, codes[start])
            rows = Rows(
                times, values[start:stop], roles, dated, timeline.zone, remedy, own, source.unseen
            )
            self.groups[ids.keys[codes[start]]] = rows


def _unused(source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec]) -> list[str]:
    used = [source.find(spec.source) for spec in specs if spec.role != "static"]
    return [name for name in source.columns if name not in {*used, *timeline.columns, *ids.columns}]


def _times_of_unlike_rows(
    source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec]
) -> dict[int, list[float]]:
    """By series, the times that have several values of the target, in rows that are no copies."""
    if specs[0].role != "target" or not (target := source.find(specs[0].source)):
        return {}
    keys = pd.DataFrame({"series": ids.codes, "tick": timeline.ticks})
    keys = keys[~np.isnan(source.numbers(target))]
    keys = keys[keys.duplicated(keep=False)]
    rows = keys.copy()
    for number, name in enumerate(_unused(source, timeline, ids, specs)):
        rows[number] = _codes(source.columns[name].iloc[keys.index])
    keys = keys[~rows.duplicated()]
    return keys[keys.duplicated()].groupby("series")["tick"].agg(list).to_dict()


def _of_series(times: Callable[[], dict[int, list[float]]], code: int) -> list[float]:
    return times().get(code, [])


_PERIOD_NAME = re.compile(r"week|wk|period|season|semester|interval|slot|dekad|^(?:mm|dd|hh|min)$")
_PERIODS_IN_A_YEAR = (4, 12, 13, 24, 26, 36, 52, 53, 365, 366)
# Hours, half hours and quarters. The day that clocks go back has an hour more.
_PERIODS_IN_A_DAY = [day * parts // HOUR for day in (DAY, DAY + HOUR) for parts in (1, 2, 4)]
_MOST_COLUMNS = 50


def _remedy_for_repeats(
    source: Source, timeline: Timeline, ids: Ids, specs: list[ChannelSpec]
) -> str:
    """Aggregation is offered only where nothing suggests that the rows are of different things."""
    for warning in respelling(source, ids):
        return warning
    usable = timeline.present & (ids.codes >= 0)
    ticks, series = timeline.ticks[usable], ids.codes[usable]
    times = pd.factorize(ticks, sort=True)[0]
    groups = _paired(series, times)  # one for each time of each series
    counts = np.bincount(groups)
    unused = _unused(source, timeline, ids, specs)
    codes = {name: _codes(source.columns[name])[usable] for name in unused[:_MOST_COLUMNS]}
    yearly = timeline.dated and (to_stamps(ticks, None).day_of_year == 1).all()
    daily = timeline.dated and not (ticks % DAY).any()
    periods = _PERIODS_IN_A_YEAR if yearly else _PERIODS_IN_A_DAY if daily else ()
    few_repeats = len(groups) - len(counts) <= max(1, 0.1 * len(groups))

    codes = {name: codes[name] for name in codes if _count_pairs(groups, codes[name]) > len(counts)}
    for name in codes:
        if _count_pairs(series, codes[name]) == len(groups) and holds_dates(source.columns[name]):
            return f"Each row has a date of its own in {quoted(name)}: set data.time to it."
    for name in codes:
        if not few_repeats and _is_part_of_time(name, source):
            return (
                f"The time is only partly understood: {quoted(name)} seems to be a part of it. "
                "List the parts in data.time, from the year down."
            )
    if labels := _labels(groups, times, codes, source):
        names = [*ids.columns, *labels]
        option = f"data.id=[{','.join(names)}]" if names[1:] else f"data.id={names[0]}"
        for name in labels:
            if codes[name].max() in periods and _counts_up(source, name):
                return (
                    f"They differ in {quoted(name)}, which may count the periods of each "
                    f"{'year' if yearly else 'day'}. If so, the time is only partly understood: "
                    f"list its parts in data.time. If it names series, set {option}."
                )
        return f"They differ in {listing(labels)}: to forecast each series, set {option}."
    usual = np.bincount(counts).argmax()
    if not few_repeats and (yearly or (usual > 1 and (counts == usual).mean() >= 0.8)):
        return (
            f"Most times have {int(np.median(counts))} rows, so the table seems to lack a finer "
            "part of the time, or a column that names each series. Add it."
            + ("" if yearly else " If the rows are events, such as orders, set data.aggregate=sum.")
        )
    return (
        "Correct them or, if they belong together, set data.aggregate: sum for events such as "
        "orders, mean or last for readings."
    )


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column.astype(str) if column.dtype == object else column)[0] + 1


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each distinct pair of codes."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _count_pairs(first: np.ndarray, second: np.ndarray) -> int:
    return int(_paired(first, second).max()) + 1


def _is_part_of_time(name: str, source: Source) -> bool:
    column = source.columns[name]
    if holds_dates(column) or not len(cells := glance(column)):
        return False
    if part_named(name) or names_time(name) or _PERIOD_NAME.search(fold(name)):
        return all_match(cells, r"\D*\d+\D*") or source.kind(name) == "text"
    months = all(fold(text) in MONTHS for text in cells.to_pylist())
    return months or all_match(cells, rf"(?:{CLOCK}).*|[qw]\d\d?")


def _counts_up(source: Source, name: str) -> bool:
    """Whether a column's values are 1, 2, 3 and so on, perhaps after a letter, or start at 0."""
    digits = pd.Series(source.labels(name)[1]).str.extract(r"^\D?(\d{1,3})$")[0]
    return bool(digits.notna().all() and digits.astype(int).max() <= len(digits))


def _labels(
    groups: np.ndarray, times: np.ndarray, codes: dict[str, np.ndarray], source: Source
) -> list[str]:
    """The fewest columns that tell all rows of a time apart, and name series that last."""
    rows = len(groups)
    candidates = [
        name for name in codes if not matches(glance(source.columns[name]), r"-?\d*\.\d+").any()
    ]
    candidates.sort(key=lambda name: source.kind(name) != "text")
    chosen, series = [], np.zeros_like(groups)
    while candidates and groups.max() + 1 < rows:
        best = max(candidates, key=lambda name: _count_pairs(groups, codes[name]))
        candidates.remove(best)
        split = _paired(series, codes[best])
        by_series = pd.Series(times).groupby(split)
        spans = by_series.max() - by_series.min() + 1
        # A series has rows at most times from its first to its last, unlike a customer or a price.
        lasting = rows >= max(0.3 * spans.sum(), 3 * len(spans))
        if lasting and (finer := _paired(groups, codes[best])).max() > groups.max():
            chosen.append(best)
            series, groups = split, finer
    return chosen if groups.max() + 1 >= rows - rows // 1000 else []
