"""Kinds of day that fall differently from month to month: paydays, working days and feasts."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from lagwise.data.holidays import holidays_in, years_of

LUNAR_MONTH = 29.530589
# In days from 1970: a new moon in China's time zone, and the start of a Ramadan.
NEW_MOON, RAMADAN = 10_962.93, 10_934.5


class _Dates:
    """Every day of some years. Each method gives a mask of them, or a number for each."""

    def __init__(self, years: range, country: str | None) -> None:
        first, stop = (np.datetime64(year - 1970, "Y") for year in (years.start, years.stop))
        self.dates = np.arange(first, stop, dtype="datetime64[D]")
        self.numbers, self.months = self.dates.astype(int), self.dates.astype("datetime64[M]")
        self.years, self.country = years, country
        self.day = (self.dates - self.months).astype(int) + 1
        self.days_left = (self.months + 1 - self.dates).astype(int) - 1

    @cached_property
    def calendar(self) -> np.busdaycalendar:
        free = [day for day, _ in holidays_in(self.country, self.years)] if self.country else []
        return np.busdaycalendar(holidays=np.array(free, dtype="datetime64[D]"))

    def working_day_by(self, days: np.ndarray, roll: Any = "backward") -> np.ndarray:
        """The working day to which each month's one of `days` moves."""
        moved = np.busday_offset(self.dates[days], 0, roll, busdaycal=self.calendar)
        return np.isin(self.dates, moved)

    def around(self, feasts: np.ndarray, first: int, last: int) -> np.ndarray:
        """From `first` to `last` days after each feast."""
        return np.isin(self.numbers, feasts.astype(int)[:, None] + np.arange(first, last + 1))

    def easter(self, method: int = 3) -> np.ndarray:
        """dateutil's method 3 is the Western one, and 2 the Orthodox."""
        from dateutil.easter import easter

        years = (year for year in self.years if 1 <= year <= 9999)
        return np.array([easter(year, method) for year in years], dtype="datetime64[D]")

    def new_moon_from(self, month: int, day: int) -> np.ndarray:
        """The first of each year. The mean lunar month gives it to within a day."""
        earliest = self.numbers[(self.months.astype(int) % 12 == month - 1) & (self.day == day)]
        return np.floor(earliest + (NEW_MOON - earliest) % LUNAR_MONTH)

    def ramadan(self) -> np.ndarray:
        """Its first days, to within a day or two."""
        first, last = (self.numbers[[0, -1]] - RAMADAN) // (12 * LUNAR_MONTH)
        return np.floor(RAMADAN + 12 * LUNAR_MONTH * np.arange(first, last + 1))


Kinds = dict[str, Callable[[_Dates], np.ndarray]]

# A model file names the kinds that it reads, so a name must keep its meaning.
WITHIN_A_MONTH: Kinds = {
    **{f"day {n} of the month": lambda d, n=n: d.day == n for n in range(1, 32)},
    "last day of the month": lambda d: d.days_left == 0,
    "first three days of the month": lambda d: d.day <= 3,
    "last three days of the month": lambda d: d.days_left < 3,
    "first week of the month": lambda d: d.day <= 7,
    "last week of the month": lambda d: d.days_left < 7,
    "first working day of the month": lambda d: d.working_day_by(d.day == 1, "forward"),
    "last working day of the month": lambda d: d.working_day_by(d.days_left == 0),
    "last working day by the 15th": lambda d: d.working_day_by(d.day == 15),
    "last working day by the 25th": lambda d: d.working_day_by(d.day == 25),
}
OF_WHOLE_MONTHS: Kinds = {
    "number of days": lambda d: d.day > 0,
    "working days": lambda d: np.is_busday(d.dates, busdaycal=d.calendar),
    **{
        f"{name}s": lambda d, name=name: np.is_busday(d.dates, name[:3])
        for name in ("Monday", "Friday", "Saturday", "Sunday")
    },
}
FEASTS: Kinds = {
    "week before Easter": lambda d: d.around(d.easter(), -7, -1),
    "Easter weekend": lambda d: d.around(d.easter(), -2, 1),
    "Orthodox Easter weekend": lambda d: d.around(d.easter(2), -2, 1),
    "two weeks before Chinese New Year": lambda d: d.around(d.new_moon_from(1, 21), -14, -1),
    "week of Chinese New Year": lambda d: d.around(d.new_moon_from(1, 21), 0, 6),
    "Ramadan": lambda d: d.around(d.ramadan(), 0, 29),
    "Eid al-Fitr": lambda d: d.around(d.ramadan(), 30, 32),
    "two weeks to Diwali": lambda d: d.around(d.new_moon_from(10, 17), -13, 0),
}
KINDS = WITHIN_A_MONTH | OF_WHOLE_MONTHS | FEASTS


def count_days(kind: str, first: np.ndarray, stop: np.ndarray, country: str | None) -> np.ndarray:
    """How many of a kind lie in each stretch of days, from `first` to just before `stop`."""
    if not first.size:
        return np.zeros(first.shape)
    years = years_of(first, stop)
    # A day can move into these years from the next or the last.
    start, before = _running_count(kind, range(years.start - 1, years.stop + 1), country)
    return (before[stop - start] - before[first - start]).astype(float)


@lru_cache(maxsize=256)
def _running_count(kind: str, years: range, country: str | None) -> tuple[int, np.ndarray]:
    dates = _dates(years, country)
    return int(dates.numbers[0]), np.append(0, KINDS[kind](dates).cumsum()).astype(np.int32)


_dates = lru_cache(maxsize=4)(_Dates)
