"""The length of one step of a series."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.names import counted
from lagwise.core.records import Record

HOURS_A_DAY, DAYS_A_WEEK, MONTHS_A_YEAR = 24, 7, 12
# Time is counted in microseconds: int64 nanoseconds would cover only the years 1678 to 2261.
MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = HOURS_A_DAY * HOUR
WEEK = DAYS_A_WEEK * DAY
MONTH = 2_629_746 * SECOND  # the mean Gregorian month
FIRST_MONDAY = 4  # days after 1 January 1970
MONDAY_TO_FRIDAY = "1111100"
Hours = tuple[tuple[int, int], ...]

# A longer cycle is of no use as a season: no window of lags would reach across it.
_LONGEST_SEASON = 10_080
_LEAP_CYCLE = 48  # months
# The multiples of each unit that have a name: the count, its noun, its label, and its spellings.
_NAMED_STEPS = {
    "microsecond": (
        (HOUR, "hour", "hourly", "h hr hour hourly"),
        (MINUTE, "minute", "every minute", "t min minute"),
        (SECOND, "second", "every second", "s sec second"),
        (MILLISECOND, "millisecond", "every millisecond", "ms millisecond"),
        (1, "microsecond", "every microsecond", "us microsecond"),
    ),
    "day": ((DAYS_A_WEEK, "week", "weekly", "w week weekly"), (1, "day", "daily", "d day daily")),
    "workday": ((1, "business day", "business daily", "b businessday businessdaily"),),
    "month": (
        (MONTHS_A_YEAR, "year", "yearly", "y ys ye a as year yearly annual"),
        (3, "quarter", "quarterly", "q qs qe quarter quarterly"),
        (1, "month", "monthly", "m me mo month monthly"),
    ),
}
_SPELLED_STEPS = {
    word: (unit, size)
    for unit, steps in _NAMED_STEPS.items()
    for size, *_, spellings in steps
    for word in spellings.split()
}


@dataclass(frozen=True)
class Frequency(Record, tag="frequency"):
    """The length of one time step.

    Args:
        unit: "microsecond", "day", "workday", "month"; "open" for microseconds within opening
            hours; or "number" for a series with no dates.
        count: The units in one step.
        workdays: For "workday", a mask of the working days from Monday, such as "1111100".
        hours: For "open", each opening and closing of the week, in microseconds from Monday.
    """

    unit: str = "number"
    count: float = 1
    workdays: str = MONDAY_TO_FRIDAY
    hours: Hours = ()

    @property
    def around_the_clock(self) -> "Frequency":
        """The same step with no opening hours."""
        return Frequency("microsecond", self.count) if self.hours else self

    @property
    def open_steps(self) -> int:
        """The steps in a week of opening hours."""
        return int(sum(closes - opens for opens, closes in self.hours) // self.count)

    @property
    def dated(self) -> bool:
        return self.unit != "number"

    @property
    def on_calendar(self) -> bool:
        """Whether steps follow the local calendar, and so differ in length."""
        return self.unit in ("day", "workday", "month")

    @property
    def span(self) -> float:
        """Nominal length of a step: in microseconds or, with no dates, in the time's numbers."""
        return self.count * {"day": DAY, "workday": DAY, "month": MONTH}.get(self.unit, 1)

    @property
    def seconds(self) -> float | None:
        """Seconds from one step to the next: on average, if closed hours lie between some."""
        if self.hours:
            return WEEK / SECOND / self.open_steps
        return self.span / SECOND if self.dated else None

    @property
    def label(self) -> str:
        if not self.dated:
            return "row order" if self.count == 1 else f"steps of {self.count:g}"
        if self.hours:
            return f"{self.around_the_clock.label} in opening hours"
        for size, name, label, _ in _NAMED_STEPS[self.unit]:
            if self.count == size:
                return label
            if self.count % size == 0 and name != "quarter" and self.count < 1000 * size:
                return f"every {int(self.count // size)} {name}s"
        return f"every {self.span / SECOND:.6g} seconds"

    @property
    def step_name(self) -> str:
        """Such as "day", or "step" where one step is no single unit of time."""
        steps = _NAMED_STEPS.get(self.unit, ())
        return next((name for size, name, *_ in steps if size == self.count), "step")

    def duration(self, steps: int) -> str:
        """So many steps in the data's units: "30 days", or "24 hours" for 96 quarters of one."""
        if self.step_name == "step":
            for size, name, *_ in _NAMED_STEPS.get(self.unit, ()):
                if steps * self.count % size == 0 and name != "quarter":
                    return counted(int(steps * self.count // size), name)
        return counted(steps, self.step_name)

    def steps_in(self, length: "Length") -> int:
        """To the nearest step. Months count as long as they can be, and days off not at all."""
        if not isinstance(length, Frequency):
            return length
        if not self.dated:
            raise LagwiseError(f"{length.duration(1)} is no number of rows: see data.time.")
        span, step = length.span, self.span
        if length.on_calendar and length.unit != self.unit:
            if length.unit == "month":
                firsts = np.arange(_LEAP_CYCLE + length.count).astype("M8[M]").astype("M8[D]")
                span = DAY * (firsts[-_LEAP_CYCLE:] - firsts[:_LEAP_CYCLE]).max().astype(int)
            if self.hours:
                step = WEEK / self.open_steps
            elif self.unit == "workday":
                step *= DAYS_A_WEEK / self.workdays.count("1")
        if not (steps := round(span / step)):
            raise LagwiseError(f"The series is {self.label}: {length.duration(1)} is under a step.")
        return steps

    @property
    def seasons(self) -> tuple[int, ...]:
        """Natural season lengths in whole steps, ascending."""
        cycles: tuple[int, ...] = ()
        match self.unit:
            case "microsecond" if self.count < MINUTE:
                cycles = (MINUTE, HOUR)
            case "microsecond":
                cycles = (HOUR, DAY) if self.count < 5 * MINUTE else (DAY, WEEK)
            case "open":
                cycles = (*self._open_day, int(self.open_steps * self.count))
            case "day":
                cycles = (DAYS_A_WEEK if self.count % DAYS_A_WEEK else 364,)
            case "workday":
                cycles = (self.workdays.count("1"),)
            case "month":
                cycles = (MONTHS_A_YEAR,)
        lengths = (int(cycle // self.count) for cycle in cycles if cycle % self.count == 0)
        return tuple(length for length in lengths if 1 < length <= _LONGEST_SEASON)

    @property
    def _open_day(self) -> tuple[int, ...]:
        """How long each day is open, if all open days are alike."""
        by_day = [
            sum(
                max(min(closes, start + DAY) - max(opens, start), 0) for opens, closes in self.hours
            )
            for start in range(self.hours[0][0] % int(self.count), WEEK, DAY)
        ]
        lengths = [length for length in by_day if length]
        return (lengths[0],) if len(set(lengths)) == 1 < len(lengths) else ()

    @property
    def default_horizon(self) -> int:
        """The shortest season of 4 to 96 steps, or a fixed default. Weekly data get 13 steps."""
        if self.step_name == "week":
            return 13
        if self.unit == "month" and not self.seasons:
            return 5
        handy = (length for length in self.seasons if 4 <= length <= 96)
        return next(handy, HOURS_A_DAY if self.unit in ("microsecond", "open") else 10)


# A number of steps, or a duration.
Length = int | Frequency


def as_duration(given: object) -> Frequency | None:
    """That of a text such as "6 months", and else None."""
    with suppress(LagwiseError):
        if (duration := parse_frequency(given)).dated:
            return duration
    return None


def require_length(option: str, given: Any, least: int = 1) -> Length:
    if isinstance(given, str | Frequency):
        if duration := as_duration(given):
            return duration
        raise LagwiseError(
            f'{option} must be a whole number, or a duration such as "6 months"; got {given!r}.'
        )
    require_integer(option, given, least)
    return int(given)


def parse_frequency(text: object) -> Frequency:
    """Read "15min", "1h", "D", "W", "MS", "QE", "2 weeks"; with no dates, a bare number."""
    if isinstance(text, Frequency):
        return text
    match = re.fullmatch(r"(?:every)?(?=.)(\d+\.?\d*)?([A-Za-z]*)", str(text).replace(" ", ""))
    if match and (count := float(match[1] or 1)) > 0:
        word = match[2]
        if not word:
            return Frequency("number", int(count) if count.is_integer() else count)
        if word == "m":
            raise LagwiseError(
                f"data.frequency={text} could mean minutes or months: write min or MS."
            )
        word = "month" if word == "MS" else word.lower()
        if found := _SPELLED_STEPS.get(word) or _SPELLED_STEPS.get(word.removesuffix("s")):
            unit, count = found[0], round(count * found[1], 6)
            if unit == "microsecond" and count % DAY == 0:
                unit, count = "day", count / DAY
            if count.is_integer() and 0 < Frequency(unit, count).span <= 12_000 * MONTH:
                return Frequency(unit, int(count))
    raise LagwiseError(
        f"data.frequency must be a step such as 15min, 1h, D, B, W, MS, QS or YS; got {text!r}."
    )
