"""Putting one series' rows on a grid. Gaps stay NaN, so they never shift a lag."""

from dataclasses import dataclass

import numpy as np

from lagwise.data.time.anchoring import grid_of_periods, grid_through
from lagwise.data.time.events import Periods, summed
from lagwise.data.time.frequency import Frequency
from lagwise.data.time.grid import TimeGrid
from lagwise.data.time.merging import (
    CROWDED,
    INCOMPLETE,
    SHORT_SUMS,
    Rows,
    Tally,
    aggregated,
    closest_rows,
    one_row_per_time,
    run_starts,
)
from lagwise.data.time.opening import with_opening_hours
from lagwise.data.time.spacing import choose_a_step, detected_or_none
from lagwise.data.time.strays import refuse_stray_stamps
from lagwise.data.time.thinning import thinned
from lagwise.errors import LagwiseError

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
    if placement.resampled and placement.aggregate and (own := own_frequency(rows)) != frequency:
        if own and placement.closes:
            own = with_opening_hours(own, [rows], gathered=False)
        return _gathered(rows, placement, placement.aggregate, own, tally)
    return _snapped(rows, placement, tally)


def own_frequency(rows: Rows) -> Frequency | None:
    return detected_or_none(rows.ticks, rows.dated, rows.zone)


def on_own_beat(rows: Rows, own: Frequency | None) -> np.ndarray:
    """Their times on their `own` grid, so that 23:59:58 in hourly data counts for the next day."""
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
    rows: Rows, placement: Placement, method: str, own: Frequency | None, tally: Tally
) -> tuple[TimeGrid, np.ndarray, np.ndarray]:
    """Aggregate the rows of each period into one, stamped with the period's start."""
    grid = placement.grid or grid_of_periods(rows.ticks, placement.frequency, rows.zone)
    fine = grid_through(rows.ticks, own, rows.zone) if own else None
    ticks = on_own_beat(rows, own)
    periods = grid.containing(ticks)
    if grid.frequency.unit == "workday":
        periods = grid.nearest(ticks)  # weekend rows go to Monday; on Friday they would leak
    positions = periods[run_starts(periods)]
    values = aggregated(rows, periods, method)
    seen = ~np.isnan(rows.values[:, 0])
    if seen.sum() > 1:
        observed = ~np.isin(rows.roles, ("known", "static"))
        for period in _incomplete(grid, fine, ticks[seen], periods[seen], method):
            values[np.ix_(positions == period, observed)] = np.nan
            tally[INCOMPLETE] += int(np.count_nonzero(periods[seen] == period))
        if fine and method == "sum":
            absent = np.diff(fine.nearest(ticks[seen])) - 1
            tally[SHORT_SUMS] += int(absent[(np.diff(periods[seen]) == 0) & (absent > 0)].sum())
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
    own = own_frequency(rows)
    # In a short table, uneven gaps may be missing rows; only equal gaps prove a slower rate.
    plain = crowded or len(gaps) > _FEW_GAPS or np.ptp(gaps) <= 0.15 * gaps.min()
    if own and own != frequency.around_the_clock and plain:
        raise LagwiseError(f"The rows come {_as_rate(own)}, not {_as_rate(frequency)} as expected.")
    if crowded:
        raise LagwiseError(
            f"The time stamps are too irregular for their usual step ({frequency.label}). "
            + choose_a_step(rows.ticks, rows.dated)
        )


def _as_rate(frequency: Frequency) -> str:
    return frequency.label if frequency.dated else f"in steps of {frequency.count:g}"
