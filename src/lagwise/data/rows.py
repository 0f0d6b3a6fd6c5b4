"""Rows that share a time or a step: repeats, conflicts, and aggregation."""

from calendar import SATURDAY, SUNDAY
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lagwise.core.clock import show_time, to_stamps, to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, HOUR, Frequency
from lagwise.core.notices import Notice
from lagwise.data.grid import RARE, TimeGrid, detect_frequency, grid_of_periods, grid_through

VALUES_AT_ONCE = 30_000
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
COMBINED = ("rows_combined", "Aggregated {rows:row} with others of the same time.")


@dataclass(frozen=True)
class Times:
    """Ascending times: ticks or, if they are not `dated`, numbers."""

    ticks: np.ndarray
    dated: bool
    zone: str | None

    @property
    def wall(self) -> np.ndarray:
        return to_wall(self.ticks, self.zone)

    @property
    def only_dates(self) -> bool:
        return self.dated and not (self.wall % DAY).any()

    @cached_property
    def rate(self) -> Frequency | None:
        try:
            return self.required_rate()
        except LagwiseError:
            return None

    def required_rate(self) -> Frequency:
        return detect_frequency(distinct(self.ticks), self.dated, self.zone)

    def grid(self, frequency: Frequency) -> TimeGrid:
        return grid_through(self.ticks, frequency, self.zone)

    def periods(self, frequency: Frequency) -> TimeGrid:
        return grid_of_periods(self.ticks, frequency, self.zone)

    def share_on(self, grid: TimeGrid) -> float:
        """The share of the times that are the grid's own."""
        return float(np.mean(grid.ticks(grid.nearest(self.ticks)) == self.ticks))

    def show(self, row: int) -> str:
        return show_time(self.ticks[row], self.dated, self.zone)


@dataclass(frozen=True)
class Rows(Times):
    """One series' rows in order of time, with a column of `values` for each channel."""

    values: np.ndarray
    roles: tuple[str, ...]
    remedy: Callable[[], str]  # the advice for rows of one time that differ
    # The times whose rows differ in a column that is not among the values, as orders' numbers do.
    unlike: Callable[[], Sequence[float]] = tuple
    unseen: dict[str, list[str]] = field(default_factory=dict)  # as `Source.unseen`

    def columns(self, *roles: str) -> np.ndarray:
        """The mask of the columns that have one of these roles."""
        return np.array([role in roles for role in self.roles])

    @property
    def observed(self) -> np.ndarray:
        """Which rows have a value of a target."""
        return ~np.isnan(self.values[:, self.columns("target")]).all(axis=1)

    def seen(self, column: int) -> np.ndarray:
        """Which rows have a value in this column."""
        return ~np.isnan(self.values[:, column])

    def take(self, selection: np.ndarray | slice) -> "Rows":
        return replace(self, ticks=self.ticks[selection], values=self.values[selection])

    def following(self, grid: TimeGrid, start: int) -> "Rows":
        """Rows that came with no times, at the steps from `start` on."""
        ticks = grid.ticks(start + np.arange(len(self.ticks)))
        return replace(self, ticks=ticks, dated=grid.dated, zone=grid.zone)


def tallied(tally: Tally) -> list[Notice]:
    return [Notice(*message, rows=int(rows)) for message, rows in tally.items() if rows]


def one_row_per_time(rows: Rows, aggregate: str | None, tally: Tally) -> Rows:
    starts = run_starts(rows.ticks)
    ticks = rows.ticks[starts]
    if not (surplus := len(rows.ticks) - len(ticks)):
        return rows
    if aggregate:
        tally[COMBINED] += surplus
        return replace(rows, ticks=ticks, values=aggregated(rows, rows.ticks, aggregate))
    values = np.fmax.reduceat(rows.values, starts)
    differ = (values > np.fmin.reduceat(rows.values, starts)).any(axis=1)
    differ |= np.isin(ticks, rows.unlike())
    if len(conflicts := starts[differ]):
        if not _clocks_went_back(rows, conflicts):
            raise LagwiseError(
                f"Rows for {rows.show(conflicts[0])} have different values. {rows.remedy()}"
            )
        values[differ] = aggregated(rows, rows.ticks, "mean")[differ]
    elif rows.roles[0] == "target" and _count_only(values[:, 0], surplus):
        raise LagwiseError(
            "Rows share their times, and all have the same value. Set data.aggregate=sum if each "
            "counts, as an order does, or data.aggregate=last if they are repeats."
        )
    tally[CLOCK_CHANGE] += len(conflicts)
    tally[REPEATED] += surplus - len(conflicts)
    return replace(rows, ticks=ticks, values=values)


def _count_only(target: np.ndarray, surplus: int) -> bool:
    """Whether the rows say nothing but by their number."""
    many = len(target) > 2 and surplus > RARE * len(target)
    return many and target[0] != 0 and bool((target == target[0]).all())


def aggregated(rows: Rows, groups: np.ndarray, method: str) -> np.ndarray:
    """One row of values for each of the ascending groups."""
    grouped = pd.DataFrame(rows.values).groupby(groups)
    if method != "sum":
        return grouped.agg(method).to_numpy(copy=True)
    # Sum only the targets. Explanatory columns, such as temperature, are averaged.
    return np.where(rows.columns("target"), grouped.sum(min_count=1), grouped.mean())


def closest_rows(positions: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each distinct position, the row with the least `keys`, of which the last counts first."""
    order = np.lexsort((*keys, positions))
    return order[run_starts(positions[order])]


def run_starts(ascending: np.ndarray) -> np.ndarray:
    changes = np.ones(len(ascending), dtype=bool)
    changes[1:] = ascending[1:] != ascending[:-1]
    return np.flatnonzero(changes)


def distinct(ascending: np.ndarray) -> np.ndarray:
    """Several times faster than `np.unique`, which does not gain from their order."""
    return ascending[run_starts(ascending)]


def places_of_equals(keys: np.ndarray) -> list[np.ndarray]:
    """For each distinct key, in ascending order, the places at which it stands."""
    order = keys.argsort(kind="stable")
    return np.split(order, run_starts(keys[order]))[1:]


def blocks(sizes: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The numbers of series of one size, a few at a time; and that size."""
    return [
        (numbers, size)
        for alike in places_of_equals(sizes)
        if (size := sizes[alike[0]])
        for numbers in np.array_split(
            alike, min(len(alike) * size // VALUES_AT_ONCE + 1, len(alike))
        )
    ]


def observed_times(series: list[Rows]) -> Times:
    """The times at which any series has a value of a target, ascending."""
    ticks = np.sort(np.concatenate([rows.ticks[rows.observed] for rows in series]), kind="stable")
    return Times(distinct(ticks), series[0].dated, series[0].zone)


def _clocks_went_back(rows: Rows, conflicts: np.ndarray) -> bool:
    """Whether all conflicts lie in the hour that repeats when daylight saving time ends."""
    if not rows.dated or rows.zone or not rows.rate or rows.rate.span > HOUR:
        return False
    times = rows.ticks[conflicts]
    stamps = to_stamps(times, None)
    on_the_night = stamps.month.isin((3, 4, 9, 10, 11)) & (
        ((stamps.day_of_week == SUNDAY) & (stamps.hour <= 3))
        | ((stamps.day_of_week == SATURDAY) & (stamps.hour == 23))
    )
    twice = rows.ticks.searchsorted(times, side="right") - conflicts == 2
    spread_in_year = pd.Series(times).groupby(stamps.year).agg(np.ptp)
    return (on_the_night & twice).all() and spread_in_year.max() < HOUR
