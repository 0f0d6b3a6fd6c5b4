"""Evenly spaced time: whole positions to time stamps and back, and the stamps that fit none."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core import limits
from lagwise.core.clock import from_wall, show_time, to_stamps, to_ticks, to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, FIRST_MONDAY, WEEK, Frequency
from lagwise.core.records import Record

MONTH_END = 31


@dataclass(frozen=True)
class TimeGrid(Record, tag="time_grid"):
    """Maps integer positions to evenly spaced times.

    Position p lies `first + p` steps after `origin`, which is counted in the frequency's unit.
    A stamp labels the start of its period, except that a month-end stamp labels the end of its
    month, quarter or year. Periods of days and months are whole calendar days and months. Ticks are
    those of `clock.py` or, with no dates, the numbers of the time column.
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

    @property
    def dated(self) -> bool:
        return self.frequency.dated

    def shifted(self, steps: int) -> "TimeGrid":
        """The grid that starts so many steps later."""
        return replace(self, first=self.first + int(steps))

    def shared(self) -> "tuple[TimeGrid, int]":
        """A grid that all with the same stamps have in common, and this one's start on it."""
        count, steps, origin = self.frequency.count, 0, self.origin
        if self.dated and count % 1 == 0 and origin % 1 == 0:
            steps, origin = divmod(int(origin), int(count))
        return replace(self, origin=origin, first=0), self.first + steps

    def stamps(self, positions: ArrayLike) -> pd.Index:
        ticks = self.ticks(np.ravel(positions))
        return to_stamps(ticks, self.zone) if self.dated else pd.Index(ticks)

    def positions(self, stamps: ArrayLike) -> np.ndarray:
        """The position nearest to each stamp. Stamps with no zone are taken as local time."""
        if not self.dated:
            return self.nearest(np.asarray(stamps, dtype=np.float64))
        index = pd.DatetimeIndex(stamps)
        if index.tz is None:
            return self.nearest(from_wall(to_ticks(index), self.zone))
        return self.nearest(to_ticks(index if self.zone else index.tz_localize(None)))

    def show(self, position: int) -> str:
        return show_time(self.ticks(np.array([position]))[0], self.dated, self.zone)

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """The time of each position's stamp."""
        units = self._units(positions)
        if not self.frequency.on_calendar:
            return self._from_local(units)
        days = self._stamp_days(units) if self.frequency.unit == "month" else self._days(units)
        return self._from_local(days * DAY + self.clock)

    def starts(self, positions: np.ndarray) -> np.ndarray:
        """The time at which each position's period begins."""
        if not self.frequency.on_calendar:
            return self.ticks(positions)
        return self._from_local(self._days(self._units(positions) - self._lead) * DAY)

    def ends(self, positions: np.ndarray) -> np.ndarray:
        """The time at which each position's period is over."""
        if self.frequency.hours:
            return self.starts(positions) + int(self.frequency.count)
        if self.frequency.unit != "workday":
            return self.starts(positions + 1)
        # Friday's value is complete when Friday ends, not when Monday begins.
        return self._from_local((self._days(self._units(positions + 1) - 1) + 1) * DAY)

    def nearest(self, ticks: np.ndarray) -> np.ndarray:
        """The position nearest to each time. Ties go to the later one, to avoid look-ahead."""
        units = self._to_local(ticks)
        if self.frequency.on_calendar:
            units = calendar_units((units + self.early) // DAY, self.frequency, "forward")
        steps = np.floor((units - self.origin) / self.frequency.count + 0.5)
        return steps.astype(np.int64) - self.first

    def containing(self, ticks: np.ndarray) -> np.ndarray:
        """The last position whose period has begun at each time."""
        units = self._to_local(ticks)
        if self.frequency.on_calendar:
            units = calendar_units(units // DAY, self.frequency, "backward") + self._lead
        elapsed, count = units - self.origin, self.frequency.count
        if not self.dated:
            elapsed = elapsed + 1e-6 * count  # 0.3 / 0.1 falls just short of 3
        elif count % 1:
            elapsed = elapsed + 0.5  # stamps are rounded to the microsecond
        return (elapsed // count).astype(np.int64) - self.first

    def ended(self, ticks: np.ndarray) -> np.ndarray:
        """The last position whose period is over at each time."""
        begun = self.containing(ticks)
        if self.frequency.unit not in ("workday", "open"):
            return begun - 1
        return begun - (self.ends(begun) > ticks)

    def covers(self, ticks: np.ndarray) -> np.ndarray:
        """Whether each time lies within a period, and not in closed hours or on a day off."""
        return self.ends(self.containing(ticks)) > ticks

    @property
    def _lead(self) -> int:
        """Months by which a period begins before the month of its stamp."""
        closes = self.frequency.unit == "month" and self.day == MONTH_END
        return int(self.frequency.count) - 1 if closes else 0

    def _units(self, positions: np.ndarray) -> np.ndarray:
        steps = np.asarray(positions, dtype=np.int64) + self.first
        count = self.frequency.count
        if count % 1 == 0 and self.origin % 1 == 0:
            return int(self.origin) + steps * int(count)
        if self.dated:
            return int(self.origin) + np.rint(steps * count).astype(np.int64)
        return np.round(self.origin + steps * count, 9 - int(np.floor(np.log10(count))))

    def _days(self, units: np.ndarray) -> np.ndarray:
        if self.frequency.unit == "month":
            return units.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        if self.frequency.unit == "workday":
            workdays = self.frequency.workdays
            return np.busday_offset("1970-01-01", units, "forward", workdays).astype(np.int64)
        return units

    def _stamp_days(self, months: np.ndarray) -> np.ndarray:
        days = np.minimum(self._days(months) + self.day, self._days(months + 1)) - 1
        if not self.rolled:
            return days
        dates = days.astype("datetime64[D]")
        return np.busday_offset(dates, 0, "modifiedfollowing").astype(np.int64)

    @property
    def _local_zone(self) -> str | None:
        return self.zone if self.wall or self.frequency.on_calendar else None

    def _to_local(self, ticks: np.ndarray) -> np.ndarray:
        """Times on the clock by which steps are even. That of opening hours stops while closed."""
        wall = to_wall(ticks.ravel(), self._local_zone).reshape(ticks.shape)
        if not self.frequency.hours:
            return wall
        opens, before = self._timetable
        weeks, within = np.divmod(wall - opens[0], WEEK)
        spell = np.searchsorted(opens, opens[0] + within, side="right") - 1
        elapsed = before[spell] + within - (opens[spell] - opens[0])
        return weeks * before[-1] + np.minimum(elapsed, before[spell + 1] - 1)

    def _from_local(self, ticks: np.ndarray) -> np.ndarray:
        if self.frequency.hours:
            opens, before = self._timetable
            weeks, within = np.divmod(ticks, before[-1])
            spell = np.searchsorted(before, within, side="right") - 1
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
    dates = days.astype("datetime64[D]")
    if frequency.unit == "month":
        return dates.astype("datetime64[M]").astype(np.int64)
    if frequency.unit == "workday":
        workdays = frequency.workdays
        epoch = np.busday_offset("1970-01-01", 0, "forward", workdays)
        return np.busday_count(epoch, np.busday_offset(dates, 0, days_off, workdays), workdays)
    return days


_COARSER = "Set a coarser data.frequency, with data.aggregate."


def refuse_stray_stamps(grid: TimeGrid, positions: np.ndarray) -> None:
    """Raise if a few stamps lie far from the rest, or if the grid would be too long.

    A mistyped year would stretch the grid, and the forecast would start from it.
    """
    steps = int(positions[-1] - positions[0]) + 1
    rows = len(positions)
    if steps == rows:
        limits.require_within("The series", steps, limits.MAX_SERIES_STEPS, "steps", _COARSER)
        return
    before = int(np.diff(positions).argmax())
    gap = int(positions[before + 1] - positions[before])
    few_beyond = rows >= 10 and min(before + 1, rows - before - 1) <= max(2, rows // 100)
    stray = few_beyond and gap > max(100, 3 * (steps - gap))
    if not stray and steps <= limits.MAX_SERIES_STEPS:
        return
    jump = f"from {grid.show(positions[before])} to {grid.show(positions[before + 1])}"
    limits.require_within(
        f"The time grid ({grid.frequency.label})",
        steps,
        limits.MAX_SERIES_STEPS,
        "steps",
        f"Its longest gap is {jump}: correct a mistyped time, or set a coarser data.frequency.",
    )
    raise LagwiseError(
        f"Time jumps {jump}, far outside the rest of the series. Correct or remove the stray row."
    )
