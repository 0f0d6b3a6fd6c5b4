"""A series on its time grid, with its explanatory channels and what its later rows will need."""

import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import Hours
from lagwise.core.records import Record
from lagwise.data.disturbances import Disturbances
from lagwise.data.grid import TimeGrid
from lagwise.data.placement import Placement, on_beat
from lagwise.data.rows import Rows, Tally, aggregated, one_row_per_time

WITHDRAWN = (
    "rows_withdrawn",
    "Dropped {rows:row} given earlier: the new rows span their time, and lack them. If both "
    "count, give them again with the new rows.",
)
_ARRAYS = ("ticks", "values", "pools", "checks")
_MEASURED = ("target", "past")
_UNDISTURBED = Disturbances()


@dataclass(frozen=True, eq=False)
class Channel(Record, tag="channel"):
    """One value for each step, NaN where none was observed. `grid=None` means its series' grid."""

    values: np.ndarray
    grid: TimeGrid | None = None
    known: bool = False  # known in advance, so its values may extend past the series' end
    label: str | None = None  # a static column's text, if it is none of training's categories
    clock_gain: float = 0  # of a target whose older rows were dropped: their `clock_gains`


NO_VALUES = Channel(np.empty(0))


@dataclass(frozen=True, eq=False)
class Series(Record, tag="series"):
    """The target and explanatory channels of one series.

    Position 0 is the main target's first observed value, and `length - 1` its last. A series that
    is only planned has no length or, if it begins some steps after the origin, a negative one.
    """

    id: str | int | None
    grid: TimeGrid
    length: int
    channels: dict[str, Channel]
    empty_rows: int = 0  # the steps after the last observed value that the table had rows for
    disturbances: dict[str, Disturbances] | None = None  # by target, once they were looked for
    # Two things that only new rows need.
    hours: Hours = ()  # the opening hours of the rows, if its steps are longer
    last_rows: "LastRows | None" = None
    # The targets as the table has them, each with its grid: running totals, or with the values
    # that are ignored. They may run past the series, so read them with `readings_of`.
    readings: dict[str, Channel] | None = None
    truncated: bool = False  # its older rows were dropped, as in a model file

    def values(self, name: str) -> np.ndarray:
        return self.channels[name].values

    @property
    def findings(self) -> dict[str, Disturbances]:
        return self.disturbances or {}

    def found(self, target: str) -> Disturbances:
        return self.findings.get(target, _UNDISTURBED)

    def usable(self, target: str) -> np.ndarray:
        """The mask of the values that were observed, and not set aside."""
        return np.isfinite(self.found(target).with_gaps(self.values(target)))

    def with_values(self, columns: Mapping[str, np.ndarray]) -> "Series":
        changed = {name: replace(self.channels[name], values=columns[name]) for name in columns}
        return replace(self, channels=self.channels | changed)

    def grid_of(self, name: str) -> TimeGrid:
        return self.channels[name].grid or self.grid

    def newest(self, name: str, positions: ArrayLike) -> np.ndarray:
        """Index of the channel's newest value available at the end of each position's period.

        An index may lie outside the channel's values.
        """
        positions = np.asarray(positions, dtype=np.int64)
        grid = self.channels[name].grid
        return positions if grid is None else grid.ended(self.grid.ends(positions))

    def containing(self, name: str, positions: ArrayLike) -> np.ndarray:
        """Index of the channel's period that contains each position's time.

        An index may lie outside the channel's values.
        """
        positions = np.asarray(positions, dtype=np.int64)
        grid = self.channels[name].grid
        return positions if grid is None else grid.containing(self.grid.within(positions))

    def elapsed(self, name: str, stop: int) -> int:
        """How many of the channel's periods are over when the step at `stop` begins."""
        return max(int(self.newest(name, stop - 1)) + 1, 0)

    def between(self, start: int, stop: int) -> "Series":
        """Positions [start, stop) as a series, holding only what was available at `stop - 1`.

        Known channels run on beyond it. Channels at their own rate keep their values from before
        `start`.
        """
        channels = {}
        for name, channel in self.channels.items():
            first, end = start, stop
            if channel.grid:
                first, end = 0, self.elapsed(name, stop)
            values = channel.values[first : None if channel.known else end]
            channels[name] = replace(channel, values=values)
        grid, length = self.grid.shifted(start), int(stop - start)
        if stop < self.length:
            return Series(
                self.id, grid, length, channels, readings=self.readings, truncated=self.truncated
            )
        # Only a series that keeps its end keeps what was learned from that end.
        found = self.disturbances and {
            target: findings.moved(start) for target, findings in self.disturbances.items()
        }
        return replace(self, grid=grid, length=length, channels=channels, disturbances=found)


def values_at(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """NaN at the positions that lie outside the values."""
    return np.concatenate([[np.nan], values, [np.nan]]).take(positions + 1, mode="clip")


def readings_of(series: Series, target: str) -> Channel:
    """The readings behind a target's values, from the step before its first.

    Those that the series does not hold are NaN.
    """
    grid, held = series.grid_of(target).shifted(-1), (series.readings or {}).get(target, NO_VALUES)
    positions = np.arange(len(series.values(target)) + 1) + grid.first - (held.grid or grid).first
    return Channel(values_at(held.values, positions), grid)


@dataclass(frozen=True, eq=False)
class LastRows(Record, tag="last_rows"):
    """The last rows of a series' table, where its channels do not hold all that later rows need.

    No row is lacking from the step at the time `since` on.

    In a model file, the rows of a step are a pool: their cells add up to the step's, and say
    nothing of any one row. `pools` has each row's, or -1 for a row that is as it was read. `checks`
    has a byte of a hash of its cells, which tells a repeat from a correction.
    """

    ticks: np.ndarray
    values: np.ndarray
    since: float
    pools: np.ndarray
    checks: np.ndarray

    @classmethod
    def as_read(cls, ticks: np.ndarray, values: np.ndarray, since: float = 0) -> "LastRows":
        return cls(ticks, values, since, np.full(len(ticks), -1), np.zeros(len(ticks), np.uint8))

    @classmethod
    def of(
        cls,
        rows: Rows,
        placement: Placement,
        grid: TimeGrid,
        length: int,
        joined: "LastRows | None" = None,
    ) -> "LastRows | None":
        """Those of a series of this length. `joined` has the same rows, if any may be pooled.

        Where rows are combined, they are those from its last step with a row on, as more of a
        period may yet come. Otherwise they are those after its end that have an observed value.
        """
        if placement.aggregate:
            steps = placement.steps(grid, rows.ticks)
            wanted = steps >= steps[rows.observed & (steps < length)].max(initial=steps[0])
        elif np.isnan(rows.values[-1, 0]):
            observed = rows.values[:, rows.columns(*_MEASURED)]
            wanted = (grid.nearest(rows.ticks) >= length) & ~np.isnan(observed).all(axis=1)
        else:
            return None
        if not wanted.any():
            return None
        whole = joined or cls.as_read(rows.ticks, rows.values)
        return replace(whole._take(wanted), since=rows.ticks[wanted][0].item())

    def rows(self, like: Rows) -> Rows:
        """With empty cells in any further columns."""
        further = (0, 0), (0, len(like.roles) - self.values.shape[1])
        values = np.pad(self.values, further, constant_values=np.nan)
        return replace(like, ticks=self.ticks, values=values)

    def pooled(self, like: Rows, placement: Placement, grid: TimeGrid, events: bool) -> "LastRows":
        """As a model file holds them. A median needs every value."""
        rows, method = self.rows(like), placement.aggregate
        if method is None or method == "median" or (seen := rows.observed).sum() < 2:
            return self
        merged = rows.take(seen) if events else one_row_per_time(rows.take(seen), method, Tally())
        ticks = on_beat(merged) if placement.gathers and not events else merged.ticks
        closed = ~grid.covers(ticks) if grid.frequency.hours else 0
        numbers = pd.factorize(2 * placement.steps(grid, ticks) + closed)[0]
        pools = np.where(seen, numbers.take(merged.ticks.searchsorted(rows.ticks), mode="clip"), -1)
        hidden = seen[:, None] & rows.columns(*_MEASURED) & ~np.isnan(rows.values)
        values = np.where(hidden, aggregated(merged, numbers, method)[pools], rows.values)
        if method == "sum":
            later = pd.DataFrame(hidden).groupby(pools).cumsum().to_numpy() > 1
            values[hidden & later & rows.columns("target")] = 0
        return LastRows(self.ticks, values, self.since, pools, self._checks(rows))

    def checks_at(self, tick: float, like: Rows) -> bytes:
        """A byte for each row of that time that has a target, in the table's order."""
        rows = self.rows(like)
        return self._checks(rows)[rows.observed & (rows.ticks == tick)].tobytes()

    def joined(self, new: Rows, events: bool, tally: Tally) -> "LastRows":
        """With the new rows among them, in place of those of the same times."""
        held, pooled = self.rows(new), self.pools >= 0
        if events:
            # Events have no identity, so the new ones stand for all the time that they span.
            span = new.ticks[new.observed]
            begun = span.searchsorted(held.ticks, "right") > 0
            replaced = begun & (span.searchsorted(held.ticks) < len(span))
        else:
            new = new.take(new.observed | ~np.isin(new.ticks, held.ticks[pooled]))
            replaced = np.isin(held.ticks, new.ticks)
        # No row can be taken out of a pool, so one that is replaced in part must be repeated.
        stays = replaced & pooled & np.isin(self.pools, self.pools[~replaced])
        if replaced.any():
            keys = list(zip(held.ticks.tolist(), self._checks(held).tolist(), strict=True))
            given = list(zip(new.ticks.tolist(), _checks(new).tolist(), strict=True))
            repeated = Counter(compress(keys, stays))
            if differing := repeated - Counter(given):
                raise LagwiseError(
                    f"The new rows differ at {held.show(keys.index(min(differing)))} from those "
                    "that the model has counted, and a model file holds only their total. Give all "
                    f"the rows from {held.show(0)} on."
                )
            if events:
                lacking = Counter(compress(keys, replaced & held.observed)) - Counter(given)
                tally[WITHDRAWN] += lacking.total()
            else:
                earlier = held.values.take(held.ticks.searchsorted(new.ticks), 0, mode="clip")
                empty = np.isnan(new.values) & np.isin(new.ticks, held.ticks)[:, None]
                new = replace(new, values=np.where(empty, earlier, new.values))
            new = new.take(np.array([not _spent(repeated, key) for key in given], dtype=bool))
        old = replace(self, values=held.values)._take(~replaced | stays)
        fresh = self.as_read(new.ticks, new.values)
        arrays = {name: np.concatenate([vars(old)[name], vars(fresh)[name]]) for name in _ARRAYS}
        both = LastRows(since=self.since, **arrays)
        return both._take(both.ticks.argsort(kind="stable"))

    def _take(self, selection: np.ndarray) -> "LastRows":
        return replace(self, **{name: getattr(self, name)[selection] for name in _ARRAYS})

    def _checks(self, rows: Rows) -> np.ndarray:
        return np.where(self.pools < 0, _checks(rows), self.checks)


def _checks(rows: Rows) -> np.ndarray:
    # In single precision, since a workbook or a CSV file may have rounded the last digits.
    with np.errstate(over="ignore"):
        cells = np.nan_to_num(rows.values[:, rows.columns(*_MEASURED)].astype("<f4")) + 0
    return np.array([zlib.crc32(row.tobytes()) for row in cells], dtype=int).astype(np.uint8)


def _spent(counts: Counter, key: object) -> bool:
    """Take one from a count. Returns whether there was one."""
    counts[key] -= 1
    return counts[key] >= 0
