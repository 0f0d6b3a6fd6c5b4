"""The length of one step of a series."""

import re
from dataclasses import dataclass

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted
from lagwise.core.records import Record

# Time is counted in microseconds: int64 nanoseconds would cover only the years 1678 to 2261.
MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND  # the mean Gregorian month
FIRST_MONDAY = 4  # days after 1 January 1970
MONDAY_TO_FRIDAY = "1111100"

# A longer cycle is of no use as a season: no window of lags would reach across it.
_LONGEST_SEASON = 10_080
_UNIT_NAMES = {
    "microsecond": (
        (HOUR, "hour", "hourly"),
        (MINUTE, "minute", "every minute"),
        (SECOND, "second", "every second"),
        (MILLISECOND, "millisecond", "every millisecond"),
        (1, "microsecond", "every microsecond"),
    ),
    "day": ((7, "week", "weekly"), (1, "day", "daily")),
    "workday": ((1, "business day", "business daily"),),
    "month": ((12, "year", "yearly"), (3, "quarter", "quarterly"), (1, "month", "monthly")),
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
    hours: tuple[tuple[int, int], ...] = ()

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
        for size, name, single in _UNIT_NAMES[self.unit]:
            if self.count == size:
                return single
            if self.count % size == 0 and name != "quarter" and self.count < 1000 * size:
                return f"every {int(self.count // size)} {name}s"
        return f"every {self.span / SECOND:.6g} seconds"

    @property
    def step_name(self) -> str:
        """Such as "day", or "step" where one step is no single unit of time."""
        units = _UNIT_NAMES.get(self.unit, ())
        return next((name for size, name, _ in units if size == self.count), "step")

    def duration(self, steps: int) -> str:
        """So many steps in the data's units: "30 days", or "24 hours" for 96 quarters of one."""
        if self.step_name == "step" and self.count % 1 == 0:
            for size, name, _ in _UNIT_NAMES.get(self.unit, ()):
                if steps * self.count % size == 0 and name != "quarter":
                    return counted(int(steps * self.count // size), name)
        return counted(steps, self.step_name)

    @property
    def seasons(self) -> tuple[int, ...]:
        """Natural season lengths in whole steps, ascending."""
        cycles: tuple[int, ...] = ()
        if self.unit == "microsecond":
            cycles = (DAY, WEEK)
            if self.count < 5 * MINUTE:
                cycles = (HOUR, DAY) if self.count >= MINUTE else (MINUTE, HOUR)
        elif self.hours:
            cycles = (*self._open_day, int(self.open_steps * self.count))
        elif self.unit == "day":
            cycles = (364,) if self.count % 7 == 0 else (7,)
        elif self.unit == "workday":
            cycles = (self.workdays.count("1"),)
        elif self.unit == "month":
            cycles = (12,)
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
        if self.unit == "day" and self.count == 7:
            return 13
        if self.unit == "month" and not self.seasons:
            return 5
        handy = [length for length in self.seasons if 4 <= length <= 96]
        if handy:
            return handy[0]
        return 24 if self.unit in ("microsecond", "open") else 10


_SPELLINGS = {
    ("microsecond", 1): "us microsecond",
    ("microsecond", MILLISECOND): "ms millisecond",
    ("microsecond", SECOND): "s sec second",
    ("microsecond", MINUTE): "t min minute",
    ("microsecond", HOUR): "h hr hour hourly",
    ("day", 1): "d day daily",
    ("day", 7): "w week weekly",
    ("workday", 1): "b businessday businessdaily",
    ("month", 1): "m me mo month monthly",
    ("month", 3): "q qs qe quarter quarterly",
    ("month", 12): "y ys ye a as year yearly annual",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def parse_frequency(text: object) -> Frequency:
    """Read "15min", "1h", "D", "W", "MS", "QE", "2 weeks"; with no dates, a bare number."""
    if isinstance(text, Frequency):
        return text
    match = re.fullmatch(r"(?:every)?(\d+\.?\d*)?([A-Za-z]*)", str(text).replace(" ", ""))
    if match and any(match.groups()) and (count := float(match[1] or 1)) > 0:
        word = match[2]
        if not word:
            return Frequency("number", int(count) if count.is_integer() else count)
        if word == "m":
            raise LagwiseError(
                f"data.frequency={text} could mean minutes or months: write min or MS."
            )
        word = "month" if word == "MS" else word.lower()
        if found := _UNITS.get(word) or _UNITS.get(word.removesuffix("s")):
            unit, count = found[0], round(count * found[1], 6)
            if unit == "microsecond" and count % DAY == 0:
                unit, count = "day", count / DAY
            if count.is_integer() and 0 < Frequency(unit, count).span <= 12_000 * MONTH:
                return Frequency(unit, int(count))
    raise LagwiseError(
        f"data.frequency must be a step such as 15min, 1h, D, B, W, MS, QS or YS; got {text!r}."
    )
