"""Finds each row's series and its time, as ticks (see core/clock.py) or as a number."""

import contextlib
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from lagwise.core.clock import to_stamps, to_ticks, zone_name
from lagwise.core.errors import LagwiseError
from lagwise.core.names import column_error, fold, listing, match_name, quoted
from lagwise.core.notices import Notice
from lagwise.data.schema import Key, Schema, series_id, typed_key
from lagwise.data.source import Source
from lagwise.io.cells import as_cells, as_floats, matches, sample
from lagwise.io.date_numbers import (
    COUNTER_NAMES,
    ORDERED,
    dates_from_numbers,
    dates_from_parts,
    names_time,
    one_way_share,
    part_named,
    time_of_day,
)
from lagwise.io.dates import dates_in, holds_dates, holds_stamps
from lagwise.io.reading import Facts


@dataclass(frozen=True)
class Ids:
    """Each row's series, as its place among `keys`, or -1 where the row has no id."""

    columns: tuple[str, ...]
    codes: np.ndarray
    keys: list[Key]

    @property
    def text_columns(self) -> tuple[str, ...]:
        return tuple(
            name
            for place, name in enumerate(self.columns)
            if any(isinstance(key[place], str) for key in self.keys)
        )


def read_ids(source: Source, columns: Sequence[str]) -> Ids:
    """The keys are in order of first appearance."""
    if not columns:
        return Ids((), np.zeros(source.rows, dtype=int), [()])
    groups = pd.DataFrame(source.columns, columns=columns).groupby(
        [*columns], sort=False, observed=True
    )
    keys = [tuple(map(plain_id, key)) for key in groups.size().index.to_frame().itertuples(False)]
    return Ids(tuple(columns), groups.ngroup().fillna(-1).to_numpy(int), keys)


def ids_under(source: Source, schema: Schema, wanted: bool = True) -> Ids:
    """The ids of a table given after training, in the types that they had then.

    They are not `wanted` beside a main table that has none.
    """
    found = {name: column for name in schema.ids if wanted and (column := source.find(name))}
    for name in found.values() if schema.numeric_ids and source.facts.from_file else ():
        if not matches(as_cells(source.columns[name]), r"0\d+").any():
            source.columns[name] = source.typed(name)
    ids = read_ids(source, [*found.values()])
    if schema.numeric_ids:
        return ids
    return replace(ids, keys=[typed_key(key, found, schema) for key in ids.keys])


def respelling(source: Source, ids: Ids) -> list[Notice]:
    """A warning if `read_table`, not knowing the id columns, read 007 or 1.10 as a number."""
    return [
        Notice(
            "respelled_ids",
            f"The ids in {quoted(name)} were read as numbers, which changed or merged some. "
            f"To keep them as written, use read_table(path, id={quoted(name)}).",
        )
        for name in ids.columns
        if name in source.facts.respelled and source.columns[name].dtype.kind in "if"
    ]


def plain_id(label: object) -> str | int:
    if isinstance(label, Real) and label % 1 == 0:
        return int(label)  # type: ignore[call-overload]
    return str(label)


def plain_spelling(part: object) -> str:
    return "".join(unicodedata.normalize("NFKC", str(part)).casefold().split()).removesuffix(".")


def merge_alike(ids: Ids, ticks: np.ndarray, source: Source) -> Ids:
    """Ids that differ only in case, spacing or a final dot are one, unless they share a time."""
    spellings = defaultdict(list)
    for code, key in enumerate(ids.keys):
        spellings[tuple(map(plain_spelling, key))].append(code)
    if not (alike := [codes for codes in spellings.values() if len(codes) > 1]):
        return ids
    rows = pd.Series(ticks).groupby(ids.codes).indices
    renumbered = np.append(np.arange(len(ids.keys)), -1)
    merged = []
    for codes in alike:
        if pd.Index(np.concatenate([np.unique(ticks[rows[code]]) for code in codes])).is_unique:
            renumbered[codes] = max(codes, key=lambda code: len(rows[code]))
            merged.append(listing(series_id(ids.keys[code]) for code in codes))
    if merged:
        template = (
            "The ids {ids} differ only in case, spacing or a final dot and share no time, so they "
            "are one series."
        )
        source.facts.note(Notice("alike_ids", template, ids=merged))
    return replace(ids, codes=renumbered[ids.codes])


@dataclass(frozen=True)
class Timeline:
    """Each row's time. With no `name` there is no time column, and rows count in order."""

    name: str | None
    ticks: np.ndarray
    present: np.ndarray
    dated: bool = False
    zone: str | None = None
    columns: tuple[str, ...] = ()  # every column that the times were read from
    utc: bool = False  # the stamps carry no zone, but are known to be in UTC

    def in_zone(self, zone: str | None, series: np.ndarray) -> "Timeline":
        """The same times in a zone. Local times that occur twice are told apart by row order."""
        if not (zone and self.dated):
            return self
        if self.zone or self.utc:
            return replace(self, zone=zone)
        ticks = self.ticks[self.present]
        newest_first = len(ticks) > 1 and np.median(np.diff(ticks)) < 0
        pairs = pd.DataFrame({"series": series, "tick": self.ticks})
        summer = ~pairs.duplicated(keep="last" if newest_first else "first").to_numpy()

        def localized(early: int) -> pd.DatetimeIndex:
            shift = np.timedelta64(early, "us")
            wall = to_stamps(self.ticks, None) - shift
            return wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT") + shift

        def faults(stamps: pd.DatetimeIndex) -> int:
            return int((pairs.assign(tick=to_ticks(stamps)).duplicated() | stamps.isna()).sum())

        if faults(stamps := localized(0)):
            # A stamp that ends its hour is told by the clock of the moment before.
            stamps = min(stamps, localized(1), key=faults)
        return replace(self, ticks=to_ticks(stamps), present=stamps.notna(), zone=zone)


def row_order(rows: int) -> Timeline:
    return Timeline(None, np.arange(rows, dtype=float), np.ones(rows, dtype=bool))


def find_timeline(
    source: Source,
    ids: Ids,
    wanted: object = None,
    taken: Collection[str] = (),
    usual: str | None = None,
) -> Timeline:
    """The `wanted` column, or the likeliest that is not `taken`. False asks for row order.

    Of columns that are equally likely, the `usual` one is taken.
    """
    if wanted is False:
        return replace(row_order(source.rows), columns=tuple(filter(names_time, source.columns)))
    free = [name for name in source.columns if name not in {*taken, *ids.columns}]
    if wanted is not None:
        merged = source.facts.merged
        name = source.require(merged.get(match_name(wanted, merged) or "", wanted), "data.time")
        return _from_parts(source, ids, free, name) or read_timeline(source, name, free)
    free.sort(key=lambda name: (name not in source.facts.levels, not names_time(name)))
    dated = [name for name in free if holds_stamps(source.columns[name])] or [
        name for name in free if holds_dates(source.columns[name], source.options.date_format)
    ]
    if dated:
        name = _likeliest(source, dated, ids.codes, usual) if len(dated) > 1 else dated[0]
        return read_timeline(source, name, free)
    if from_parts := _from_parts(source, ids, free):
        return from_parts
    for name in free:
        if names_time(name) or fold(name) in COUNTER_NAMES:
            if source.kind(name) == "number" or source.columns[name].dtype.kind == "m":
                timeline = read_timeline(source, name, free)
                if timeline.dated or _counts_time(name, timeline, bool(ids.columns)):
                    return timeline
            elif source.kind(name) == "text":
                _refuse_unread_dates(source, name)
    return row_order(source.rows)


def _likeliest(source: Source, names: list[str], series: np.ndarray, usual: str | None) -> str:
    """Of several columns of dates, the one that each series' rows are ordered by."""
    finest_first = sorted(names, key=lambda name: -source.columns[name].nunique())
    ticks, order = list[pd.Series](), dict[str, float]()
    for name in finest_first:
        with contextlib.suppress(LagwiseError):
            stamps = dates_in(name, source.columns[name], source.options, Facts())
            times = pd.Series(to_ticks(stamps)).where(stamps.notna())
            moves = times.groupby(series).diff().dropna()
            # With no moves it describes each series, as the date of a launch does.
            if moves.any() and not any(_follows(times, finer, series) for finer in ticks):
                ticks.append(times)
                order[name] = share if (share := one_way_share(moves)) >= ORDERED else 0
    tied = [name for name in order if order[name] == max(order.values())] or finest_first[:1]
    meant = (usual and source.find(usual), "ds", *source.facts.levels) if tied[1:] else tied
    if not (best := next((name for name in meant if name in tied), None)):
        raise LagwiseError(
            f"The time could be in any of {listing(sorted(tied))}. Choose one with data.time, or "
            "leave the others out of the table."
        )
    source.facts.note(
        f"Took the time from {quoted(best)}; data.time chooses among {listing(names)}."
    )
    return best


def _follows(times: pd.Series, finer: pd.Series, series: np.ndarray) -> bool:
    """Whether times tell nothing more than others do, as their month or their period's end."""
    pairs = pd.DataFrame({"finer": finer, "time": times, "series": series}).dropna()
    moves = pairs.sort_values("finer").groupby("series").diff()
    return not ((moves["time"] < 0) | (moves["time"] > 0) & (moves["finer"] == 0)).any()


def _refuse_unread_dates(source: Source, name: str) -> None:
    """Raise if a time column seems to hold dates in an unknown format; otherwise add a note.

    Falling back to row order would silently ignore the gaps and the order of those dates.
    """
    cells = sample(as_cells(source.columns[name]))
    if names_time(name) and matches(cells, r".*\d{4}.*|.*\d+[./-]\d+[./-]\d+.*").mean() > 0.5:
        raise column_error(
            name,
            f"has {quoted(cells[0])}, which is no known form of date. "
            "Set data.date_format, or data.time=false to take the rows in order.",
        )
    source.facts.note(f"Column {quoted(name)} holds no dates: rows count in order.")


def timeline_under(source: Source, schema: Schema, ids: Ids, extra: bool = False) -> Timeline:
    """The times of a table given after training: from the schema's time column, or detected."""
    taken = {source.find(spec.source) or "" for spec in schema.channels}
    name = source.find(schema.time) if schema.time and not extra else None
    if name and not schema.frequency.dated:
        return read_timeline(source, name, as_numbers=True)
    if schema.time_ignored:
        return find_timeline(source, ids, False)
    timeline = find_timeline(source, ids, name, taken, schema.time)
    return timeline if timeline.dated or schema.time or extra else row_order(source.rows)


def read_timeline(
    source: Source, name: str, others: Collection[str] = (), as_numbers: bool = False
) -> Timeline:
    column, stamps = source.columns[name], None
    if column.dtype.kind == "m":
        column, as_numbers = column.dt.total_seconds(), True
    elif not holds_dates(column, source.options.date_format):
        column = source.typed(name)
    if not types.is_numeric_dtype(column.dtype):
        # As it was given, since `column` may have lost cells to the codes for no value.
        stamps = dates_in(name, source.columns[name], source.options, source.facts)
    elif not as_numbers:
        stamps = dates_from_numbers(name, column, source.options, source.facts)
    if stamps is not None:
        return _with_time_of_day(source, stamps, (name,), others)
    numbers = as_floats(column)
    present = np.isfinite(numbers)
    if (abs(numbers[present]) > 2**53).any():
        raise column_error(name, "has numbers too large to be times.")
    return Timeline(name, numbers, present, columns=(name,))


def _with_time_of_day(
    source: Source, stamps: pd.DatetimeIndex, columns: tuple[str, ...], others: Collection[str]
) -> Timeline:
    name, utc = columns[0], columns[0] in source.facts.in_utc
    candidates = {other: source.columns[other] for other in others if other not in columns}
    if added := time_of_day(stamps, candidates):
        clock, stamps = added
        source.facts.note(f"Took the time of day from {quoted(clock)}.")
        columns, utc = (*columns, clock), False
    return Timeline(name, to_ticks(stamps), stamps.notna(), True, zone_name(stamps), columns, utc)


def _from_parts(
    source: Source, ids: Ids, free: list[str], including: str | None = None
) -> Timeline | None:
    # A week that names a series, to be followed over the years, has no one date in each year.
    weeks = [name for name in ids.columns if part_named(name) == "week"]
    found = dates_from_parts(
        {name: column for name, column in source.columns.items() if name not in weeks}
    )
    if found is None or (including and including not in found[0]):
        return None
    parts, stamps = found
    source.facts.note(f"Took the time from {listing(parts)}.")
    # An hour belongs to a day, and says nothing of a month that lacks its day.
    has_days = (stamps.day > 1).any()
    return _with_time_of_day(source, stamps, parts, free if has_days else ())


# The share of rows at which a counter goes on. At the others, a series may end or skip a step.
_MOSTLY_ONWARD = 0.8


def _counts_time(name: str, timeline: Timeline, many_series: bool) -> bool:
    """Whether a numeric column advances like a time index. "t" could also be a temperature."""
    if fold(name) == "ds":
        return True
    times = timeline.ticks[timeline.present]
    gaps = np.diff(times)
    if not len(gaps):
        return False
    if not names_time(name):
        usual = np.median(gaps)
        return usual != 0 and np.isclose(gaps, usual).mean() >= _MOSTLY_ONWARD
    if many_series:
        return (gaps >= 0).mean() >= _MOSTLY_ONWARD
    onward = max((gaps > 0).mean(), (gaps < 0).mean()) >= ORDERED
    sorted_gaps = np.diff(np.sort(times))
    return onward or (sorted_gaps[0] > 0 and np.allclose(sorted_gaps, sorted_gaps[0]))
