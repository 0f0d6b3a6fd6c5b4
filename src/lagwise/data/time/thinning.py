"""A target that comes more slowly than the table's rows, always or for most of its history."""

import numpy as np

from lagwise.data.time.anchoring import grid_of_periods, grid_through
from lagwise.data.time.frequency import Frequency
from lagwise.data.time.grid import TimeGrid
from lagwise.data.time.merging import Rows, Tally, run_starts
from lagwise.data.time.spacing import detected_or_none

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
    between = np.diff(rows.ticks)
    if usual < 1.8 * between[between > 0].min():
        return None
    steady = np.abs(gaps / usual - 1) < 0.15
    # Long gaps that never follow each other are nights or pauses, and no rate.
    if (steady[1:] & steady[:-1]).sum() < _LEAST_STEPS - 1 or gaps[steady].sum() < gaps.sum() / 2:
        return None
    slow = detected_or_none(ticks[_beside(steady)], rows.dated, rows.zone)
    if slow is None:
        return None
    fine = detected_or_none(rows.ticks[run_starts(rows.ticks)], rows.dated, rows.zone)
    finer = slow.span / (fine.span if fine else np.median(between[between > 0]))
    always_slow = np.mean(gaps > 0.85 * usual) >= 0.95 and len(ticks) < 0.6 * len(rows.ticks)
    return slow if finer > _MUCH_FINER or (always_slow and finer > 1.8) else None


def thinned(rows: Rows, frequency: Frequency, tally: Tally, grid: TimeGrid | None = None) -> Rows:
    """Only the rows at the steps of a slower frequency. There must be one row for each time."""
    observed = np.flatnonzero(rows.observed)
    slow = np.zeros(len(rows.ticks), dtype=bool)
    gaps = np.diff(rows.ticks[observed]) / frequency.span
    if len(gaps):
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
    if len(gaps):
        fast[observed] = _beside(gaps < 0.5)
    kept = best[(distances[best] <= 0.1) | (rows.observed & ~fast)[best]]
    tally[THINNED] += len(observed) - int(rows.observed[kept].sum())
    return rows.take(kept if len(kept) else best)


def _beside(gaps: np.ndarray) -> np.ndarray:
    """The times at either end of the gaps in a mask."""
    return np.append(gaps, False) | np.append(False, gaps)
