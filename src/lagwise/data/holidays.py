"""A country's public holidays, from the `holidays` package."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from statistics import mode

import numpy as np

from lagwise.data.panel import Panel
from lagwise.errors import LagwiseError
from lagwise.names import listing
from lagwise.notices import Notice

EPOCH = date(1970, 1, 1)
# A country's bare code is warned of if it lacks a holiday that this share of its regions keep.
MOST_REGIONS = 0.75


def require_country(code: object) -> str:
    """A code such as "PL", or "DE-BY" for a region, in the spelling that the package knows."""
    from holidays import list_supported_countries

    country, _, region = str(code).strip().partition("-")
    regions = list_supported_countries().get(country.upper())
    if regions is None:
        raise LagwiseError(
            f"data.country is a code such as PL or US, or DE-BY for a region; got {code!r}."
        )
    spelled = {own.upper(): own for own in regions}
    if region and region.upper() not in spelled:
        known = f"Its regions are {', '.join(regions)}." if regions else "It has no regions."
        raise LagwiseError(f"data.country: {country.upper()} has no region {region!r}. {known}")
    return country.upper() + (f"-{spelled[region.upper()]}" if region else "")


def holidays_in(country: str, years: Iterable[int]) -> list[tuple[int, str]]:
    """Each holiday's day, counted from 1970, and its name."""
    return [holiday for year in years if 1 <= year <= 9998 for holiday in _of_year(country, year)]


def years_covered(panel: Panel) -> range:
    ends = np.column_stack([0 * panel.lengths, panel.lengths - 1])
    return years_of(*panel.days(panel.ends, ends))


def years_of(first: np.ndarray, stop: np.ndarray) -> range:
    """The years that stretches of days reach into, each from `first` to just before `stop`."""
    return range(year_of(first.min()), year_of(stop.max() - 1) + 1)


def year_of(day: int) -> int:
    return int(np.datetime64(int(day), "D").astype("datetime64[Y]").astype(int)) + 1970


def days_by_name(country: str, years: Iterable[int]) -> dict[str, set[int]]:
    days = defaultdict(set)
    for day, name in holidays_in(country, years):
        days[name].add(day)
    return dict(days)


def names_on_days(days: set[int], name: str, calendar: dict[str, set[int]]) -> tuple[str, ...]:
    """What a calendar calls the holiday that fell on these days: nothing if half of them differ.

    It may have several names, each for some of the years. Its saved `name` only settles a tie.
    """

    def agreement(others: set[int]) -> float:
        return len(days & others) / len(days | others)

    names, covered = list[str](), set[int]()
    for other in sorted(calendar, key=lambda n: (-agreement(calendar[n]), n != name)):
        if not calendar[other].isdisjoint(days) and agreement(
            covered | calendar[other]
        ) > agreement(covered):
            names.append(other)
            covered |= calendar[other]
    return tuple(names) if names and agreement(covered) > 0.5 else ()


def missing_years(country: str, years: Iterable[int]) -> list[Notice]:
    """A warning if the package has nothing for some of these years."""
    missing = [year for year in years if not holidays_in(country, [year])]
    if not missing:
        return []
    runs = np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)
    spans = " or ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return [
        Notice(
            "holidays",
            f"The holidays package has no holidays of {country} for {spans}, so all those days "
            "count as ordinary. To use their holidays, mark them in a known column.",
        )
    ]


def missing_regional(country: str, year: int) -> list[Notice]:
    """A warning if a country's bare code lacks holidays that most of its regions keep."""
    from holidays import list_supported_countries

    regions = list_supported_countries().get(country, [])
    national = {day for day, _ in holidays_in(country, [year])}
    regional = [dict(holidays_in(f"{country}-{region}", [year])) for region in regions]
    counts = Counter(day for own in regional for day in own.keys() - national)
    common = sorted(day for day, count in counts.items() if count >= MOST_REGIONS * len(regions))
    if not common:
        return []
    names = [mode(own[day] for own in regional if day in own) for day in common]
    return [
        Notice(
            "holidays",
            f"The holidays of {country} lack {listing(names)}, which most of its regions keep. "
            f"Name a region, as in data.country={country}-{regions[0]}.",
        )
    ]


@lru_cache(maxsize=1024)
def _of_year(code: str, year: int) -> list[tuple[int, str]]:
    from holidays import country_holidays

    country, _, region = code.partition("-")
    # In one language, or the names would follow the machine's locale.
    calendar = country_holidays(country, region or None, years=year, language="en_US")
    # A day off in lieu goes by the name of its holiday.
    return [
        ((day - EPOCH).days, re.sub(r" \(.*\)$", "", name))
        for day in sorted(calendar)
        for name in calendar.get_list(day)
    ]
