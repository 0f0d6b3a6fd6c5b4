"""A time that is spread over several columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, is_missing, matches, sample
from lagwise.data.reading.date_numbers import YEAR_WORDS
from lagwise.data.reading.date_spellings import CLOCK, MONTHS, read_clock
from lagwise.data.time.clock import to_ticks
from lagwise.data.time.frequency import DAY, FIRST_MONDAY
from lagwise.names import fold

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
TIME_OF_DAY = "time of day"


def part_named(name: str) -> str | None:
    """The part of a date that a column's name stands for."""
    return next((part for part, words in _PART_NAMES.items() if fold(name) in words), None)


def time_of_day(
    dates: pd.DatetimeIndex, columns: Mapping[str, pd.Series]
) -> tuple[str, pd.DatetimeIndex] | None:
    """The column that holds the time of day for bare dates, and the full stamps."""
    if not columns or dates.tz is not None or (to_ticks(dates)[dates.notna()] % DAY).any():
        return None
    # Require repeated dates or a time-like name, so that sunrise times in daily data are ignored.
    repeats = dates.dropna().has_duplicates
    for name, column in columns.items():
        named = part_named(name) == "hour"
        if repeats or fold(name) in ("time", "timeofday"):
            clocks = _hours(column) if named and column.dtype.kind in "iuf" else _clocks(column)
            if clocks is not None:
                return name, dates.as_unit("us") + clocks.as_unit("us")
    return None


def _hours(column: pd.Series) -> pd.TimedeltaIndex | None:
    hours = column.to_numpy(dtype=np.float64, na_value=np.nan)
    present = hours[~np.isnan(hours)]
    if not len(present) or present.min() < 0 or present.max() > 24:
        return None
    # Hours from 1 to 24 label the end of each hour, so shift them to its start.
    return pd.to_timedelta(hours - (present.max() == 24 and present.min() >= 1), unit="h")


def _clocks(column: pd.Series) -> pd.TimedeltaIndex | None:
    if column.dtype.kind == "m":
        return pd.TimedeltaIndex(column)
    if column.dtype.kind != "O":
        return None
    cells = as_cells(column)
    pattern = rf"(?:{CLOCK})|\d\d\.\d\d\.\d\d"
    picked = sample(cells)
    if not len(picked) or not matches(picked, pattern).all():
        return None
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary
    usable = matches(texts, pattern) & ~is_missing(texts)
    clocks = [
        read_clock(t) if ok else None for t, ok in zip(texts.to_pylist(), usable, strict=True)
    ]
    return pd.TimedeltaIndex(np.array(clocks, dtype="timedelta64[us]")[encoded.indices.to_numpy()])


def part_columns(names: list[str]) -> dict[str, str]:
    """The columns that together spell a time, by their parts from the year down; or none."""
    named = {part: name for name in names if (part := part_named(name))}
    if "year" not in named:
        return {}

    def follow(*parts: str) -> dict[str, str]:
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
    parts = parts.where((parts >= 0) & (parts < 10_000))
    parts = parts.where((parts % 1 == 0) | (parts.columns == "hour"))
    if "week" in parts:
        weeks = _week_starts(parts["year"].to_numpy(), parts["week"].to_numpy())
        return None if weeks is None else (tuple(names.values()), weeks)
    if "quarter" in parts:
        parts["month"] = parts.pop("quarter") * 3 - 2
    days = parts.pop("day of year") if "day of year" in parts else None
    if days is not None and part_named(names["day of year"]) == "day" and not days.max() > 31:
        return None  # days of a month that is not given
    whole = parts.notna().all(axis=1)
    stamps = pd.to_datetime(
        pd.DataFrame({"month": 1, "day": 1, **parts.fillna(1)}), errors="coerce"
    )
    if days is not None:
        whole &= (days >= 1) & (days <= 365 + stamps.dt.is_leap_year)
        stamps += pd.to_timedelta(days.fillna(1) - 1, unit="D")
    stamps = pd.DatetimeIndex(stamps.where(whole))
    return None if stamps.isna().mean() > 0.1 else (tuple(names.values()), stamps)


def _week_starts(years: np.ndarray, weeks: np.ndarray) -> pd.DatetimeIndex | None:
    """The Mondays of ISO weeks, or the Sundays of the weeks that US health statistics count.

    In both, week 1 holds 4 January. The years that have a week 53 show which is meant.
    """
    given = ~np.isnan(years + weeks)
    years, weeks = years[given].astype(np.int64), weeks[given].astype(np.int64)

    def first_week(years: np.ndarray, weekday: int) -> np.ndarray:
        fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
        return fourth - (fourth - weekday) % 7

    readings = []
    for weekday in (FIRST_MONDAY, FIRST_MONDAY - 1):
        days = first_week(years, weekday) + 7 * (weeks - 1)
        gaps = np.diff(np.unique(days))
        # In yearly rows, a week is a value and no part of the time, as in "the week of the peak".
        weekly = len(gaps) == 0 or np.median(gaps) <= 28
        if weekly and ((weeks >= 1) & (days < first_week(years + 1, weekday))).all():
            readings.append((np.count_nonzero(gaps > 7), days))
    if not readings or given.mean() < 0.9:
        return None
    stamps = np.full(len(given), np.datetime64("NaT", "us"))
    stamps[given] = min(readings, key=lambda reading: reading[0])[1].astype("datetime64[D]")
    return pd.DatetimeIndex(stamps)


def _part_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column.dt.year
    elif column.dtype.kind == "O":
        spelled = {
            text: MONTHS.get(fold(str(text)), str(text).lstrip("QqWw")) for text in column.unique()
        }
        column = pd.to_numeric(column.astype(object).map(spelled), errors="coerce")
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
