"""The last rows of a series' table, where its channels do not hold all that later rows need."""

import zlib
from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.records import Record
from lagwise.data.grid import TimeGrid
from lagwise.data.placement import Placement, on_own_beat, own_frequency
from lagwise.data.rows import Rows, Tally, aggregated, one_row_per_time

WITHDRAWN = (
    "rows_withdrawn",
    "Dropped {rows:row} given earlier: the new rows span their time, and lack them. If both "
    "count, give them again with the new rows.",
)
_ARRAYS = ("ticks", "values", "pools", "checks")
_MEASURED = ("target", "past")


@dataclass(frozen=True, eq=False)
class LastRows(Record, tag="last_rows"):
    """Times and cells. No row is lacking from the step at the time `since` on.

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
    def as_read(cls, ticks: np.ndarray, values: np.ndarray, since: float) -> "LastRows":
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
            observed = rows.values[:, np.isin(rows.roles, _MEASURED)]
            wanted = (grid.nearest(rows.ticks) >= length) & ~np.isnan(observed).all(axis=1)
        else:
            return None
        if not wanted.any():
            return None
        whole = joined or cls.as_read(rows.ticks, rows.values, 0)
        return replace(whole._take(wanted), since=rows.ticks[wanted][0].item())

    def rows(self, like: Rows) -> Rows:
        """With empty cells in any further columns."""
        further = (0, 0), (0, len(like.roles) - self.values.shape[1])
        return replace(
            like, ticks=self.ticks, values=np.pad(self.values, further, constant_values=np.nan)
        )

    def pooled(self, like: Rows, placement: Placement, grid: TimeGrid, events: bool) -> "LastRows":
        """As a model file holds them. A median needs every value."""
        rows, method = self.rows(like), placement.aggregate
        if method is None or method == "median" or (seen := rows.observed).sum() < 2:
            return self
        merged = rows.take(seen)
        if not events:
            merged = one_row_per_time(merged, method, Tally())
        ticks = (
            on_own_beat(merged, own_frequency(merged))
            if placement.gathers and not events
            else merged.ticks
        )
        closed = ~grid.covers(ticks) if grid.frequency.hours else 0
        numbers = pd.factorize(2 * placement.steps(grid, ticks) + closed)[0]
        pools = np.where(
            seen, numbers[merged.ticks.searchsorted(rows.ticks).clip(max=len(numbers) - 1)], -1
        )
        hidden = seen[:, None] & np.isin(rows.roles, _MEASURED) & ~np.isnan(rows.values)
        values = np.where(hidden, aggregated(merged, numbers, method)[pools], rows.values)
        if method == "sum":
            later = pd.DataFrame(hidden).groupby(pools).cumsum().to_numpy() > 1
            values[hidden & later & (np.array(rows.roles) == "target")] = 0
        return LastRows(self.ticks, values, self.since, pools, self._checks(rows))

    def joined(self, new: Rows, events: bool, tally: Tally) -> "LastRows":
        """With the new rows among them, in place of those of the same times."""
        held = self.rows(new)
        if events:
            # Events have no identity, so the new ones stand for all the time that they span.
            span = new.ticks[new.observed]
            replaced = (span[:1] <= held.ticks[:, None]) & (held.ticks[:, None] <= span[-1:])
            replaced = replaced.any(axis=1)
        else:
            new = new.take(new.observed | ~np.isin(new.ticks, held.ticks[self.pools >= 0]))
            replaced = np.isin(held.ticks, new.ticks)
        # No row can be taken out of a pool, so one that is replaced in part must be repeated.
        stays = replaced & (self.pools >= 0) & np.isin(self.pools, self.pools[~replaced])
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
                tally[WITHDRAWN] += (
                    Counter(compress(keys, replaced & held.observed)) - Counter(given)
                ).total()
            new = new.take(np.array([not _spent(repeated, key) for key in given], dtype=bool))
            if not events:
                at = held.ticks.searchsorted(new.ticks).clip(max=len(held.ticks) - 1)
                empty = np.isnan(new.values) & np.isin(new.ticks, held.ticks)[:, None]
                new = replace(new, values=np.where(empty, held.values[at], new.values))
        old = replace(self, values=held.values)._take(~replaced | stays)
        fresh = self.as_read(new.ticks, new.values, self.since)
        arrays = {name: np.concatenate([vars(old)[name], vars(fresh)[name]]) for name in _ARRAYS}
        both = LastRows(since=self.since, **arrays)
        return both._take(np.argsort(both.ticks, kind="stable"))

    def _take(self, selection: np.ndarray) -> "LastRows":
        return replace(self, **{name: getattr(self, name)[selection] for name in _ARRAYS})

    def _checks(self, rows: Rows) -> np.ndarray:
        return np.where(self.pools < 0, _checks(rows), self.checks)


def _checks(rows: Rows) -> np.ndarray:
    # In single precision, since a workbook or a CSV file may have rounded the last digits.
    with np.errstate(over="ignore"):
        cells = np.nan_to_num(rows.values[:, np.isin(rows.roles, _MEASURED)].astype("<f4")) + 0
    return np.array([zlib.crc32(row.tobytes()) for row in cells], dtype=int).astype(np.uint8)


def _spent(counts: Counter, key: object) -> bool:
    """Take one from a count. Returns whether there was one."""
    counts[key] -= 1
    return counts[key] >= 0
