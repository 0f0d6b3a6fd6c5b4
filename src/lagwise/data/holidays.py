"""A country's public holidays, from the `holidays` package."""

import re
from datetime import date
from functools import lru_cache

from lagwise.errors import LagwiseError

EPOCH = date(1970, 1, 1)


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


def holidays_between(country: str, first_year: int, last_year: int) -> list[tuple[int, str]]:
    """Each holiday's day, counted from 1970, and its name."""
    years = range(max(first_year, 1), min(last_year, 9998) + 1)
    return [holiday for year in years for holiday in _of_year(country, year)]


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
