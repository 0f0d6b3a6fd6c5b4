"""Sums of events, such as orders. Unlike a missed reading, a period with no rows is 0."""

from dataclasses import dataclass, replace

import numpy as np

from lagwise.core import limits
from lagwise.core.frequency import DAY, Frequency
from lagwise.data.grid import (
    TimeGrid,
    detect_frequency,
    detected_or_none,
    grid_of_periods,
    grid_through,
    refuse_stray_stamps,
)
from lagwise.data.rows import (
    INCOMPLETE,
    SHORT_SUMS,
    Rows,
    Tally,
    aggregated,
    observed_times,
    run_starts,
)


@dataclass(frozen=True)
class Periods:
    """The grid of a whole table of events, and the first and last period that it covers in full.

    They are the table's and not a series', since a series may sell nothing for a while.
    """

    grid: TimeGrid
    snapped: bool  # the rows' stamps are the grid's own
    first: int
    last: int
    longest_quiet: float = 0  # from the last event of a whole period to its end

    def of(self, ticks: np.ndarray) -> np.ndarray:
        return _positions(self.grid, self.snapped, ticks)


def are_events(series: list[Rows]) -> bool:
    """Whether most rows belong to series that come at no steady rate."""
    weights = [len(rows.ticks) for rows in series]
    return bool(np.average([not _is_steady(rows) for rows in series], weights=weights) > 0.5)


def _is_steady(rows: Rows) -> bool:
    rows = rows.take(rows.observed) if rows.observed.mean() < 0.5 else rows
    starts = run_starts(rows.ticks)
    if len(starts) < 3:
        return len(starts) == len(rows.ticks)
    ticks, counts = rows.ticks[starts], np.diff(starts, append=len(rows.ticks))
    target = rows.values[:, 0]
    # Two exports that overlap repeat their rows exactly. So do orders, if each is of one item.
    copies = np.array_equal(np.repeat(target[starts], counts), target, equal_nan=True)
    if copies and len(np.unique(target)) > 3:
        counts = np.ones_like(counts)
    frequency = detected_or_none(ticks, rows.dated, rows.zone)
    if frequency is None or np.bincount(counts).max() < 0.9 * len(counts):
        return False
    grid = grid_through(ticks, frequency, rows.zone)
    positions = grid.nearest(ticks)
    steps = np.diff(positions)
    # A meter that misses readings, or changes its rate, still reports on the stroke of its clock.
    punctual = np.mean(grid.ticks(positions) == ticks) >= 0.9 and np.median(counts) == 1
    in_step = (steps == 1) | np.append(steps[1:] == steps[:-1], False) & punctual
    return bool(in_step.mean() >= (0.5 if punctual else 0.75))


def periods_of_events(series: list[Rows], frequency: Frequency | None, resampled: bool) -> Periods:
    dated, zone = series[0].dated, series[0].zone
    ticks = _event_times(series)
    frequency = frequency or detect_frequency(ticks, dated, zone)
    grid = grid_through(ticks, frequency, zone)
    snapped = not resampled or (
        frequency == detected_or_none(ticks, dated, zone) and _on_grid(grid, ticks)
    )
    grid = grid if snapped else grid_of_periods(ticks, frequency, zone)
    positions = _positions(grid, snapped, ticks)
    starts = run_starts(positions)
    refuse_stray_stamps(grid, positions[starts])
    periods = _covered(grid, snapped, ticks, len(series))
    if not snapped and len(starts) > 1:
        before = ticks[starts] - grid.starts(positions[starts])
        if before[0] > before[1:].max() + np.median(np.diff(ticks)):
            return replace(periods, first=periods.first + 1)
    return periods


def continued_periods(
    series: list[Rows], grid: TimeGrid, resampled: bool, longest_quiet: float
) -> Periods:
    """For rows that go on from earlier ones, which had this grid and this longest quiet."""
    ticks = _event_times(series)
    snapped = not resampled or _on_grid(grid, ticks)
    return _covered(grid, snapped, ticks, len(series), longest_quiet)


def _event_times(series: list[Rows]) -> np.ndarray:
    """The times that have a value or, if none has, the first row's."""
    ticks = observed_times(series)
    return ticks if len(ticks) else series[0].ticks[:1]


def _on_grid(grid: TimeGrid, ticks: np.ndarray) -> bool:
    return bool((grid.ticks(grid.nearest(ticks)) == ticks).all())


def _covered(
    grid: TimeGrid, snapped: bool, ticks: np.ndarray, series: int, quiet: float = 0
) -> Periods:
    positions = _positions(grid, snapped, ticks)
    starts = run_starts(positions)
    first, last = int(positions[0]), int(positions[-1])
    steps = (last - first + 1) * series
    limits.require_within(
        "The time grid", steps, limits.MAX_GRID_STEPS, "steps", "Set a coarser data.frequency."
    )
    if not snapped and len(starts) > 1:
        # An export cut short leaves its period quiet for longer than any other period was.
        after = grid.ends(positions[starts]) - ticks[np.append(starts[1:], len(ticks)) - 1]
        quiet = float(after[:-1].max(initial=quiet))
        last -= int(after[-1] > quiet + np.median(np.diff(ticks)))
    return Periods(grid, snapped, first, last, quiet)


def _positions(grid: TimeGrid, snapped: bool, ticks: np.ndarray) -> np.ndarray:
    # Weekend rows go to Monday; on Friday they would leak.
    nearest = snapped or grid.frequency.unit == "workday"
    return grid.nearest(ticks) if nearest else grid.containing(ticks)


def summed(rows: Rows, periods: Periods, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """The positions from a series' first event to the table's last, and their values."""
    row_periods = periods.of(rows.ticks)
    positions = np.union1d(row_periods, np.arange(row_periods[0], periods.last + 1))
    roles = np.array(rows.roles)
    values = np.tile(np.where(roles == "target", 0.0, np.nan), (len(positions), 1))
    values[np.isin(positions, row_periods)] = aggregated(rows, row_periods, "sum")
    cut = (positions < periods.first) | (positions > periods.last)
    values[np.ix_(cut, ~np.isin(roles, ("known", "static")))] = np.nan
    tally[INCOMPLETE] += int(np.isin(row_periods[rows.observed], positions[cut]).sum())
    # An order's amount may stand on only one of its lines, which share their time of day.
    counted = np.isin(rows.ticks, rows.ticks[rows.observed]) & (rows.ticks % DAY > 0)
    lacking = row_periods[~rows.observed & ~counted]
    tally[SHORT_SUMS] += int(np.isin(lacking, row_periods[rows.observed]).sum())
    return positions, values
