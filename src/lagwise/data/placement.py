"""Puts one series' rows on a grid. Gaps stay NaN, so they never shift a lag.

A series may keep opening hours, and its target may come more slowly than its rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, FIRST_MONDAY, HOUR, SECOND, WEEK, Frequency
from lagwise.data.events import Periods, summed
from lagwise.data.grid import TimeGrid, refuse_stray_stamps
from lagwise.data.rows import (
    CROWDED,
    INCOMPLETE,
    SHORT_SUMS,
    Rows,
    Tally,
    aggregated,
    closest_rows,
    observed_times,
    one_row_per_time,
    run_starts,
)
from lagwise.data.spacing import (
    anchor,
    choose_a_step,
    detected_or_none,
    grid_of_periods,
    grid_through,
    working_days,
)


def with_opening_hours(frequency: Frequency, series: list[Rows], gathered: bool) -> Frequency:
    """The frequency with the closed hours skipped, if no series has values in them.

    `gathered` means that each row counts for the whole period that it falls in, not the nearest.
    """
    if frequency.unit != "microsecond" or frequency.count % SECOND or DAY % frequency.count:
        return frequency
    step = int(frequency.count)
    ticks = observed_times(series)
    if len(ticks) < 2 or len(ticks) > 0.85 * np.ptp(ticks) / step:
        return frequency
    wall = np.sort(to_wall(ticks, series[0].zone)) - FIRST_MONDAY * DAY
    phase = 0 if gathered else int(anchor(wall, step)) % step
    steps = (wall - phase + (0 if gathered else step // 2)) // step
    is_open = _open_steps(steps[run_starts(steps)], step)
    if is_open is None:
        return frequency
    edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False)) * step + phase
    hours = tuple((opens, closes) for opens, closes in edges.reshape(-1, 2).tolist())
    return replace(frequency, unit="open", hours=hours)


def _open_steps(steps: np.ndarray, step: int) -> np.ndarray | None:
    """Which steps of the week are open, or None if the gaps follow no timetable."""
    in_day, in_week = DAY // step, WEEK // step
    days = np.unique(steps // in_day)
    if len(days) < 4:
        return None
    place = np.arange(in_week)
    chances = (steps[-1] - place) // in_week - (steps[0] - 1 - place) // in_week
    counts = np.bincount(steps % in_week, minlength=in_week)
    # One late evening in a year does not change the timetable.
    by_clock = counts.reshape(7, -1).sum(axis=0) > 0.05 * len(days)
    workdays = working_days(days + FIRST_MONDAY) or "1" * 7
    is_open = np.outer([day == "1" for day in workdays], by_clock).ravel()
    if chances.min() >= 3:
        # With several weeks, a day may have hours of its own, such as a short Saturday.
        is_open &= ~_long_runs(counts <= 0.05 * chances, max(2 * HOUR // step, 2))
    is_open = ~_long_runs(~is_open, HOUR // 2 // step)
    filled = counts[is_open].sum() >= max(0.7 * chances[is_open].sum(), 0.98 * len(steps))
    return is_open if filled and is_open.mean() <= 0.85 else None


def _long_runs(mask: np.ndarray, least: int) -> np.ndarray:
    runs = np.cumsum(np.diff(mask, prepend=mask[0]))
    return mask & (np.bincount(runs)[runs] >= least)


THINNED = ("rows_between_steps", "Left out {rows:row} between the steps.")
_LEAST_STEPS = 6
# A grid this much finer than most of the history would be nearly all gaps.
_MUCH_FINER = 10


def slower_frequency(rows: Rows) -> Frequency | None:
    """The rate that the target keeps for most of its time, if the table's own would mislead."""
    ticks = rows.ticks[rows.observed]
    gaps = np.diff(ticks := ticks[run_starts(ticks)])
    if not rows.dated or len(gaps) < _LEAST_STEPS:
        return None
    ascending = np.sort(gaps)
    usual = ascending[np.searchsorted(ascending.cumsum(), gaps.sum() / 2)]
    between = np.diff(rows.distinct_ticks)
    if usual < 1.8 * between.min():
        return None
    steady = np.abs(gaps / usual - 1) < 0.15
    # Long gaps that never follow each other are nights or pauses, and no rate.
    if (steady[1:] & steady[:-1]).sum() < _LEAST_STEPS - 1 or gaps[steady].sum() < gaps.sum() / 2:
        return None
    slow = detected_or_none(ticks[_beside(steady)], rows.dated, rows.zone)
    if slow is None:
        return None
    fine = detected_or_none(rows.distinct_ticks, rows.dated, rows.zone)
    finer = slow.span / (fine.span if fine else np.median(between))
    always_slow = np.mean(gaps > 0.85 * usual) >= 0.95 and len(ticks) < 0.6 * len(rows.ticks)
    return slow if finer > _MUCH_FINER or (always_slow and finer > 1.8) else None


def thinned(rows: Rows, frequency: Frequency, tally: Tally, grid: TimeGrid | None = None) -> Rows:
    """Only the rows at the steps of a slower frequency. There must be one row for each time."""
    observed = np.flatnonzero(rows.observed)
    slow = np.zeros(len(rows.ticks), dtype=bool)
    gaps = np.diff(rows.ticks[observed]) / frequency.span
    slow[observed] = _beside(gaps > 0.85)
    anchors = rows.ticks[slow] if len(gaps) else rows.ticks[observed]
    if grid is None and len(anchors):
        grid = grid_through(anchors, frequency, rows.zone)
    elif grid is None:
        grid = grid_of_periods(rows.ticks, frequency, rows.zone)
    positions = grid.nearest(rows.ticks)
    distances = np.abs(rows.ticks - grid.ticks(positions)) / frequency.span
    order = np.lexsort((distances, ~rows.observed, positions))
    best = order[run_starts(positions[order])]
    # The first row of a fast stretch follows a long gap too, but is no step of the slow rate.
    fast = np.zeros(len(rows.ticks), dtype=bool)
    fast[observed] = _beside(gaps < 0.5)
    kept = best[(distances[best] <= 0.1) | (rows.observed & ~fast)[best]]
    tally[THINNED] += len(observed) - int(rows.observed[kept].sum())
    return rows.take(kept if len(kept) else best)


def _beside(gaps: np.ndarray) -> np.ndarray:
    """The times at either end of the gaps in a mask."""
    return np.append(gaps, False) | np.append(False, gaps)


SNAPPED = ("rows_moved", "Moved {rows:row} with an uneven time stamp to the nearest step.")
CLOSED = ("outside_opening_hours", "Left out {rows:row} outside the usual opening hours.")

# If more than this share of rows fall on an already occupied step, the frequency is wrong.
_MOST_CROWDED = 0.1
_FEW_GAPS = 8


@dataclass(frozen=True)
class Placement:
    """How rows go onto a grid. `resampled` means that the user chose the frequency.

    Rows that continue a series go onto its `grid`, since a few cannot show their own.
    """

    frequency: Frequency
    aggregate: str | None = None
    resampled: bool = False
    thinned: bool = False  # rows between the steps are left out
    closes: bool = False  # the rows keep opening hours, so closed hours are not missing
    events: Periods | None = None
    grid: TimeGrid | None = None

    @property
    def gathers(self) -> bool:
        """Whether a step combines the rows of its whole period."""
        return self.resampled and self.aggregate is not None

    def steps(self, grid: TimeGrid, ticks: np.ndarray) -> np.ndarray:
        """The position that each time counts for."""
        # Weekend rows go to Monday; on Friday they would leak.
        by_period = self.gathers and grid.frequency.unit != "workday"
        return grid.containing(ticks) if by_period else grid.nearest(ticks)


@dataclass(frozen=True)
class Placed:
    """Rows of values at ascending positions of a grid, from 0."""

    grid: TimeGrid
    positions: np.ndarray
    values: np.ndarray

    @property
    def steps(self) -> int:
        return int(self.positions[-1]) + 1

    def dense(self, column: int) -> np.ndarray:
        """A value for each step, NaN where there is no row."""
        dense = np.full(self.steps, np.nan)
        dense[self.positions] = self.values[:, column]
        return dense


def place(rows: Rows, placement: Placement, tally: Tally) -> Placed:
    if placement.events:
        grid, (positions, values) = placement.events.grid, summed(rows, placement.events, tally)
    else:
        grid, positions, values = _readings(rows, placement, tally)
    if placement.grid is None:
        refuse_stray_stamps(grid, positions)
    return Placed(grid.shifted(positions[0]), positions - positions[0], values)


def _readings(
    rows: Rows, placement: Placement, tally: Tally
) -> tuple[TimeGrid, np.ndarray, np.ndarray]:
    rows, frequency = one_row_per_time(rows, placement.aggregate, tally), placement.frequency
    if placement.thinned:
        rows = thinned(rows, frequency.around_the_clock, tally, placement.grid)
    if frequency.hours:
        rows = _while_open(rows, placement, tally)
    if (
        placement.resampled
        and placement.aggregate
        and (row_rate := own_frequency(rows)) != frequency
    ):
        if row_rate and placement.closes:
            row_rate = with_opening_hours(row_rate, [rows], gathered=False)
        return _gathered(rows, placement, placement.aggregate, row_rate, tally)
    return _snapped(rows, placement, tally)


def own_frequency(rows: Rows) -> Frequency | None:
    return detected_or_none(rows.ticks, rows.dated, rows.zone)


def on_own_beat(rows: Rows, own: Frequency | None) -> np.ndarray:
    """The times snapped to the rows' `own` rate: 23:59:58 in hourly data is the next day."""
    if own is None:
        return rows.ticks
    steady = grid_through(rows.ticks, own.around_the_clock, rows.zone)
    return steady.ticks(steady.nearest(rows.ticks))


def _while_open(rows: Rows, placement: Placement, tally: Tally) -> Rows:
    grid = grid_through(rows.ticks, placement.frequency, rows.zone)
    # A stamp that is snapped to its step may come a little before opening time.
    is_open = grid.covers(
        rows.ticks + (0 if placement.resampled else int(grid.frequency.span) // 2)
    )
    if not is_open.any():
        raise LagwiseError("No row lies within the opening hours that the model was trained on.")
    tally[CLOSED] += int(np.count_nonzero(rows.observed & ~is_open))
    return rows.take(is_open)


def _snapped(
    rows: Rows, placement: Placement, tally: Tally
) -> tuple[TimeGrid, np.ndarray, np.ndarray]:
    """Move each row to its nearest step. Returns the grid, the positions and the values."""
    grid = placement.grid or grid_through(rows.ticks, placement.frequency, rows.zone)
    positions = grid.nearest(rows.ticks)
    _refuse_another_rate(rows, positions, placement)
    distances = np.abs(rows.ticks - grid.ticks(positions))
    kept = np.arange(len(positions))
    values = rows.values
    if (np.diff(positions) <= 0).any():
        kept = closest_rows(positions, distances)
        if placement.aggregate:
            values = aggregated(rows, positions, placement.aggregate)
        else:
            values = values[kept]
            tally[CROWDED] += len(positions) - len(kept)
    tally[SNAPPED] += int(np.count_nonzero(distances[kept] > 1e-3 * placement.frequency.span))
    return grid, positions[kept], values


def _gathered(
    rows: Rows, placement: Placement, method: str, row_rate: Frequency | None, tally: Tally
) -> tuple[TimeGrid, np.ndarray, np.ndarray]:
    """Aggregate the rows of each period into one, stamped with the period's start."""
    grid = placement.grid or grid_of_periods(rows.ticks, placement.frequency, rows.zone)
    fine = grid_through(rows.ticks, row_rate, rows.zone) if row_rate else None
    ticks = on_own_beat(rows, row_rate)
    periods = placement.steps(grid, ticks)
    positions = periods[run_starts(periods)]
    values = aggregated(rows, periods, method)
    seen = ~np.isnan(rows.values[:, 0])
    if seen.sum() > 1:
        ticks, periods = ticks[seen], periods[seen]
        observed = ~np.isin(rows.roles, ("known", "static"))
        for period in _incomplete(grid, fine, ticks, periods, method):
            values[np.ix_(positions == period, observed)] = np.nan
            tally[INCOMPLETE] += int(np.count_nonzero(periods == period))
        if fine and method == "sum":
            absent = np.diff(fine.nearest(ticks)) - 1
            tally[SHORT_SUMS] += int(absent[(np.diff(periods) == 0) & (absent > 0)].sum())
    return grid, positions, values


def _incomplete(
    grid: TimeGrid, fine: TimeGrid | None, ticks: np.ndarray, periods: np.ndarray, method: str
) -> set[int]:
    """The periods that the data only partly cover: the last and, for a sum, also the first."""
    ends = ticks[[0, -1]]
    if fine:
        beyond = fine.ticks(fine.nearest(ends) + np.array([-1, 1]))
    else:
        beyond = ends + np.array([-1, 1]) * np.diff(ticks).max()
    same = grid.containing(beyond) == grid.containing(ends)
    first_is_cut, last_is_cut = same & grid.covers(beyond) if grid.frequency.hours else same
    cut = {int(periods[-1])} if last_is_cut else set()
    return cut | {int(periods[0])} if first_is_cut and method == "sum" else cut


def _refuse_another_rate(rows: Rows, positions: np.ndarray, placement: Placement) -> None:
    steps = np.diff(positions)
    # A few rows that continue or correct a series may lie anywhere on its grid.
    if len(steps) < 2 or (placement.grid and steps.all() and len(steps) <= _FEW_GAPS):
        return
    frequency = placement.frequency
    crowded = np.count_nonzero(steps == 0) > max(_MOST_CROWDED * len(positions), 1)
    if crowded and placement.resampled:
        raise LagwiseError(
            f"Several rows fall in one step ({frequency.label}). "
            "Say how to combine them: data.aggregate=mean (or sum, last)."
        )
    gaps = np.diff(rows.ticks)
    off_beat = not frequency.on_calendar and np.ptp(gaps) == 0 and gaps[0] > 1.1 * frequency.span
    if not crowded and (placement.resampled or not (steps.min() > 1 or off_beat)):
        return
    row_rate = own_frequency(rows)
    # In a short table, uneven gaps may be missing rows; only equal gaps prove a slower rate.
    plain = crowded or len(gaps) > _FEW_GAPS or np.ptp(gaps) <= 0.15 * gaps.min()
    if row_rate and row_rate != frequency.around_the_clock and plain:
        raise LagwiseError(
            f"The rows come {_as_rate(row_rate)}, not {_as_rate(frequency)} as expected."
        )
    if crowded:
        raise LagwiseError(
            f"The time stamps are too irregular for their usual step ({frequency.label}). "
            + choose_a_step(rows.ticks, rows.dated)
        )


def _as_rate(frequency: Frequency) -> str:
    return frequency.label if frequency.dated else f"in steps of {frequency.count:g}"
