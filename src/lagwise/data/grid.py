"""Evenly spaced time, and the grid of time stamps that may jitter, skip steps or change rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core import limits
from lagwise.core.clock import from_wall, show_time, to_stamps, to_ticks, to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import (
    DAY,
    DAYS_A_WEEK,
    FIRST_MONDAY,
    HOUR,
    MILLISECOND,
    MINUTE,
    MONDAY_TO_FRIDAY,
    SECOND,
    WEEK,
    Frequency,
)
from lagwise.core.records import Record

MONTH_END = 31
EVERY_DAY = "1" * DAYS_A_WEEK
_FORTNIGHT = 2 * DAYS_A_WEEK
_FOUR_WEEKS = 2 * _FORTNIGHT
# The share of a step by which times that are fractions may be off.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class TimeGrid(Record, tag="time_grid"):
    """Maps integer positions to evenly spaced times.

    Position p lies `first + p` steps after `origin`, which is counted in the frequency's unit.
    Unless it is `closing`, a stamp labels the start of its period, except that a month-end stamp
    labels the end of its month, quarter or year; and periods of days and months are whole calendar
    days and months. Ticks are those of `clock.py` or, with no dates, the time column's numbers.
    """

    frequency: Frequency = field(default_factory=Frequency)
    origin: float = 0
    zone: str | None = None
    wall: bool = False  # steps are even in local time, across daylight-saving changes
    clock: int = 0  # the time of day that stamps of days and months carry
    early: int = 0  # a stamp this long before a day or month begins counts for it
    day: int = 1  # the day of the month, cut to the month's length
    rolled: bool = False  # that day moves off a weekend, within its month
    first: int = 0
    closing: bool = False  # a stamp labels the end of its period

    @property
    def dated(self) -> bool:
        return self.frequency.dated

    def shifted(self, steps: int) -> "TimeGrid":
        """The grid that starts so many steps later."""
        return replace(self, first=self.first + int(steps)) if steps else self

    def shared(self) -> "tuple[TimeGrid, int]":
        """A grid that all with the same stamps have in common, and this one's start on it."""
        steps, origin = 0, self.origin
        if self.dated and self._whole:
            steps, origin = divmod(int(origin), int(self.frequency.count))
        return replace(self, origin=origin, first=0), self.first + steps

    def stamps(self, positions: ArrayLike) -> pd.Index:
        ticks = self.ticks(np.ravel(positions))
        return to_stamps(ticks, self.zone) if self.dated else pd.Index(ticks)

    def tick_of(self, moment: pd.Timestamp) -> np.ndarray:
        """As an array of one. It is taken as local time, unless it and the grid have zones."""
        index = pd.DatetimeIndex([moment])
        if index.tz and self.zone:
            return to_ticks(index)
        return from_wall(to_ticks(index.tz_localize(None)), self.zone)

    def show(self, position: int) -> str:
        return show_time(self.ticks([position])[0], self.dated, self.zone)

    def show_span(self, first: int, last: int) -> str:
        return " to ".join(map(self.show, sorted({first, last})))

    def ticks(self, positions: ArrayLike) -> np.ndarray:
        """The time of each position's stamp."""
        units = self._units(positions)
        if self.frequency.unit == "month":
            units = _stamp_days(units, self.day, self.rolled)
        elif self.frequency.unit == "workday":
            units = _workday(units, self.frequency).astype(np.int64)
        return self._from_local(units * DAY + self.clock if self.frequency.on_calendar else units)

    def within(self, positions: np.ndarray) -> np.ndarray:
        """A time in each position's period: its stamp, unless that closes it."""
        return self.starts(positions) if self.closing else self.ticks(positions)

    def starts(self, positions: np.ndarray) -> np.ndarray:
        """The time at which each position's period begins."""
        if self.closing and self.frequency.hours:
            return self.ends(positions) - int(self.frequency.count)
        if self.closing:
            return self.ends(positions - 1)
        if not self.frequency.on_calendar:
            return self.ticks(positions)
        return replace(self, origin=self.origin - self._lead, clock=0, day=1, rolled=False).ticks(
            positions
        )

    def ends(self, positions: np.ndarray) -> np.ndarray:
        """The time at which each position's period is over."""
        if self.closing:
            return self._closes(positions)
        # The next step may come later: after closed hours, or after an hour that repeats.
        if self.frequency.hours or (self.wall and self.frequency.count <= HOUR):
            return self.starts(positions) + int(self.frequency.count)
        if self.frequency.unit != "workday":
            return self.starts(positions + 1)
        # Friday's value is complete when Friday ends, not when Monday begins.
        return replace(self, origin=self.origin - 1, clock=DAY).ticks(positions + 1)

    def nearest(self, ticks: np.ndarray) -> np.ndarray:
        """The position nearest to each time. Ties go to the later one, to avoid look-ahead."""
        units = self._to_local(ticks)
        if self.frequency.on_calendar:
            units = calendar_units((units + self.early) // DAY, self.frequency, "forward")
        steps = _nearest_points(units, self.origin, self.frequency.count)
        return steps.astype(np.int64) - self.first

    def containing(self, ticks: np.ndarray) -> np.ndarray:
        """The last position whose period has begun at each time."""
        if self.closing:
            near = self.nearest(ticks)
            return near + (self.ends(near) <= ticks) - (self.ends(near - 1) > ticks)
        units = self._to_local(ticks)
        if self.frequency.on_calendar:
            units = calendar_units(units // DAY, self.frequency, "backward") + self._lead
        elapsed, count = units - self.origin, self.frequency.count
        if not self.dated:
            elapsed = elapsed + _ROUNDING * count  # 0.3 / 0.1 falls just short of 3
        elif count % 1:
            elapsed = elapsed + 0.5  # stamps are rounded to the microsecond
        return (elapsed // count).astype(np.int64) - self.first

    def ended(self, ticks: np.ndarray) -> np.ndarray:
        """The last position whose period is over at each time."""
        begun = self.containing(ticks)
        if self.frequency.unit not in ("workday", "open"):
            return begun - 1
        return begun - (self.ends(begun) > ticks)

    def counting_for(self, ticks: np.ndarray, gathered: bool) -> np.ndarray:
        """Each time's nearest position or, if rows are `gathered`, that of its period."""
        # Weekend rows go to Monday; on Friday they would leak.
        within = gathered and self.frequency.unit != "workday"
        return self.containing(ticks) if within else self.nearest(ticks)

    def covers(self, ticks: np.ndarray) -> np.ndarray:
        """Whether each time lies within a period, and not in closed hours or on a day off."""
        return self.ends(self.containing(ticks)) > ticks

    def _closes(self, positions: np.ndarray) -> np.ndarray:
        """A bare date is the last day of a longer period, but the 1st follows its month."""
        monthly = self.frequency.unit == "month"
        longer = (
            self.day > 1 if monthly else self.frequency.on_calendar and self.frequency.count > 1
        )
        # A whole day is added on the local clock, as the time of day is.
        return replace(self, clock=self.clock or DAY * longer).ticks(positions)

    @property
    def _whole(self) -> bool:
        return self.frequency.count % 1 == self.origin % 1 == 0

    @property
    def _lead(self) -> int:
        """Months by which a period begins before the month of its stamp."""
        closes = self.frequency.unit == "month" and self.day == MONTH_END
        return int(self.frequency.count) - 1 if closes else 0

    def _units(self, positions: ArrayLike) -> np.ndarray:
        steps = np.asarray(positions, dtype=np.int64) + self.first
        count = self.frequency.count
        if self._whole:
            return int(self.origin) + steps * int(count)
        if self.dated:
            return int(self.origin) + np.rint(steps * count).astype(np.int64)
        return np.round(self.origin + steps * count, 9 - int(np.floor(np.log10(count))))

    @property
    def _local_zone(self) -> str | None:
        return self.zone if self.wall or self.frequency.on_calendar else None

    def _to_local(self, ticks: np.ndarray) -> np.ndarray:
        """Times on the clock by which steps are even. That of opening hours stops while closed."""
        wall = to_wall(ticks.ravel(), self._local_zone).reshape(ticks.shape)
        if not self.frequency.hours:
            return wall
        opens, before = self._timetable
        weeks = (wall - opens[0]) // WEEK
        within = wall - weeks * WEEK
        spell = opens.searchsorted(within, side="right") - 1
        elapsed = before[spell] + within - opens[spell]
        return weeks * before[-1] + np.minimum(elapsed, before[spell + 1] - 1)

    def _from_local(self, ticks: np.ndarray) -> np.ndarray:
        if self.frequency.hours:
            opens, before = self._timetable
            weeks, within = np.divmod(ticks, before[-1])
            spell = before.searchsorted(within, side="right") - 1
            ticks = weeks * WEEK + opens[spell] + within - before[spell]
        return from_wall(ticks.ravel(), self._local_zone).reshape(ticks.shape)

    @property
    def _timetable(self) -> tuple[np.ndarray, np.ndarray]:
        """Each opening in the first week of 1970; and the open time before each, then in all."""
        opens, closes = np.array(self.frequency.hours).T
        return opens + FIRST_MONDAY * DAY, np.append(0, np.cumsum(closes - opens))


def calendar_units(
    days: np.ndarray, frequency: Frequency, days_off: Literal["forward", "backward"] = "forward"
) -> np.ndarray:
    """Days since 1970 as days, workdays or months since 1970."""
    if frequency.unit == "month":
        return months_of(days)
    if frequency.unit == "workday":
        dates = np.busday_offset(days.astype("datetime64[D]"), 0, days_off, frequency.workdays)
        return np.busday_count(_workday(0, frequency), dates, frequency.workdays)
    return days


def months_of(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as months since 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_days(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _days_of_month(days: np.ndarray) -> np.ndarray:
    """Counted from 1."""
    return days - _first_days(months_of(days)) + 1


def _stamp_days(months: np.ndarray, day: int, rolled: bool) -> np.ndarray:
    days = np.minimum(_first_days(months) + day, _first_days(months + 1)) - 1
    if not rolled:
        return days
    return np.busday_offset(days.astype("datetime64[D]"), 0, "modifiedfollowing").astype(np.int64)


def _workday(numbers: np.ndarray | int, frequency: Frequency) -> np.ndarray:
    """The dates of working days, which are numbered from the first of 1970."""
    return np.busday_offset("1970-01-01", numbers, "forward", frequency.workdays)


def refuse_stray_stamps(grid: TimeGrid, positions: np.ndarray) -> None:
    """Raise if a few stamps lie far from the rest, or if the grid would be too long.

    A mistyped year would stretch the grid, and the forecast would start from it.
    """
    steps, rows = int(np.ptp(positions)) + 1, len(positions)
    if steps > rows >= 10:
        gaps = np.diff(positions)
        before, gap = gaps.argmax(), gaps.max()
        few_beyond = min(before + 1, len(gaps) - before) <= max(2, rows // 100)
        if few_beyond and gap > max(100, 3 * (steps - gap)):
            raise LagwiseError(
                f"Time jumps from {grid.show_span(*positions[before : before + 2])}, far outside "
                "the rest of the series. Correct or remove the stray row."
            )
    advice = "Correct any mistyped time, or set a coarser data.frequency with data.aggregate."
    limits.require_within("The series", steps, limits.MAX_SERIES_STEPS, "steps", advice)


_ROUND_TIMES = (HOUR, 15 * MINUTE, MINUTE, SECOND, MILLISECOND)


def grid_through(ticks: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    """The grid whose stamps lie closest to these ascending times."""
    if frequency.hours:
        return TimeGrid(frequency, 0, zone, wall=True)
    if frequency.on_calendar:
        return _calendar_grid(to_wall(ticks, zone), frequency, zone)
    step = frequency.count
    if zone and step > HOUR:
        wall = to_wall(ticks, zone)
        if np.count_nonzero(np.diff(wall) % step) < np.count_nonzero(np.diff(ticks) % step):
            return TimeGrid(frequency, anchor(wall, step), zone, wall=True)
    return TimeGrid(frequency, anchor(ticks, step), zone)


def grid_of_periods(ticks: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    """The grid of whole hours, days, weeks from Monday, or months that covers these times."""
    if frequency.on_calendar:
        weeks = frequency.unit == "day" and frequency.count % DAYS_A_WEEK == 0
        return TimeGrid(frequency, FIRST_MONDAY if weeks else 0, zone)
    if zone is None or frequency.count > HOUR or frequency.hours:
        return TimeGrid(frequency, 0, zone, wall=zone is not None)
    return TimeGrid(frequency, int(ticks[0] - to_wall(ticks[:1], zone)[0]), zone)


def anchor(ticks: np.ndarray, step: float) -> float:
    """A grid origin that fits the time stamps.

    It has the phase that most stamps share. If they jitter, it is a round time within their spread
    of phases, or their mean or middle phase, whichever puts the fewest stamps on one grid point.
    """
    start, whole = ticks[0].item(), ticks.dtype.kind == "i"
    phases = (ticks - start) % step
    if not phases.any() or (
        not whole and np.minimum(phases, step - phases).max() < _ROUNDING * step
    ):
        return start
    if (usual := _majority(phases)) is not None:
        return ticks[(phases == usual).argmax()].item()
    sizes = np.unique(phases)
    empty = np.diff(sizes, append=sizes[0] + step)
    reach = (step - empty.max()) / 2
    middle = sizes[(empty.argmax() + 1) % len(sizes)] + reach
    mean = np.angle(_resultant(phases / step)) / math.tau * step
    units = [step, *(unit for unit in _ROUND_TIMES if whole and unit < step)]
    marks = [round((start + middle) / unit) * unit for unit in units]
    marks = [mark for mark in marks if abs(mark - start - middle) <= reach]
    marks += [start + mean, start + middle]
    best = min(marks, key=lambda origin: _repeats(_nearest_points(ticks, origin, step)))
    return round(best) if whole else float(best)


def _nearest_points(times: np.ndarray, origin: float, step: float) -> np.ndarray:
    return np.floor((times - origin) / step + 0.5)


def _resultant(turns: np.ndarray) -> complex:
    """The mean of phases, as points on the unit circle. It is near 0 if they are unrelated."""
    return np.exp(1j * math.tau * turns).mean()


def _local_days(wall: np.ndarray) -> tuple[np.ndarray, int]:
    """Each stamp's day, and how long before midnight a stamp counts for the next day."""
    days, times = np.divmod(wall, DAY)
    if np.ptp(times) > DAY // 2:
        shifted_days, shifted_times = np.divmod(wall + DAY // 2, DAY)
        straddles_midnight = (_repeats(shifted_days), np.ptp(shifted_times))
        if straddles_midnight < (_repeats(days), np.ptp(times)):
            return shifted_days, DAY // 2
    return days, 0


def _month_shift(days: np.ndarray) -> int:
    """Days to add so that readings taken around the 1st each fall in a month of their own."""
    shared = _repeats(months_of(days))
    return _FORTNIGHT if shared and not _repeats(months_of(days + _FORTNIGHT)) else 0


def _calendar_grid(wall: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    days, early = _local_days(wall)
    clock = 0 if early else int(_majority(wall % DAY) or 0)
    monthly = frequency.unit == "month"
    shift = _month_shift(days) if monthly else 0
    origin = _mode(calendar_units(days + shift, frequency) % int(frequency.count))
    day, rolled = _day_of_month(days) if monthly and not shift else (1, False)
    early += shift * DAY
    return TimeGrid(frequency, origin, zone, clock=clock, early=early, day=day, rolled=rolled)


def _day_of_month(days: np.ndarray) -> tuple[int, bool]:
    """The day that monthly stamps fall on, and whether it moves off weekends."""
    months, numbers = months_of(days), _days_of_month(days)
    if (numbers == 1).all():
        return 1, False
    rules = [(day, rolled) for rolled in (False, True) for day in (MONTH_END, 1, _mode(numbers))]
    return max(rules, key=lambda rule: (_stamp_days(months, *rule) == days).sum())


def _mode(numbers: np.ndarray) -> int:
    return int(np.bincount(numbers).argmax())


def _majority(values: np.ndarray) -> float | None:
    """The value that more than half of the items have."""
    middle = np.sort(values)[len(values) // 2]
    return middle if (values == middle).mean() > 0.5 else None


def _repeats(ascending: np.ndarray) -> int:
    return int((np.diff(ascending) == 0).sum())


# Shares of the stamps: enough to show a rate, and too few to count against one.
_NEARLY_ALL, RARE = 0.9, 0.05
# This many equal gaps in a row are taken as a sampling rate, not as chance.
_SUSTAINED = 8
_BLOCK = 32
# Midnights are an hour more or less apart when the clocks change.
_WHOLE_DAYS = (0, HOUR, DAY - HOUR)
_ROUND_NUMBERS = [digits * 10.0**power for power in range(13) for digits in (1, 2, 2.5, 4, 5)]
_ROUND_DURATIONS = [
    *(step for step in _ROUND_NUMBERS if step < SECOND),
    # Those that divide the next larger unit evenly.
    *(
        step
        for unit, larger in pairwise((SECOND, MINUTE, HOUR, DAY))
        for step in range(unit, larger, unit)
        if larger % step == 0
    ),
    DAY,
]
_ROUND_DAYS = (1, DAYS_A_WEEK, _FORTNIGHT, _FOUR_WEEKS)
CHOOSE_A_STEP = (
    "Set data.frequency to a step that most periods have a row for (of dates: 1h, D, W, MS), and "
    "data.aggregate: sum for events such as orders, mean for readings, last for changes of a rate "
    "or a price."
)


def detect_frequency(ticks: np.ndarray, dated: bool, zone: str | None = None) -> Frequency:
    """The frequency of ascending, distinct times. Where the rate changes, the finest one."""
    if len(ticks) < 2:
        if dated:
            raise LagwiseError("One time stamp shows no frequency: a series needs more rows.")
        return Frequency()
    if not dated:
        return _numeric_frequency(ticks)
    gaps = np.diff(ticks)
    step = _exact_step(gaps)
    if (step or _typical_gap(gaps)) >= 0.8 * DAY and (step is None or step % DAY in _WHOLE_DAYS):
        days = np.unique(_local_days(to_wall(ticks, zone))[0])
        if len(days) >= _NEARLY_ALL * len(ticks) and len(days) > 1:
            return _calendar_frequency(days)
    count = step or _jittered_step(ticks, _ROUND_DURATIONS)
    return (
        Frequency("day", int(count // DAY)) if count % DAY == 0 else Frequency("microsecond", count)
    )


def _numeric_frequency(numbers: np.ndarray) -> Frequency:
    scale = 1.0
    if (numbers % 1).any():
        scale = 10.0 ** (6 - np.floor(np.log10(np.median(np.diff(numbers)))))
    ticks = np.unique(np.rint((numbers - numbers[0]) * scale))
    step = (_exact_step(np.diff(ticks)) or _jittered_step(ticks, _ROUND_NUMBERS)) / scale
    if scale != 1 and not _repeats(_nearest_points(ticks, 0, step * scale)):
        # A step such as 1/12 is rounded in every gap, but not in the whole span.
        whole = float(numbers[-1] - numbers[0])
        step = float(f"{whole / max(round(whole / step), 1):.12g}")
    return Frequency("number", _plain(step))


def _plain(step: float) -> float:
    return float(step) if step % 1 else int(step)


def _exact_step(gaps: np.ndarray) -> int | None:
    """The smallest gap that recurs in a long run, or that divides nearly all gaps; else None."""
    changes = np.flatnonzero(np.diff(gaps, prepend=0, append=0))
    sustained = gaps[changes[:-1][np.diff(changes) >= min(_SUSTAINED, len(gaps))]]
    sizes, counts = np.unique(gaps, return_counts=True)
    held = sustained.min() if len(sustained) else np.inf
    repeated = (counts > 2) | (sizes == sizes[counts.argmax()])
    for size in sizes[repeated & (counts >= 0.1 * len(gaps)) & (sizes < held)]:
        if counts[sizes % size == 0].sum() >= _NEARLY_ALL * len(gaps):
            return int(size)
    if not len(sustained):
        return None
    # A clock that ticks at 1/3 s, printed in milliseconds, has gaps that differ by rounding alone.
    rounded = counts[(sizes != held) & (np.abs(sizes - held) <= 0.05 * held)].sum()
    return None if rounded > 0.02 * len(gaps) else int(held)


def _typical_gap(gaps: np.ndarray) -> float:
    """The median gap, in the densest stretch if the rate changes."""
    typical = float(np.median(gaps))
    if len(gaps) >= 2 * _BLOCK:
        blocks = np.median(gaps[: len(gaps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK), axis=1)
        dense = blocks[blocks < 0.6 * typical]
        if len(dense) >= RARE * len(blocks):
            return float(np.median(dense[dense < 1.5 * dense.min()]))
    return typical


def _jittered_step(ticks: np.ndarray, round_steps: Sequence[float]) -> float:
    """The step of jittering stamps: a round one if it fits, or else the mean step."""
    gaps = np.diff(ticks)
    typical = _typical_gap(gaps)
    near = [step for step in round_steps if 0.7 <= step / typical <= 1.4]
    for step in sorted(near, key=lambda step: abs(np.log(step / typical))):
        if _keeps_time(ticks, step):
            return _plain(step)
    steps = np.rint(gaps / typical)
    short = steps <= 3
    step = float(gaps[short].sum() / max(steps[short].sum(), 1))
    if step <= 0 or np.mean(np.abs(gaps / typical - np.maximum(steps, 1)) < 0.25) < 0.75:
        # Intermittent data, such as sales on one day in ten, still have a daily step.
        divisor = np.gcd.reduce(gaps.astype(np.int64))
        if divisor in round_steps and divisor == gaps.min() and typical <= 20 * divisor:
            return int(divisor)
        raise LagwiseError(
            f"The time stamps are too irregular to show a frequency. {CHOOSE_A_STEP}"
        )
    return step


def _keeps_time(ticks: np.ndarray, step: float) -> bool:
    """Whether the stamps stay near the points of a grid with this step, about one to a point."""
    rows, origin = len(ticks), anchor(ticks, step)
    points = _nearest_points(ticks, origin, step)
    if (np.diff(points) == 1).all():
        return True
    coherence = abs(_resultant((ticks - origin) / step))
    return _repeats(points) <= RARE * rows and coherence > min(3 / math.sqrt(rows), 0.8)


def _calendar_frequency(days: np.ndarray) -> Frequency:
    if months := _month_step(days + _month_shift(days)):
        return Frequency("month", months)
    step = _exact_step(np.diff(days)) or round(_jittered_step(days, _ROUND_DAYS))
    if 13 <= step <= 17 and len(days) >= _SUSTAINED and len(set(_days_of_month(days))) <= 5:
        raise LagwiseError(
            "Rows come twice a month, at no even step. Set data.time=false to take them in "
            "order, or data.frequency=MS with data.aggregate=mean or sum."
        )
    if step == 1 and (workdays := working_days(days)):
        return Frequency("workday", 1, workdays)
    return Frequency("day", step)


def _month_step(days: np.ndarray) -> int | None:
    gaps, month_gaps = np.diff(days), np.diff(months_of(days))
    if np.median(gaps) < 27 or np.mean(month_gaps == 0) > 0.02:
        return None
    same_day = np.ptp(_days_of_month(days)) == 0
    month_ends = (_days_of_month(days + 1) == 1).all()
    if len(gaps) > 2 and not (gaps % gaps.min()).any() and not (same_day or month_ends):
        return None  # every 28 or 30 days, which drifts through the months
    month_gaps = month_gaps[month_gaps > 0]
    return _exact_step(month_gaps) or int(np.gcd.reduce(month_gaps))


# In rows: about two years, a quarter of a year, and five weeks.
_YEARS, _QUARTER, ENDED_AFTER = 600, 70, 25


def working_days(days: np.ndarray) -> str | None:
    """A mask of today's working days from Monday, or None unless some are almost absent."""
    if (span := days[-1] - days[0]) < DAYS_A_WEEK:
        return None
    weekdays = (days[-_YEARS:] - FIRST_MONDAY) % DAYS_A_WEEK
    counts = np.bincount(weekdays, minlength=DAYS_A_WEEK)
    lately = np.bincount(weekdays[-_QUARTER:], minlength=DAYS_A_WEEK)
    is_worked = (counts > RARE * counts.max()) | (lately > lately.max() / 2)
    # Where most days have no row, a weekday may be absent for longer by chance.
    patience = ENDED_AFTER if np.median(np.diff(days)) == 1 else _QUARTER
    for day in set(np.flatnonzero(is_worked)) - set(weekdays[-patience:]):
        # A day that has come back after such a pause, as Saturdays may each summer, will again.
        pauses = np.diff(np.flatnonzero(weekdays == day), append=len(weekdays))
        is_worked[day] = pauses[-1] < 2 * pauses[:-1].max(initial=0)
    worked = "".join(np.where(is_worked, "1", "0"))
    if span < _FOUR_WEEKS:
        # In under four weeks of data, other days may be absent by chance: trust only a weekend.
        return MONDAY_TO_FRIDAY if worked.endswith("00") else None
    return worked if "0" in worked else None
