"""A time that is spread over several columns."""

import re
from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.names import fold
from lagwise.io.cells import all_match, as_cells, as_floats, map_distinct, sample
from lagwise.io.date_numbers import YEAR_WORDS, distinct_gaps
from lagwise.io.date_spellings import CLOCK, MONTHS, read_clock

_PART_NAMES = {
    "year": {*YEAR_WORDS, "isoyear", "epiyear", "mmwryear"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "mo", "mon", "monat", "mois", "mes", "mese", "miesiac", "месяц", "月"},
    "week": {
        *("week", "wk", "weekno", "weeknumber", "weekofyear", "isoweek", "epiweek", "mmwrweek"),
        *("kw", "woche", "semaine", "semana", "settimana", "tydzien", "неделя", "周"),
    },
    "day": {"day", "dy", "tag", "jour", "dia", "giorno", "dzien", "день", "日"},
    "day of year": {"doy", "dayofyear", "yday", "jday", "julianday"},
    "hour": {"hour", "hr", "hourending", "stunde", "heure", "hora", "ora", "godzina", "час"},
    "minute": {"minute"},
}
# "mm" is also rain and "dd" the wind's direction, so these count only beside the larger part.
_SHORT_NAMES = {"month": "mm", "day": "dd", "hour": "hh", "minute": "mm"}
_CLOCK = rf"(?:{CLOCK})|\d\d\.\d\d\.\d\d"
TIME_OF_DAY = "time of day"


def part_named(name: str) -> str | None:
    """The part of a date that a column's name stands for."""
    return next((part for part, words in _PART_NAMES.items() if fold(name) in words), None)


def time_of_day(
    dates: pd.DatetimeIndex, columns: Mapping[str, pd.Series]
) -> tuple[str, pd.DatetimeIndex] | None:
    """The column that holds the time of day for bare dates, and the full stamps."""
    if not columns or dates.tz is not None or not dates.dropna().is_normalized:
        return None
    # Require repeated dates or a time-like name, so that sunrise times in daily data are ignored.
    repeats = dates.dropna().has_duplicates
    for name, column in columns.items():
        likely = repeats or fold(name) in ("time", "timeofday")
        if likely and (clocks := _since_midnight(name, column)) is not None:
            return name, dates.as_unit("us") + pd.TimedeltaIndex(clocks).as_unit("us")
    return None


def _since_midnight(name: str, column: pd.Series) -> ArrayLike | None:
    """A column of durations, of numbered hours or of times such as 14:30. None for any other."""
    if column.dtype.kind == "m":
        return column
    if column.dtype.kind in "iuf" and part_named(name) == "hour":
        hours = pd.Series(as_floats(column))
        if hours.min() >= 0 and hours.max() <= 24:
            # Hours from 1 to 24 label the end of each hour, so shift them to its start.
            return pd.to_timedelta(hours - (hours.max() == 24 and hours.min() >= 1), unit="h")
    if column.dtype.kind == "O" and all_match(sample(cells := as_cells(column)), _CLOCK):
        return np.array(map_distinct(cells, _clock_if_any, "duration[us]"))
    return None


def _clock_if_any(text: str) -> timedelta | None:
    return read_clock(text) if re.fullmatch(f"(?ai){_CLOCK}", text) else None


def part_columns(names: list[str]) -> dict[str, str]:
    """The columns that together spell a time, by their parts from the year down; or none."""
    named = {part: name for name in names if (part := part_named(name))}
    if "year" not in named:
        return {}

    def follow(*parts: str) -> dict[str, str]:
        """The year's column, and those of these parts up to the first that is absent."""
        found = {"year": named["year"]}
        for part in parts:
            place = names.index([*found.values()][-1])
            beside = [n for n in names[max(place - 1, 0) : place + 2] if n not in found.values()]
            short = [n for n in beside if fold(n).removesuffix(".2") == _SHORT_NAMES.get(part)]
            if part not in named and not short:
                break
            found[part] = named.get(part) or short[-1]
        return found

    by_month = follow("month", "day", "hour", "minute")
    if len(by_month) == 1 and "day" in named:
        named.setdefault("day of year", named["day"])
    by_day = follow("day of year", "hour", "minute")
    if len(by_day) > 1 and "day" not in by_month:
        return by_day
    coarser = (by_month, follow("quarter"), follow("week"))
    return next((found for found in coarser if len(found) > 1), {})


def dates_from_parts(
    columns: Mapping[str, pd.Series],
) -> tuple[tuple[str, ...], pd.DatetimeIndex] | None:
    """The columns of `part_columns` and their stamps, or None if they do not hold such parts."""
    names = part_columns(list(columns))
    if not names:
        return None
    parts = pd.DataFrame({part: _part_numbers(columns[name]) for part, name in names.items()})
    # Whole numbers only, and none so large that pandas would overflow.
    parts = parts.where(
        (parts >= 0) & (parts < 10_000) & ((parts % 1 == 0) | (parts.columns == "hour"))
    )
    if "week" in parts:
        weeks = _week_starts(parts["year"], parts["week"])
        return None if weeks is None else (tuple(names.values()), weeks)
    if "quarter" in parts:
        parts["month"] = parts.pop("quarter") * 3 - 2
    days = parts.pop("day of year") if "day of year" in parts else None
    if days is not None and part_named(names["day of year"]) == "day" and not days.max() > 31:
        return None  # days of a month that is not given
    whole = parts.notna().all(axis=1)
    stamps = pd.to_datetime(
        pd.DataFrame({"month": 1, "day": 1, **parts.fillna({"year": 2000}).fillna(1)}),
        errors="coerce",
    )
    if days is not None:
        whole &= (days >= 1) & (days <= 365 + stamps.dt.is_leap_year)
        stamps += pd.to_timedelta(days.fillna(1) - 1, unit="D")
    stamps = pd.DatetimeIndex(stamps.where(whole))
    return None if stamps.isna().mean() > 0.1 else (tuple(names.values()), stamps)


def _week_starts(years: pd.Series, weeks: pd.Series) -> pd.DatetimeIndex | None:
    """The Mondays of ISO weeks, or the Sundays of the weeks that US health statistics count.

    In both, week 1 holds 4 January. The years that have a week 53 show which is meant.
    """

    def week_start(years: pd.Series, weeks: ArrayLike, weekday: str) -> np.ndarray:
        fourth = (years.to_numpy() - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
        first = np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)
        return first + (np.asarray(weeks) - 1).astype("timedelta64[W]")

    given, readings = (years + weeks).notna(), []
    for weekday in ("Mon", "Sun"):
        days = week_start(years, weeks, weekday)
        gaps = distinct_gaps(days[given]).astype(int)
        # In yearly rows, a week is a value and no part of the time, as in "the week of the peak".
        weekly = len(gaps) == 0 or np.median(gaps) <= 28
        if weekly and ((weeks >= 1) & (days < week_start(years + 1, 1, weekday)))[given].all():
            readings.append((np.count_nonzero(gaps > 7), days))
    if not readings or given.mean() < 0.9:
        return None
    return pd.DatetimeIndex(min(readings, key=lambda reading: reading[0])[1]).as_unit("us")


def _part_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column.dt.year
    elif column.dtype.kind == "O":
        spelled = {
            text: MONTHS.get(fold(str(text)), str(text).lstrip("QqWw")) for text in column.unique()
        }
        column = pd.to_numeric(column.astype(object).map(spelled), errors="coerce")
    return as_floats(column)
