"""Rows that are events. Unlike a missed reading, a period with none has a value.

It is 0 if the events are added up, as orders are, and the last one if they are changes of a price.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import Frequency
from lagwise.data.grid import (
    RARE,
    TimeGrid,
    refuse_stray_stamps,
)
from lagwise.data.rows import (
    Rows,
    Times,
    distinct,
    observed_times,
    run_starts,
)


@dataclass(frozen=True)
class Periods:
    """The grid of a whole table of events, and the first and last period that it covers in full.

    They are the table's and not a series', since a series may sell nothing for a while.
    """

    grid: TimeGrid
    gathered: bool  # the rows' stamps are not the grid's own
    first: int
    last: int
    newest: int  # the period of the last event, even if it is not over
    longest_quiet: float  # from the last event of a whole period to its end


def are_events(series: list[Rows]) -> bool:
    """Whether most rows belong to series that come at no steady rate."""
    weights = [len(rows.ticks) for rows in series]
    return bool(np.average([not _is_steady(rows) for rows in series], weights=weights) > 0.5)


def _is_steady(rows: Rows) -> bool:
    rows = rows.take(rows.observed) if rows.observed.mean() < 0.5 else rows
    starts = run_starts(rows.ticks)
    if len(starts) < 3:
        return len(starts) == len(rows.ticks)
    firsts, counts = rows.take(starts), np.diff(starts, append=len(rows.ticks))
    if not rows.rate or np.bincount(counts).max() < 0.9 * len(counts):
        return False
    grid = firsts.grid(rows.rate)
    steps = np.diff(grid.nearest(firsts.ticks))
    # A meter that misses readings, or changes its rate, still reports on the stroke of its clock.
    punctual = firsts.share_on(grid) >= 0.9 and np.median(counts) == 1
    in_step = (steps == 1) | np.append(steps[1:] == steps[:-1], False) & punctual
    return bool(in_step.mean() >= (0.5 if punctual else 0.75))


# Fewer cases than this show nothing.
_FEW = 8
WHAT_IS_NO_ROW = (
    "Say what a step with no row means: 0, as for a day with no sale (data.events=true "
    "data.aggregate=sum); the last value, as for a price (data.events=true data.aggregate=last); "
    "or a gap (data.events=false)."
)


def _newest(series: list[Rows]) -> list[Rows]:
    """Enough rows to tell their kind by."""
    return [rows.take(slice(-2000, None)) for rows in series]


def are_changes(series: list[Rows]) -> bool:
    """Whether rows come only when the value changes, as those of a bank's rate do.

    Readings that often move by one amount, up and down, would often stay as they are too.
    """
    series = _newest(series)
    if any(len(distinct(rows.ticks)) < len(rows.ticks) for rows in series):
        return False
    moves = np.concatenate([np.diff(rows.values[:, 0]) for rows in series])
    sizes = abs(moves[abs(moves) > 0]).round(9)
    usual = np.unique(sizes, return_counts=True)[1].max(initial=0)
    both_ways = min((moves > 0).sum(), (moves < 0).sum()) > RARE * len(moves)
    in_steps = usual >= max(_FEW, len(moves) / 5, 10 * (moves == 0).sum())
    return bool(both_ways and in_steps and are_events(series))


def step_of_changes(series: list[Rows]) -> Frequency:
    """Changes show no rate of their own, so those that have only a date are daily, or monthly."""
    if not (times := _event_times(series)).only_dates:
        return times.required_rate()
    if (rate := times.rate) and rate.unit == "month" and times.share_on(times.grid(rate)) == 1:
        return rate
    return Frequency("day")


def usual_steps(steps: np.ndarray) -> np.ndarray:
    """For each distance between rows, the least one near it. A slower rate leaves no row out."""
    return pd.Series(steps).rolling(2 * _FEW + 1, min_periods=1, center=True).min().to_numpy()


def require_gaps(series: list[Rows], frequency: Frequency, aggregate: str | None) -> None:
    """Raise if the steps with no row could as well be 0, or the last value, as be unknown."""
    series, holes, distances = _newest(series), 0, []
    for rows in series:
        steps = np.diff(rows.grid(frequency).nearest(rows.ticks))
        # Rows that share a step have a question of their own, which may be about an id.
        crowded = not aggregate and (steps == 0).sum() > RARE * len(steps)
        distances.append(steps := steps[steps > 0])
        if not crowded and (steps > 1).any():
            holes += (steps > usual_steps(steps)).sum()
    steps = np.concatenate(distances)
    if holes < max(_FEW, RARE * len(steps)):
        return
    # The last value of each step is asked for where values last, so fewer holes raise a doubt.
    sparse = np.median(steps) > (1 if aggregate == "last" else 20)
    if sparse or (aggregate != "last" and _lack_zeros(series)):
        raise LagwiseError(f"Many steps ({frequency.label}) have no row. {WHAT_IS_NO_ROW}")


def _lack_zeros(series: list[Rows]) -> bool:
    """Whether amounts are hardly ever 0, though they often halve, double or are of one item."""
    targets = [rows.values[:, 0] for rows in series]
    values = pd.Series(np.concatenate(targets)).dropna()
    if len(values) < _FEW or (values == 0).mean() > 0.01 or (values < 0).mean() > RARE:
        return False
    near_zero = 0
    for target in filter(len, (target[target > 0] for target in targets)):
        leaps = abs(np.log2(target[1:] / target[:-1])) >= 1
        single = target < 2 * target.min()
        one_item = single[1:] & (np.ptp(target[single]) == 0)
        near_zero += (leaps | one_item).sum()
    return near_zero > len(values) / 4


def periods_of_events(
    series: list[Rows],
    frequency: Frequency | None,
    resampled: bool,
    held: TimeGrid | None = None,
    quiet: float = 0,
) -> Periods:
    """Rows that go on from earlier ones take the grid that is `held`, and its longest `quiet`."""
    times = _event_times(series)
    ticks, frequency = times.ticks, frequency or times.required_rate()
    grid = held or times.grid(frequency)
    gathered = resampled and (times.share_on(grid) < 1 or (not held and frequency != times.rate))
    if gathered and not held:
        grid = times.periods(frequency)
    positions = grid.counting_for(ticks, gathered)
    starts = run_starts(positions)
    busy, (first, last) = positions[starts], positions[[0, -1]].tolist()
    if not held:
        refuse_stray_stamps(grid, busy)
    steps = (last - first + 1) * len(series)
    limits.require_within(
        "The time grid", steps, limits.MAX_GRID_STEPS, "steps", "Set a coarser data.frequency."
    )
    late = early = False
    if gathered and first < last:
        # An export cut short leaves its period quiet for longer than any other period was.
        before = ticks[starts] - grid.starts(busy)
        after = grid.ends(busy) - ticks[np.roll(starts, -1) - 1]
        quiet, usual = float(after[:-1].max(initial=quiet)), np.median(np.diff(ticks))
        late, early = not held and before[0] > before[1:].max() + usual, after[-1] > quiet + usual
    return Periods(grid, gathered, first + int(late), last - int(early), last, quiet)


def _event_times(series: list[Rows]) -> Times:
    """The times that have a value or, if none has, the first row's."""
    times = observed_times(series)
    return times if len(times.ticks) else series[0].take(slice(1))
