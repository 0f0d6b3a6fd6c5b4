"""Writes rows into series. The first table goes into empty ones, and a later one into those held.

A value replaces the one held, and an empty cell replaces none.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import column_error, quoted
from lagwise.core.notices import Notice, SeriesId, skipped
from lagwise.core.progress import counting
from lagwise.data.columns import categories_of, encoded_columns, one_hot
from lagwise.data.grid import TimeGrid
from lagwise.data.placement import Placed, Placement, place, place_like
from lagwise.data.rows import Rows, Tally, tallied
from lagwise.data.schema import ChannelSpec, Key, Schema
from lagwise.data.series import NO_VALUES, Channel, LastRows, Series, readings_of, values_at
from lagwise.data.tables import OpenTable

ById = dict[SeriesId, Rows]
RESETS = (
    "resets",
    "The running total falls at {rows:step}. These are taken as resets, whose change is unknown.",
)


class Merger:
    """Holds the `series` while they are written. Those that it was given stay as they are.

    From being `opened` until they are `finished`, their targets are as the table has them:
    running totals, and with values in the periods to ignore.
    """

    def __init__(self, schema: Schema, warnings: list[Notice], held: Sequence[Series] = ()) -> None:
        self.schema, self.warnings = schema, warnings
        self.held = {series.id: series for series in held}
        self.series = dict(self.held)
        self.tally, self.corrected = Tally(), Counter[str]()
        self.faults: dict[SeriesId, str] = {}
        self.steps = self.cells = self.ignored = 0
        self.planned: list[Series] = []

    @contextmanager
    def working_on(self, id: SeriesId) -> Iterator[None]:
        """A series with a fault is skipped. Among new rows it is an error that names the series."""
        try:
            yield
        except LagwiseError as error:
            if id is None:
                raise
            if self.held:
                raise LagwiseError(f"Series {quoted(id)}: {error}") from None
            self.faults[id] = str(error)
            self.series.pop(id, None)

    def add(
        self,
        new: ById,
        specs: list[ChannelSpec],
        placement: Placement,
        extras: Iterable[OpenTable] = (),
    ) -> None:
        """Begin a series with each id's rows of the main table, and its rows of the `extras`."""
        names, begun = [spec.name for spec in self.schema.channels], {}
        by_times: dict[bytes, Placed] = {}
        for id in counting(list(new), "series"):
            with self.working_on(id):
                placed = place_like(by_times, new[id], placement, self.tally)
                begun[id] = placed = placed.from_row(np.isnan(placed.values[:, 0]).argmin())
                grid = self.schema.stamped(placed.grid)
                self.series[id] = Series(id, grid, 0, dict.fromkeys(names, NO_VALUES))
        self._reserve(begun.values())
        for extra in extras:
            self.write_extra(extra)
        for id, placed in begun.items():
            if id in self.series:
                self.write_main(self.series[id], specs, placed, new[id], placement)

    def opened(self, id: SeriesId) -> Series:
        """A series whose channels may be written. For a held one, that is a copy."""
        if (series := self.series[id]) is self.held.get(id):
            totals = self.schema.targets if self.schema.cumulative else ()
            readings = {name: readings_of(series, name).values[1:] for name in totals}
            self.series[id] = series = series.with_values(readings)
        return series

    def write_main(
        self,
        series: Series,
        specs: list[ChannelSpec],
        placed: Placed,
        rows: Rows,
        placement: Placement,
        joined: LastRows | None = None,
    ) -> None:
        """The main table's `rows`, as `placed` on the series' grid. `LastRows.of` has `joined`."""
        length = max(series.length, placed.observed_steps(0))
        end = max(series.length + series.empty_rows, placed.steps)
        for column, spec in enumerate(encoded_columns(specs)):
            if spec.role == "static":
                _write_static(series, specs, spec, placed.values[:, column], length, rows.unseen)
            else:
                self._write(series, spec, placed.dense(column, end if spec.known else length))
        last = LastRows.of(rows, placement, series.grid, length, joined)
        self.series[series.id] = replace(
            series, length=length, empty_rows=end - length, hours=placed.hours, last_rows=last
        )

    def write_extra(self, table: OpenTable) -> None:
        """An extra table's rows, whose channels have grids of their own."""
        sharing: dict[Key, Series] = {}
        for id in list(self.series):
            series, key, placed = self.opened(id), table.key_of(id, self.schema), None
            if key in sharing and id not in self.held:
                # A new series has the history of those that share its rows.
                for spec in table.specs:
                    series.channels[spec.name] = sharing[key].channels[spec.name]
                continue
            # Each held series was cut where it had to be, but their rows are counted once.
            merger = Merger(self.schema, []) if key in sharing else self
            with self.working_on(id if key else None):
                placed = merger._placed_extra(series, table, table.by_key.get(key))
                sharing.setdefault(key, series)
            if placed:
                merger._write_extra(series, table.specs, placed)

    def finished(self) -> list[Series]:
        """The series as a model reads them, each new one from its first value on."""
        schema, kept = self.schema, []
        derived = schema.cumulative or schema.ignored_periods or schema.ignored_by
        for id, series in self.series.items():
            if derived and series is not self.held.get(id):
                readings = {name: _as_read(series, name) for name in schema.targets}
                for name in readings if schema.cumulative else ():
                    self._take_changes(series, name, readings[name].values)
                self.ignored += _blank_ignored(schema, series)
                series = replace(series, readings=readings)
            observed = ~np.isnan(series.values(schema.target))
            if id in self.held or observed[:1].any():
                kept.append(series)
            elif observed.any():
                kept.append(series.between(int(observed.argmax()), series.length))
            elif series.length:
                self.faults[id] = "No value is left under data.cumulative or data.ignore."
            else:
                self.planned.append(series)
        if not kept:
            for id, fault in self.faults.items():
                raise LagwiseError(f"No series can be used, for this fault{in_series(id)}: {fault}")
            raise column_error(schema.target, "has no values.")
        self.warnings += skipped(self.faults) + tallied(self.tally)
        return kept

    def _reserve(self, placed: Iterable[Placed]) -> None:
        """Raise if these rows, with their gaps, would take too much memory."""
        for rows in placed:
            self.steps += rows.steps
            self.cells += rows.steps * rows.values.shape[1]
        advice = "Set a coarser data.frequency, or use fewer series or columns."
        limits.require_within("The time grid", self.steps, limits.MAX_GRID_STEPS, "steps", advice)
        limits.require_within("The time grid", self.cells, limits.MAX_CELLS, "values", advice)

    def _placed_extra(self, series: Series, table: OpenTable, rows: Rows | None) -> Placed | None:
        spec = self.schema.channel(table.specs[0].name)
        held = series.channels[spec.name]
        placement = Placement(self.schema.frequency_of(spec), self.schema.aggregate, grid=held.grid)
        if rows is None:
            if held.grid:
                return None
            raise LagwiseError(
                f"It has no rows of {quoted(spec.source)}: give them with data.extra."
            )
        if held.grid and not table.timeline.name:
            rows = rows.following(held.grid, len(held.values))
        try:
            return place(rows, placement, self.tally, len(held.values))
        except LagwiseError as error:
            raise type(error)(f"In the extra table of {quoted(spec.source)}: {error}") from None

    def _write_extra(self, series: Series, specs: list[ChannelSpec], placed: Placed) -> None:
        self._reserve([placed])
        for column, spec in enumerate(specs):
            rows = placed.on(series.channels[spec.name].grid or self.schema.stamped(placed.grid))
            steps = rows.steps if spec.known else rows.observed_steps(column)
            self._write(series, spec, rows.dense(column, steps), rows.grid)

    def _write(
        self, series: Series, spec: ChannelSpec, values: np.ndarray, grid: TimeGrid | None = None
    ) -> None:
        marks_events = spec.sparse and spec.role != "target" and not np.isnan(values).all()
        channel = series.channels.get(spec.name, NO_VALUES)
        if len(held := channel.values):
            values = overlaid(held, values)
            changed = np.flatnonzero(abs(values[: len(held)] - held) > 0)
            if spec.known:
                # Another plan for the future is no correction.
                changed = changed[changed <= series.newest(spec.name, series.length - 1)]
            self.corrected[spec.source] += len(changed)
        if marks_events:
            values = np.nan_to_num(values)  # a step with no row has no event either
        series.channels[spec.name] = replace(channel, values=values, grid=grid, known=spec.known)

    def _take_changes(self, series: Series, target: str, totals: np.ndarray) -> None:
        """In place of its running total. A fall is a reset, and leaves a gap."""
        changes, peaks = np.diff(totals), np.fmax.accumulate(totals[:-1])
        # Nor is it a change if a meter that has dropped out comes back with its whole total.
        changes[(changes >= peaks) & (totals[:-1] == 0) & (peaks > 0)] = np.nan
        if held := self.held.get(series.id):
            # A step with no new reading stays as it is, since it may have been ignored.
            same = np.isnan(changes) | (changes == np.diff(readings_of(series, target).values))
            stays = np.flatnonzero(same[: len(held.values(target))])
            changes[stays] = held.values(target)[stays]
        self.tally[RESETS] += (changes < 0).sum()
        set_values(series, target, np.where(changes < 0, np.nan, changes))


def overlaid(held: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The `given` values; and the `held` ones where those are empty, or differ only by rounding."""
    values = np.append(given, held[len(given) :])
    both = values[: len(held)]
    np.copyto(both, held, where=np.isnan(both) | (abs(both - held) <= 1e-12 * abs(both)))
    return values


def in_series(id: SeriesId) -> str:
    return "" if id is None else f" in {quoted(id)}"


def set_values(series: Series, name: str, values: np.ndarray) -> None:
    series.channels[name] = replace(series.channels[name], values=values)


def _write_static(
    series: Series,
    specs: list[ChannelSpec],
    spec: ChannelSpec,
    values: np.ndarray,
    length: int,
    unseen: dict[str, list[str]],
) -> None:
    """A static column's channels are each a view of one number."""
    value, categories = np.fmin.reduce(values, initial=np.nan), categories_of(specs, spec.source)
    # Rows that were averaged can leave a number between those of two categories.
    changes, label = (values > value).any() or (categories and value % 1 > 0), None
    if categories and value < 0:
        label, value = unseen[spec.source][int(value)], -1
    numbers = one_hot(value, len(categories)) if spec.category is not None else np.array([value])
    names = [other.name for other in specs if other.source == spec.source]
    if series.length:
        held, earlier = [series.values(name)[0] for name in names], series.channels[spec.name].label
        label = label or earlier
        changes = changes or (abs(numbers - held) > 0).any() or earlier not in (None, label)
        numbers = np.fmin(numbers, held)
    if changes:
        raise column_error(
            spec.source,
            f"has another value than before{in_series(series.id)}, so it is not static. Correct "
            "it, or fit with it as data.known or data.past.",
        )
    for name, number in zip(names, numbers.tolist(), strict=True):
        series.channels[name] = _constant(number, length or 1, label)


@lru_cache(maxsize=1024)
def _constant(number: float, length: int, label: str | None) -> Channel:
    """Many series share it, as it cannot be written to."""
    return Channel(np.broadcast_to(number, length), label=label)


def _as_read(series: Series, target: str) -> Channel:
    """A target as the tables had it: a running total, or with the values that are ignored."""
    held, given = readings_of(series, target), np.append(np.nan, series.values(target))
    return replace(held, values=overlaid(held.values, given))


def _blank_ignored(schema: Schema, series: Series) -> int:
    """Make gaps of the periods to ignore, and drop the column that marks them.

    Returns how many values are lost.
    """
    marks, lost = NO_VALUES.values, 0
    if spec := schema.ignored_by:
        marks = series.channels.pop(spec.name, NO_VALUES).values
        # Rows that were averaged into one step leave a share.
        if ((marks < 0) | (marks > 1)).any():
            raise column_error(
                spec.source, "has other values than the 0 and 1 that data.ignore needs."
            )
    for name in schema.targets:
        grid, values = series.grid_of(name), series.values(name)
        steps = np.arange(len(values))
        rows = series.grid.containing(grid.within(steps)) if len(marks) else steps
        ignored = values_at(marks, rows) > 0
        for period in schema.ignored_periods:
            first, last = _ends(period, grid)
            ignored |= (steps > grid.ended(first)) & (steps <= grid.containing(last))
        lost += np.isfinite(values[ignored]).sum()
        set_values(series, name, np.where(ignored, np.nan, values))
    return lost


def _ends(period: tuple[str, ...], grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Its first and its last moment. A day or a month that ends it counts whole."""
    with suppress(ValueError, OverflowError):
        if grid.dated:
            start, end = period
            first, last = map(grid.tick_of, (_moment(start), _moment(end, end=True)))
        else:
            first, last = np.array(period, dtype=float)[:, None]
        if first <= last:
            return first, last
    raise LagwiseError(
        "data.ignore is a list of periods, each from its first time to its last: "
        "[[2020-03-01,2020-09-30]], or numbers if there are no dates. Or it names a column that "
        f"marks them with 1. Got {period}."
    )


def _moment(text: str, end: bool = False) -> pd.Timestamp:
    # Only the year first leaves no doubt about the order of the day and the month.
    if pd.isna(moment := pd.to_datetime(text, format="ISO8601")):
        raise ValueError(text)
    return pd.Period(text).end_time.floor("us") if end and not moment.tz else moment
