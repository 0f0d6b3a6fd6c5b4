"""Rows that share a time or a step: repeats, conflicts, and aggregation."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagwise.core.clock import show_time, to_stamps
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import HOUR
from lagwise.core.notices import Notice

AGGREGATES = ("mean", "sum", "median", "min", "max", "first", "last")

# Counts of rows, by the kind and the template of their notice.
Tally = Counter[tuple[str, str]]
REPEATED = ("repeated_rows", "Dropped {rows:row} that repeated another.")
CLOCK_CHANGE = (
    "clock_change",
    "Averaged {rows:row} into the hour that repeats when clocks go back; data.timezone keeps both "
    "hours.",
)
CROWDED = (
    "rows_between_steps",
    "Dropped {rows:row} that fell between steps; data.aggregate would use them.",
)
INCOMPLETE = ("incomplete_period", "Left out {rows:row} of an incomplete first or last period.")
SHORT_SUMS = (
    "short_sums",
    "Sums lack {rows:row} missing from the data, and are too low unless those were zero.",
)
COMBINED = ("rows_combined", "Aggregated {rows:row} with others of the same time.")


@dataclass(frozen=True)
class Rows:
    """One series' rows in order of time, with a column of `values` for each channel."""

    ticks: np.ndarray
    values: np.ndarray
    roles: tuple[str, ...]
    dated: bool
    zone: str | None
    remedy: Callable[[], str]  # the advice for rows of one time that differ

    @property
    def observed(self) -> np.ndarray:
        """Which rows have a value of a target."""
        return ~np.isnan(self.values[:, np.array(self.roles) == "target"]).all(axis=1)

    @property
    def distinct_ticks(self) -> np.ndarray:
        return self.ticks[run_starts(self.ticks)]

    def take(self, selection: np.ndarray) -> "Rows":
        return replace(self, ticks=self.ticks[selection], values=self.values[selection])

    def show(self, row: int) -> str:
        return show_time(self.ticks[row], self.dated, self.zone)


def tallied(tally: Tally) -> list[Notice]:
    return [Notice(kind, template, rows=rows) for (kind, template), rows in tally.items() if rows]


def one_row_per_time(rows: Rows, aggregate: str | None, tally: Tally) -> Rows:
    starts = run_starts(rows.ticks)
    surplus = len(rows.ticks) - len(starts)
    if not surplus:
        return rows
    highest = np.fmax.reduceat(rows.values, starts)
    conflicts = starts[(highest > np.fmin.reduceat(rows.values, starts)).any(axis=1)]
    if not len(conflicts):
        tally[REPEATED] += surplus
        return replace(rows, ticks=rows.ticks[starts], values=highest)
    if aggregate is None and not _clocks_went_back(rows, conflicts):
        raise LagwiseError(
            f"Rows for {rows.show(conflicts[0])} have different values. {rows.remedy()}"
        )
    if aggregate:
        tally[COMBINED] += surplus
    else:
        tally.update({REPEATED: surplus - len(conflicts), CLOCK_CHANGE: len(conflicts)})
    values = aggregated(rows, rows.ticks, aggregate or "mean")
    return replace(rows, ticks=rows.ticks[starts], values=values)


def aggregated(rows: Rows, groups: np.ndarray, method: str) -> np.ndarray:
    """One row of values for each of the ascending groups."""
    grouped = pd.DataFrame(rows.values).groupby(groups)
    if method != "sum":
        return grouped.agg(method).to_numpy(copy=True)
    # Sum only the targets. Explanatory columns, such as temperature, are averaged.
    targets = np.array(rows.roles) == "target"
    return np.where(targets, grouped.sum(min_count=1), grouped.mean())


def closest_rows(positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For each distinct position, the row at the least distance from it."""
    order = np.lexsort((distances, positions))
    return order[run_starts(positions[order])]


def run_starts(ascending: np.ndarray) -> np.ndarray:
    changes = np.ones(len(ascending), dtype=bool)
    changes[1:] = ascending[1:] != ascending[:-1]
    return np.flatnonzero(changes)


def observed_times(series: list[Rows]) -> np.ndarray:
    """The times at which any series has a value of a target, ascending."""
    # Several times faster than np.unique, which does not gain from the runs that are in order.
    ticks = np.sort(np.concatenate([rows.ticks[rows.observed] for rows in series]), kind="stable")
    return ticks[run_starts(ticks)]


def _clocks_went_back(rows: Rows, conflicts: np.ndarray) -> bool:
    """Whether all conflicts lie in the hour that repeats when daylight saving time ends."""
    ticks = rows.ticks
    if not rows.dated or rows.zone is not None:
        return False
    times = ticks[conflicts]
    stamps = to_stamps(times, None)
    gaps = np.diff(np.unique(ticks))
    on_the_night = stamps.month.isin((3, 4, 9, 10, 11)) & (
        ((stamps.day_of_week == 6) & (stamps.hour <= 3))
        | ((stamps.day_of_week == 5) & (stamps.hour == 23))
    )
    twice = np.searchsorted(ticks, times, side="right") - conflicts == 2
    if not (on_the_night.all() and twice.all() and len(gaps) and np.median(gaps) <= HOUR):
        return False
    nights = np.split(times, np.flatnonzero(np.diff(times) > 300 * 24 * HOUR) + 1)
    return all(np.ptp(night) < HOUR for night in nights)
