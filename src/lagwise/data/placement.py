"""Chooses the one frequency of a table's series, and puts each one's rows on a grid of it.

Gaps stay NaN, so they never shift a lag. A series may keep opening hours, and its target may come
more slowly than its rows.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import (
    DAY,
    DAYS_A_WEEK,
    FIRST_MONDAY,
    HOUR,
    SECOND,
    WEEK,
    Frequency,
    Hours,
)
from lagwise.data.closures import ClosedDays, closed_days
from lagwise.data.events import (
    WHAT_IS_NO_ROW,
    Periods,
    are_changes,
    are_events,
    periods_of_events,
    require_gaps,
    step_of_changes,
    usual_steps,
)
from lagwise.data.grid import (
    CHOOSE_A_STEP,
    EVERY_DAY,
    RARE,
    TimeGrid,
    anchor,
    grid_through,
    refuse_stray_stamps,
    working_days,
)
from lagwise.data.rows import (
    CROWDED,
    INCOMPLETE,
    Rows,
    Tally,
    Times,
    aggregated,
    closest_rows,
    distinct,
    observed_times,
    one_row_per_time,
)

THINNED = ("rows_between_steps", "Left out {rows:row} between the steps.")
SNAPPED = ("rows_moved", "Moved {rows:row} with an uneven time stamp to the nearest step.")
CLOSED = ("outside_opening_hours", "Left out {rows:row} outside the usual opening hours or days.")
COMPLETED = ("sums_completed", "Completed sums that lack {rows:value}, at their others' mean.")

# So many series choose the frequency for all.
_VOTERS = 25
# Gaps that differ by no more than this share are of one rate.
_JITTER = 0.15
# If more than this share of rows fall on an already occupied step, the frequency is wrong.
_MOST_CROWDED = 0.1
_FEW_GAPS = 8


@dataclass(frozen=True)
class Placement:
    """How rows go onto a grid. `resampled` means that the user chose the frequency.

    Rows that continue a series take its `grid` and its `hours`, since a few cannot show their own.
    """

    frequency: Frequency
    aggregate: str | None = None
    resampled: bool = False
    thinned: bool = False  # rows between the steps are left out
    closes: bool = False  # the rows keep opening hours, so closed hours are not missing
    closed_days: ClosedDays | None = None
    events: Periods | None = None
    grid: TimeGrid | None = None
    hours: Hours = ()  # the opening hours of a series that is continued

    @property
    def gathers(self) -> bool:
        """Whether a step combines the rows of its whole period."""
        return self.resampled and self.aggregate is not None

    @property
    def holds(self) -> bool:
        """Whether each row is a change, whose value holds until the next."""
        return self.events is not None and self.aggregate == "last"

    def steps(self, grid: TimeGrid, ticks: np.ndarray) -> np.ndarray:
        """The position that each time counts for."""
        return grid.counting_for(ticks, self.gathers)


def chosen_placement(
    series: list[Rows],
    chosen: Frequency | None,
    aggregate: str | None,
    events: bool | None,
    country: str | None,
    note: Callable[[str, str], None],
) -> Placement:
    """How the main table's rows go onto a grid. `chosen` is the user's frequency."""
    voters, resampled = voters_of(series), chosen is not None
    if events is None and aggregate != "sum" and are_changes(voters):
        if aggregate not in (None, "last"):
            raise LagwiseError(f"Rows seem to come only when the value changes. {WHAT_IS_NO_ROW}")
        events, aggregate = True, "last"
    undecided = events is None and aggregate == "sum"
    if events or (undecided and are_events(voters)):
        meaning = "events, such as orders, so a period with no rows is 0"
        if aggregate == "last":
            meaning = "changes, so a period with no rows keeps the last value"
            chosen = chosen or step_of_changes(series)
        note("events", f"The rows are {meaning}; data.events=false makes it a gap.")
        periods = periods_of_events(series, chosen, resampled)
        return Placement(periods.grid.frequency, aggregate, resampled, events=periods)
    if undecided:
        note(
            "events",
            "The rows are steady readings, so a period with no rows is a gap; "
            "data.events=true makes it 0.",
        )
    placement = _of_readings(series, chosen, aggregate, note)
    # A sum is short of each row that it lacks, so there the rows' own rate counts.
    rate = (aggregate == "sum" and resampled and voters[0].rate) or placement.frequency
    if events is None and aggregate in (None, "last", "sum"):
        require_gaps(voters, _with_opening_hours(rate, voters) if resampled else rate, aggregate)
    if rate.dated and rate.span <= DAY < placement.frequency.span:
        return replace(placement, closed_days=closed_days(voters, rate, country, undecided))
    return placement


def _of_readings(
    series: list[Rows],
    chosen: Frequency | None,
    aggregate: str | None,
    note: Callable[[str, str], None],
) -> Placement:
    voters, resampled = voters_of(series), chosen is not None
    if chosen and not aggregate:
        return Placement(chosen, resampled=True)
    votes = Counter(_slower_rate(rows) for rows in voters if not aggregate and rows.observed.any())
    if slower := next((rate for rate in votes if 2 * votes[rate] > votes.total()), None):
        note(
            "frequency",
            f"The target comes {slower.label} for most of its history, so rows between those "
            "steps are left out. data.frequency sets another step, and data.aggregate "
            "combines its rows.",
        )
    frequency = _with_opening_hours(chosen or slower or shared_frequency(series), series, resampled)
    if frequency.hours:
        note(
            "opening_hours",
            "The target has values in opening hours only, so the steps skip the closed hours. "
            "data.frequency, with no data.aggregate, keeps them as gaps.",
        )
    closes = resampled and any(
        _with_opening_hours(rows.rate, [rows]).hours for rows in voters if rows.rate
    )
    return Placement(frequency, aggregate, resampled, slower is not None, closes)


def shared_frequency(series: Collection[Rows]) -> Frequency:
    """The finest of the frequencies commonly detected in a sample of the series.

    A frequency is common if it has more than half as many series as the most frequent one.
    """
    voters = voters_of(series)
    if not (votes := Counter(rows.rate for rows in voters if rows.rate)):
        return voters[0].required_rate()  # it raises, and says why there is none
    common = [rate for rate in votes if 2 * votes[rate] > max(votes.values())]
    finest = min(common, key=lambda frequency: frequency.span)
    # Business-day series fit on a daily grid, but daily series do not fit on a business-day one.
    if finest.unit == "workday" and sum(vote.span == DAY for vote in votes) > 1:
        together = observed_times(voters).rate
        return together if together and together.unit == "workday" else Frequency("day")
    return finest


def voters_of(series: Collection[Rows]) -> list[Rows]:
    """The few series that decide for all."""
    members = [rows for rows in series if len(rows.ticks) > 2] or list(series)
    return members[:: max(len(members) // _VOTERS, 1)]


# A series that has values at a larger share of the steps is open around the clock.
_MOST_OPEN = 0.85


def _with_opening_hours(
    frequency: Frequency, series: list[Rows], gathered: bool = False
) -> Frequency:
    """The frequency with the closed hours skipped, if no series has values in them.

    `gathered` means that each row counts for the whole period that it falls in, not the nearest.
    """
    step = int(frequency.count)
    if frequency.unit != "microsecond" or frequency.count % SECOND or DAY % step:
        return frequency
    ticks = observed_times(series).ticks
    if len(ticks) < 2 or len(ticks) > _MOST_OPEN * np.ptp(ticks) / step:
        return frequency
    ticks = ticks[ticks > ticks[-1] - 53 * WEEK]  # hours that were given up are not forecast
    wall = np.sort(to_wall(ticks, series[0].zone)) - FIRST_MONDAY * DAY
    phase, early = (0, 0) if gathered else (int(anchor(wall, step)) % step, step // 2)
    if (is_open := _open_steps(distinct((wall - phase + early) // step), step)) is None:
        return frequency
    edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False)) * step + phase
    return replace(frequency, unit="open", hours=tuple(pairwise(edges.tolist()))[::2])


def _open_steps(steps: np.ndarray, step: int) -> np.ndarray | None:
    """Which steps of the week are open, or None if the gaps follow no timetable."""
    days, in_week = np.unique(steps * step // DAY), WEEK // step
    if len(days) < 4:
        return None
    place = np.arange(in_week)
    chances = (steps[-1] - place) // in_week - (steps[0] - 1 - place) // in_week
    counts = np.bincount(steps % in_week, minlength=in_week)
    # One late evening in a year does not change the timetable.
    by_clock = counts.reshape(DAYS_A_WEEK, -1).sum(axis=0) > RARE * len(days)
    workdays = working_days(days + FIRST_MONDAY) or EVERY_DAY
    worked = np.repeat([day == "1" for day in workdays], len(by_clock))
    is_open = worked & np.tile(by_clock, DAYS_A_WEEK)
    if chances.min() >= 3:
        # With several weeks, a day may have hours of its own, such as a short Saturday.
        is_open &= ~_long_runs(counts <= RARE * chances, max(2 * HOUR // step, 2))
    is_open = ~_long_runs(~is_open, HOUR // 2 // step)
    filled = counts[is_open].sum() >= max(0.7 * chances[is_open].sum(), 0.98 * counts[worked].sum())
    return is_open if filled and is_open.mean() <= _MOST_OPEN else None


def _long_runs(mask: np.ndarray, least: int) -> np.ndarray:
    runs = np.diff(mask, prepend=mask[0]).cumsum()
    return mask & (np.bincount(runs)[runs] >= least)


_LEAST_STEPS = 6
# A rate is slower than another from this ratio on: that is twice, less some jitter.
_SLOWER = 1.8
# A grid this much finer than most of the history would be nearly all gaps.
_MUCH_FINER = 10


def _slower_rate(rows: Rows) -> Frequency | None:
    """The rate that the target keeps for most of its time, if the table's own would mislead."""
    ticks = observed_times([rows]).ticks
    gaps, between = np.diff(ticks), np.diff(distinct(rows.ticks))
    if not rows.dated or len(gaps) < _LEAST_STEPS:
        return None
    usual = np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf")
    if usual < _SLOWER * between.min():
        return None
    steady = abs(gaps / usual - 1) < _JITTER
    # Long gaps that never follow each other are nights or pauses, and no rate.
    if (steady[1:] & steady[:-1]).sum() < _LEAST_STEPS - 1 or np.average(
        steady, weights=gaps
    ) < 0.5:
        return None
    if not (slow := Times(ticks[_beside(steady)], True, rows.zone).rate):
        return None
    finer = slow.span / (rows.rate.span if rows.rate else np.median(between))
    fast = (gaps <= (1 - _JITTER) * usual).mean()
    always_slow = fast <= RARE and len(ticks) < 0.6 * len(rows.ticks)
    return slow if finer > (_SLOWER if always_slow else _MUCH_FINER) else None


def _beside(gaps: np.ndarray) -> np.ndarray:
    """The times at either end of the gaps in a mask."""
    return np.append(gaps, False) | np.append(False, gaps)


@dataclass(frozen=True)
class Placed:
    """Rows of values at ascending positions of a grid."""

    grid: TimeGrid
    positions: np.ndarray
    values: np.ndarray
    hours: Hours = ()  # the opening hours of rows that were gathered into longer periods

    @property
    def steps(self) -> int:
        """Those from position 0 to the last row."""
        return int(self.positions.max(initial=-1)) + 1

    def observed_steps(self, column: int) -> int:
        """Those from position 0 to the column's last value."""
        return int(self.positions[~np.isnan(self.values[:, column])].max(initial=-1)) + 1

    def on(self, grid: TimeGrid) -> "Placed":
        """On the same grid with another start, and without the rows before that."""
        positions = self.positions + (self.grid.first - grid.first)
        first = positions.searchsorted(0)
        return Placed(grid, positions[first:], self.values[first:], self.hours)

    def from_row(self, row: int) -> "Placed":
        return self.on(self.grid.shifted(self.positions[row]))

    def dense(self, column: int, steps: int) -> np.ndarray:
        """A value for each of so many steps, NaN where there is no row."""
        dense, rows = np.full(steps, np.nan), self.positions.searchsorted(steps)
        dense[self.positions[:rows]] = self.values[:rows, column]
        return dense


def place(rows: Rows, placement: Placement, tally: Tally, held: int = 0) -> Placed:
    """Rows that begin a series, or that go on from the `held` steps of the placement's grid."""
    if grid := placement.grid:
        steps = placement.steps(grid, rows.ticks)
        refuse_stray_stamps(grid, np.union1d(np.arange(max(held, 1)), steps[steps >= 0]))
        return _placed(rows, placement, tally).on(grid)
    placed = _placed(rows, placement, tally)
    refuse_stray_stamps(placed.grid, placed.positions)
    return placed.from_row(0)


def place_like(
    by_times: dict[bytes, Placed], rows: Rows, placement: Placement, tally: Tally
) -> Placed:
    """As `place`. Many series have the same times, so those that fitted as they were are kept."""
    if alike := by_times.get(times := rows.ticks.tobytes()):
        return replace(alike, values=rows.values)
    counted, placed = tally.total(), place(rows, placement, tally)
    if np.may_share_memory(placed.values, rows.values) and tally.total() == counted:
        by_times[times] = placed
    return placed


def _placed(rows: Rows, placement: Placement, tally: Tally) -> Placed:
    if placement.events:
        return _of_events(rows, placement.events, placement, tally)
    rows = one_row_per_time(rows, placement.aggregate, tally)
    if placement.thinned:
        rows = _thinned(rows, placement.frequency.around_the_clock, placement.grid, tally)
    if placement.frequency.hours:
        rows = _while_open(rows, placement, tally)
    if placement.frequency.unit == "workday" and not placement.resampled:
        rows = _on_working_days(rows, placement, tally)
    if placement.gathers and rows.rate != placement.frequency:
        return _gathered(rows, placement, tally)
    return _snapped(rows, placement, tally)


def nearest_steps(rows: Rows, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest position, and its distance from that in steps."""
    positions = grid.nearest(rows.ticks)
    return positions, abs(rows.ticks - grid.ticks(positions)) / grid.frequency.span


def on_beat(rows: Rows) -> np.ndarray:
    """The times snapped to the rows' own rate: 23:59:58 in hourly data is the next day."""
    if rows.rate is None:
        return rows.ticks
    steady = rows.grid(rows.rate)
    return steady.ticks(steady.nearest(rows.ticks))


def _thinned(rows: Rows, frequency: Frequency, grid: TimeGrid | None, tally: Tally) -> Rows:
    """Only the rows at the steps of a slower frequency. There must be one row for each time."""
    observed = rows.observed
    ticks = rows.ticks[observed]
    gaps = np.diff(ticks) / frequency.span
    anchors = ticks[_beside(gaps > 1 - _JITTER)] if len(gaps) else ticks
    if grid is None and len(anchors):
        grid = grid_through(anchors, frequency, rows.zone)
    positions, distances = nearest_steps(rows, grid or rows.periods(frequency))
    best = closest_rows(positions, distances, ~observed)
    # The first row of a fast stretch follows a long gap too, but is no step of the slow rate.
    slow = observed.copy()
    slow[observed] = ~_beside(gaps < 0.5)
    kept = best[((distances <= 0.1) | slow)[best]]
    tally[THINNED] += len(ticks) - observed[kept].sum()
    return rows.take(kept if len(kept) else best)


def _while_open(rows: Rows, placement: Placement, tally: Tally) -> Rows:
    # A stamp that is snapped to its step may come a little before opening time.
    early = 0 if placement.resampled else int(placement.frequency.span) // 2
    is_open = rows.grid(placement.frequency).covers(rows.ticks + early)
    if not is_open.any():
        raise LagwiseError("No row lies within the opening hours that the model was trained on.")
    tally[CLOSED] += (rows.observed & ~is_open).sum()
    return rows.take(is_open)


def _on_working_days(rows: Rows, placement: Placement, tally: Tally) -> Rows:
    """Without the rows of days off, such as the Saturdays of years ago."""
    days = (rows.wall // DAY).astype("datetime64[D]")
    if np.is_busday(days, placement.frequency.workdays).all():
        return rows
    grid = placement.grid or rows.grid(placement.frequency)
    worked = grid.covers(rows.ticks + grid.early)
    if (~worked).mean() <= _MOST_CROWDED:
        if placement.aggregate == "sum":
            return rows  # the odd sale on a day off counts for the next day
    elif not worked.any() or (len(worked) > _FEW_GAPS and rows.rate != placement.frequency):
        return rows  # they come at another rate
    tally[CLOSED] += (rows.observed & ~worked).sum()
    return rows.take(worked)


def _snapped(rows: Rows, placement: Placement, tally: Tally) -> Placed:
    """Move each row to its nearest step."""
    grid = placement.grid or rows.grid(placement.frequency)
    positions, distances = nearest_steps(rows, grid)
    _refuse_another_rate(rows, positions, placement)
    values = rows.values
    if (np.diff(positions) <= 0).any():
        kept = closest_rows(positions, distances)
        if placement.aggregate:
            values = aggregated(rows, positions, placement.aggregate)
        else:
            values = values[kept]
            tally[CROWDED] += len(positions) - len(kept)
        positions, distances = positions[kept], distances[kept]
    tally[SNAPPED] += (distances > 1e-3).sum()
    return Placed(grid, positions, values)


def _gathered(rows: Rows, placement: Placement, tally: Tally) -> Placed:
    """Aggregate the rows of each period into one, stamped with the period's start."""
    if (rate := rows.rate) and placement.hours and not rate.on_calendar:
        rate = replace(rate, unit="open", hours=placement.hours)
    elif rate and placement.closes:
        rate = _with_opening_hours(rate, [rows])
    grid = placement.grid or rows.periods(placement.frequency)
    fine = rows.grid(rate) if rate else None
    ticks, method = on_beat(rows), str(placement.aggregate)
    periods = placement.steps(grid, ticks)
    positions, values = distinct(periods), aggregated(rows, periods, method)
    seen = rows.seen(0)
    if seen.sum() > 1:
        # Only a sum suffers from an incomplete first period.
        cut = _cut_short(grid, fine, ticks[seen]) & [method == "sum", True]
        for period in set(periods[seen][[0, -1]][cut]):
            values[positions == period, ~rows.columns("known", "static")] = np.nan
            tally[INCOMPLETE] += (periods[seen] == period).sum()
    placed = Placed(grid, positions, values, rate.hours if rate else placement.hours)
    # Closed hours that are not known would pass for lost readings.
    if fine and method not in ("first", "last") and (placed.hours or not placement.closes):
        for column in np.flatnonzero(rows.columns("target")).tolist():
            seen = rows.seen(column)
            _mend_lacking(placed, column, ticks[seen], fine, placement, tally)
    return placed


def _mend_lacking(
    placed: Placed,
    column: int,
    ticks: np.ndarray,
    fine: TimeGrid,
    placement: Placement,
    tally: Tally,
) -> None:
    """Complete the periods that lack a few of a column's readings, and make gaps of the others."""
    if len(ticks) < 2 or np.ptp(fine.nearest(ticks[[0, -1]])) < len(ticks):
        return
    readings = distinct(fine.containing(ticks))
    if placement.closed_days:
        absent = np.setdiff1d(np.arange(readings[0], readings[-1]), readings)
        days = fine.stamps(absent).tz_localize(None).normalize()
        readings = np.union1d(readings, absent[placement.closed_days.among(days)])
    elif fine.frequency.unit == "workday" and placement.aggregate == "sum":
        return  # A model of an earlier release knows no holidays, and takes no day for lost.
    steps = np.diff(readings)
    if not len(steps) or (steps == (usual := usual_steps(steps))).mean() < 0.5:
        return  # the readings keep no steady rate
    grid, values = placed.grid, placed.values[:, column]
    bounds = np.stack([grid.starts(placed.positions), grid.ends(placed.positions)])
    bounds = fine.containing(bounds - (1 if grid.dated else fine.frequency.span / 2))
    first, stop = readings.searchsorted(bounds, "right")
    covered, wanted = np.r_[0, usual, usual[-1]].cumsum(), bounds[1] - bounds[0]
    lacking = np.where(np.isnan(values), 0, wanted - covered[stop] + covered[first]).clip(0)
    advice = "If a time with no row is 0, set data.events=true and data.aggregate=sum."
    values *= _completion(wanted - lacking, lacking, placement, tally, advice)


def _of_events(rows: Rows, periods: Periods, placement: Placement, tally: Tally) -> Placed:
    """The periods from a series' first event to the table's last."""
    method, seen = str(placement.aggregate), rows.observed
    row_periods = periods.grid.counting_for(rows.ticks, periods.gathered)
    # A change holds at once, while a sum needs its whole period.
    first, last = (periods.first, periods.last) if method == "sum" else (-np.inf, periods.newest)
    positions = np.union1d(row_periods, np.arange(row_periods[0], last + 1))
    empty = np.where(rows.columns("target") & (method == "sum"), 0.0, np.nan)
    values, places = np.tile(empty, (len(positions), 1)), positions.searchsorted(row_periods)
    values[distinct(places)] = aggregated(rows, row_periods, method)
    if method != "sum":
        values[positions <= last] = pd.DataFrame(values[positions <= last]).ffill()
    elif not seen.all():
        # An empty row may be a further line of an order, or hold a period's known columns.
        planned = "known" in rows.roles and rows.wall % min(DAY, placement.frequency.span) == 0
        no_order = np.where(np.isin(rows.ticks, rows.ticks[seen]), not rows.only_dates, planned)
        lost = ~(seen | no_order) & np.isin(places, places[seen])
        present, lacking = (
            np.bincount(places[mask], minlength=len(values)) for mask in (seen, lost)
        )
        advice = "If an empty amount is 0, name its column in data.sparse."
        values[:, rows.columns("target")] *= _completion(
            present, lacking, placement, tally, advice
        )[:, None]
    cut = (positions < first) | (positions > last)
    values[np.ix_(cut, ~rows.columns("known", "static"))] = np.nan
    tally[INCOMPLETE] += cut[places[seen]].sum()
    return Placed(periods.grid, positions, values)


# The share of a sum's values that may be estimated.
_MOST_ESTIMATED = 0.01


def _completion(
    present: np.ndarray, lacking: np.ndarray, placement: Placement, tally: Tally, advice: str
) -> np.ndarray:
    """For periods with these counts of values, the factor that completes each, or NaN for a gap."""
    factors: np.ndarray | int = 1
    lost = lacking > present
    if placement.aggregate == "sum":
        factors = 1 + lacking / present.clip(1)
        lost = lacking > _MOST_ESTIMATED * (present + lacking)
        if not placement.grid and lost.sum() > max(len(lost) / 2, 2):
            raise LagwiseError(f"Most periods lack values, so their sums are unknown. {advice}")
        tally[COMPLETED] += lacking[~lost].sum()
    left_out = "Left out {rows:row} of periods that lack values. " + advice
    tally["incomplete_period", left_out] += present[lost].sum()
    return np.where(lost, np.nan, factors)


def _cut_short(grid: TimeGrid, fine: TimeGrid | None, ticks: np.ndarray) -> np.ndarray:
    """Whether the first period, and the last, have room for a further row beyond these times."""
    ends, outward = ticks[[0, -1]], np.array([-1, 1])
    if fine:
        beyond = fine.ticks(fine.nearest(ends) + outward)
    else:
        beyond = ends + outward * np.diff(ticks).max()
    within = grid.containing(beyond) == grid.containing(ends)
    return within & grid.covers(beyond) if grid.frequency.hours else within


def _refuse_another_rate(rows: Rows, positions: np.ndarray, placement: Placement) -> None:
    steps, gaps, frequency = np.diff(positions), np.diff(rows.ticks), placement.frequency
    few = len(steps) <= _FEW_GAPS
    # A few rows that continue or correct a series may lie anywhere on its grid.
    if len(steps) < 2 or (placement.grid and few and steps.all()):
        return
    crowded = (steps == 0).sum() > max(_MOST_CROWDED * len(positions), 1)
    off_beat = not frequency.on_calendar and gaps[0] > 1.1 * frequency.span and np.ptp(gaps) == 0
    # In a short table, uneven gaps may be missing rows; only equal gaps prove a slower rate.
    slower = (steps.min() > 1 or off_beat) and (not few or np.ptp(gaps) <= _JITTER * gaps.min())
    rate = (crowded or slower) and not placement.resampled and rows.rate
    if rate and rate != frequency.around_the_clock:
        raise LagwiseError(f"The rows come at another rate ({rate.label}, not {frequency.label}).")
    if crowded:
        raise LagwiseError(f"Several rows fall in one step ({frequency.label}). {CHOOSE_A_STEP}")
