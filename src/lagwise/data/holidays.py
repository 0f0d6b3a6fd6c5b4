"""A country's public holidays, and the other kinds of day that fall differently each month."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import MAXYEAR, MINYEAR, date
from functools import cached_property, lru_cache
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAYS_A_WEEK, MONTHS_A_YEAR
from lagwise.core.names import listing, require_name
from lagwise.core.notices import Notice
from lagwise.data.grid import MONTH_END, months_of
from lagwise.data.panel import Origins, Panel

EPOCH = date(1970, 1, 1)
# A country's bare code has the holidays that this share of its regions keep.
MOST_REGIONS = 2 / 3
# Asking every region is slow, so a country is asked for other years only if it gains in this one.
PROBED_YEAR = 2024


def require_country(code: object) -> str:
    """A code such as "PL", or "DE-BY" for a region, in the spelling that the package knows."""
    from holidays import list_supported_countries

    country, _, region = str(code).partition("-")
    regions = list_supported_countries()
    country = require_name(country, regions, "data.country (such as PL, or DE-BY)", "code")
    if not region:
        return country
    return f"{country}-{require_name(region, regions[country], 'data.country', 'region')}"


def holidays_in(country: str, years: Iterable[int]) -> list[tuple[int, str]]:
    """Each holiday's day, counted from 1970, and its name."""
    return [holiday for year in _valid(years) for holiday in _of_year(country, year)]


def _valid(years: Iterable[int]) -> list[int]:
    # The package looks at the year after, too.
    return [year for year in years if MINYEAR <= year < MAXYEAR]


def days_covered(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """`Panel.days` of each series' first and last step."""
    return panel.days(panel.ends, np.outer(panel.lengths - 1, (0, 1)))


def years_covered(panel: Panel) -> range:
    return years_of(*days_covered(panel))


def years_of(first: np.ndarray, stop: np.ndarray) -> range:
    """The years that stretches of days reach into, each from `first` to just before `stop`."""
    return range(year_of(first.min()), year_of(stop.max() - 1) + 1)


def year_of(day: int) -> int:
    return int(months_of(np.array(day))) // MONTHS_A_YEAR + EPOCH.year


def days_by_name(country: str, years: Iterable[int]) -> dict[str, set[int]]:
    days: dict[str, set[int]] = {}
    for day, name in holidays_in(country, years):
        days.setdefault(name, set()).add(day)
    return days


def names_on_days(days: set[int], name: str, calendar: dict[str, set[int]]) -> tuple[str, ...]:
    """What a calendar calls the holiday that fell on these days: nothing if half of them differ.

    It may have several names, each for some of the years. Its saved `name` only settles a tie.
    """

    def agreement(others: set[int]) -> float:
        return len(days & others) / len(days | others)

    names, covered = list[str](), set[int]()
    for other in sorted(calendar, key=lambda n: (-agreement(calendar[n]), n != name)):
        if agreement(covered | calendar[other]) > agreement(covered):
            names.append(other)
            covered |= calendar[other]
    return tuple(names) if agreement(covered) > 0.5 else ()


def require_years(country: str, years: range) -> None:
    """Raise if the package does not cover them. Within its years, one may truly have none."""
    calendar = _package_calendar(country, [])
    first, last = calendar.start_year, calendar.end_year
    if years[0] < first or years[-1] > last:
        earlier = (
            f"Set data.ignore=[[{years[0]},{first - 1}]] to leave out the earlier years. Or fit"
        )
        raise LagwiseError(
            f"The holidays package knows {country} only from {first} to {last}. "
            f"{earlier if first <= years[-1] <= last else 'Fit'} with the holidays in a column of "
            "data.known, and with no data.country."
        )


def missing_years(country: str, years: Iterable[int]) -> list[Notice]:
    """A warning if the package has nothing for some of these years."""
    missing = [year for year in years if not holidays_in(country, [year])]
    text = (
        f"The holidays package has no holidays of {country} for {listing(missing)}, so all those "
        "days count as ordinary. To use their holidays, mark them in a known column."
    )
    return [Notice("holidays", text)] if missing else []


@lru_cache(maxsize=1024)
def _of_year(code: str, year: int) -> list[tuple[int, str]]:
    regional = _of_most_regions(code, PROBED_YEAR) and _of_most_regions(code, year)
    return _listed(code, year) + regional


@lru_cache(maxsize=1024)
def _of_most_regions(code: str, year: int) -> list[tuple[int, str]]:
    """Those that the package does not list for the whole country."""
    regions = [] if "-" in code else _package_calendar(code, []).subdivisions
    regional = defaultdict(list)
    for region in regions:
        for day, name in dict(_listed(f"{code}-{region}", year)).items():
            regional[day].append(name)
    return [
        (day, mode(regional[day]))
        for day in sorted(regional.keys() - dict(_listed(code, year)))
        if len(regional[day]) / len(regions) >= MOST_REGIONS
    ]


def _listed(code: str, year: int) -> list[tuple[int, str]]:
    calendar = _package_calendar(code, [year])
    # A day off in lieu goes by the name of its holiday.
    return [
        ((day - EPOCH).days, re.sub(r" \(.*\)$", "", name))
        for day in sorted(calendar)
        for name in calendar.get_list(day)
    ]


def _package_calendar(code: str, years: list[int]) -> Any:
    from holidays import country_holidays

    country, _, region = code.partition("-")
    # In one language, or the names would follow the machine's locale.
    return country_holidays(country, region or None, years=years, language="en_US")


LUNAR_MONTH = 29.530589
# A mean new moon in days from 1970, in China's time zone. It ended a Ramadan.
NEW_MOON = 10_962.93
# What the elliptic orbits of the Moon and the Earth add to it: the amplitude in days, the phase at
# that moon, and the phase's change in a month.
ANOMALIES = np.array([(-0.4072, 3.5180, 6.733776), (0.1724, 0.0446, 0.507984)])


class _Dates:
    """Every day of some years. Each method gives a mask of them, or a number for each."""

    def __init__(self, years: range, country: str | None) -> None:
        self.dates = np.arange(str(years.start), str(years.stop), dtype="datetime64[D]")
        self.numbers, self.years, self.country = self.dates.astype(int), years, country
        index = pd.DatetimeIndex(self.dates)
        self.month, self.day = index.month, index.day.to_numpy()
        self.days_left = index.days_in_month.to_numpy() - self.day

    @cached_property
    def calendar(self) -> Any:
        return _package_calendar(str(self.country), _valid(self.years))

    @cached_property
    def working(self) -> np.ndarray:
        """By the country's weekend of the time, its holidays, and the days that make up for any."""
        if not self.country:
            return np.is_busday(self.dates)
        # Beyond the years that Python has, a date is a plain number.
        days = self.dates.tolist()
        working = [isinstance(day, date) and self.calendar.is_working_day(day) for day in days]
        free = [day for day, _ in holidays_in(self.country, self.years)]
        return np.array(working) & ~np.isin(self.numbers, free)

    def make_up_days(self) -> np.ndarray:
        days = self.calendar.weekend_workdays if self.country else ()
        return np.isin(self.numbers, [(day - EPOCH).days for day in days])

    def working_day_by(self, days: np.ndarray, forward: bool = False) -> np.ndarray:
        """The working day to which each month's one of `days` moves."""
        working = pd.Series(self.numbers).where(self.working)
        return np.isin(self.numbers, (working.bfill() if forward else working.ffill())[days])

    def around(self, feasts: np.ndarray, first: int, last: int) -> np.ndarray:
        """From `first` to `last` days after the day of each feast."""
        days = np.floor(feasts.astype(float))
        return np.isin(self.numbers, days[:, None] + np.arange(first, last + 1))

    def easter(self, method: Any = EASTER_WESTERN) -> np.ndarray:
        return np.array([easter(year, method) for year in _valid(self.years)], "datetime64[D]")

    def new_moons(self, every: int = 1, counted_from: int = 0) -> np.ndarray:
        """Their times, to within an hour or so."""
        first, last = (self.numbers[[0, -1]] - NEW_MOON) // (every * LUNAR_MONTH)
        moons = every * np.arange(first, last + 3) + counted_from
        amplitudes, phases, changes = ANOMALIES.T
        return (
            NEW_MOON + LUNAR_MONTH * moons + np.sin(phases + moons[:, None] * changes) @ amplitudes
        )

    def new_moon_from(self, month: int, day: int) -> np.ndarray:
        """The first in each year from the evening of that day on."""
        moons, earliest = self.new_moons(), self.numbers[(self.month == month) & (self.day == day)]
        return moons[moons.searchsorted(earliest + 0.75)]

    def chinese_new_year(self) -> np.ndarray:
        return self.new_moon_from(1, 21)

    def diwali(self) -> np.ndarray:
        """The day of India's last dusk before the new moon."""
        return self.new_moon_from(10, 17) - 0.85

    def ramadan(self, months_later: int = 0) -> np.ndarray:
        """Its first day, which follows the first sight of the crescent."""
        return self.new_moons(MONTHS_A_YEAR, months_later - 1) + 1.2


Kinds = dict[str, Callable[[_Dates], np.ndarray]]

# A model file names the kinds that it reads, so a name must keep its meaning.
WITHIN_A_MONTH: Kinds = {
    **{f"day {n} of the month": lambda d, n=n: d.day == n for n in range(1, MONTH_END + 1)},
    "last day of the month": lambda d: d.days_left == 0,
    "first three days of the month": lambda d: d.day <= 3,
    "last three days of the month": lambda d: d.days_left < 3,
    "first week of the month": lambda d: d.day <= DAYS_A_WEEK,
    "last week of the month": lambda d: d.days_left < DAYS_A_WEEK,
    "first working day of the month": lambda d: d.working_day_by(d.day == 1, forward=True),
    "last working day of the month": lambda d: d.working_day_by(d.days_left == 0),
    "last working day by the 15th": lambda d: d.working_day_by(d.day == 15),
    "last working day by the 25th": lambda d: d.working_day_by(d.day == 25),
    "make-up working day": _Dates.make_up_days,
}
OF_WHOLE_MONTHS: Kinds = {
    "number of days": lambda d: d.day > 0,
    "working days": lambda d: d.working,
    **{
        f"{name}s": lambda d, name=name: np.is_busday(d.dates, name[:3])
        for name in ("Monday", "Friday", "Saturday", "Sunday")
    },
}
FEASTS: Kinds = {
    "week before Easter": lambda d: d.around(d.easter(), -DAYS_A_WEEK, -1),
    "Easter weekend": lambda d: d.around(d.easter(), -2, 1),
    "Orthodox Easter weekend": lambda d: d.around(d.easter(EASTER_ORTHODOX), -2, 1),
    "two weeks before Chinese New Year": lambda d: d.around(d.chinese_new_year(), -14, -1),
    "week of Chinese New Year": lambda d: d.around(d.chinese_new_year(), 0, 6),
    "Ramadan": lambda d: d.around(d.ramadan(), 0, 29),
    "Eid al-Fitr": lambda d: d.around(d.ramadan(months_later=1), 0, 2),
    "two weeks to Diwali": lambda d: d.around(d.diwali(), -13, 0),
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


WEEKS_A_YEAR = 52
# From one year to another, a holiday moves by up to so many weeks, as Easter does.
MAX_MOVE = 5


def weeks_moved(
    panel: Panel, origins: Origins, positions: np.ndarray, years: np.ndarray
) -> np.ndarray:
    """How many weeks from each position lay the holidays that it has `years` * 52 weeks later."""
    if not positions.size:
        return positions
    # The first of the seven days around each.
    days = (np.add(*panel.days(origins, positions)) - DAYS_A_WEEK) // 2
    span = range(year_of(days.min()) - 1, year_of(days.max()) + years.max() + 2)
    first, moves = _moves(panel.schema.country, span, years.max())
    return moves[years, days - first]


@lru_cache
def _moves(country: str, years: range, most: int) -> tuple[int, np.ndarray]:
    """The first day of some years; and for each distance in years and each day, the best move."""

    def later(by_day: np.ndarray, weeks: int) -> np.ndarray:
        return np.roll(by_day, -DAYS_A_WEEK * weeks, axis=-1)

    days, holidays = _dates(years, country).numbers, days_by_name(country, years).values()
    weeks = days[:, None] + np.arange(DAYS_A_WEEK)
    marks = np.array([np.isin(weeks, [*dates]).any(axis=1) for dates in [*holidays, ()]])
    wanted = np.array([later(marks, WEEKS_A_YEAR * distance) for distance in range(most + 1)])
    moves = sorted(range(-MAX_MOVE, MAX_MOVE + 1), key=abs)
    unlike = np.array([(later(marks, move) != wanted).sum(axis=1) for move in moves])
    # The weeks on either side count too, as a holiday's run-up and aftermath move with it.
    return days[0], np.take(moves, (3 * unlike + later(unlike, 1) + later(unlike, -1)).argmin(0))
