"""Dates written as plain numbers: in one column, as 20240131 and Unix time are, or in several."""

import math
import re
from collections.abc import Mapping
from datetime import timedelta
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.clock import to_stamps
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, DAYS_A_WEEK, HOURS_A_DAY, MILLISECOND, MINUTE, SECOND
from lagwise.core.names import fold, listing, quoted
from lagwise.io.cells import all_match, as_cells, as_floats, glance, map_distinct, sample
from lagwise.io.dates import (
    CLOCK,
    EPOCH_YEAR,
    MONTHS,
    dates_in,
    distinct_gaps,
    holds_dates,
    read_clock,
)
from lagwise.io.reading import Facts, Named, ReadOptions

YEAR_WORDS = {"year", "yr", "yyyy", "jahr", "annee", "ano", "anno", "rok", "год", "年", "年份"}
_STAMP_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "дата", "日期"}
_DATE_WORDS = {*_STAMP_WORDS, "data", "month", "day", "week", "yyyymmdd", "yyyymm", "dt", "ts"}
_TIME_WORDS = {"time", "ds", "epoch", "unix", "unixtime", "period", "zeit", "czas", "время", "时间"}
_QUALIFIERS = {
    "", "utc", "gmt", "local", "start", "end", "ending", "fiscal", "calendar", "stamp", "event",
    "s", "sec", "seconds", "ms", "us", "ns", "min", "h", "hours", "days", "step", "idx", "index",
}  # fmt: skip
COUNTER_NAMES = ("ds", "t", "step", "index", "timestep", "timeidx", "unnamed:0", "column1")
YEAR = r"(?:1[6-9]|2[01])\d\d"
YEAR_CELL = rf"{YEAR}(?:\.0+(?:e0)?)?"
# A year as a column's name: 1995, or X1995, Y1995 and 1995 [YR1995] as some programs write it.
YEAR_LABEL = rf"[XY]?({YEAR})(?: \[YR\d+\])?"
ORDERED = 0.9  # the share of its moves that go one way, if a column is in order of time
_EPOCH_SERIAL = 25_569  # 1 January 1970
_EPOCH_SERIAL_1904 = 24_107  # the same day, where serials count from 1904
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

_PART_NAMES = {
    "year": {*YEAR_WORDS, "isoyear", "epiyear", "mmwryear"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "mo", "mon", "monat", "mois", "mes", "mese", "miesiac", "месяц", "月"},
    "week": {
        "week", "wk", "weekno", "weeknumber", "weekofyear", "isoweek", "epiweek", "mmwrweek",
        "kw", "woche", "semaine", "semana", "settimana", "tydzien", "неделя", "周",
    },
    "day": {"day", "dy", "tag", "jour", "dia", "giorno", "dzien", "день", "日"},
    "day of year": {"doy", "dayofyear", "yday", "jday", "julianday"},
    "hour": {"hour", "hr", "hourending", "stunde", "heure", "hora", "ora", "godzina", "час"},
    "minute": {"minute"},
}  # fmt: skip
# "mm" is also rain and "dd" the wind's direction, so these count only beside the larger part.
_SHORT_NAMES = {"month": "mm", "day": "dd", "hour": "hh", "minute": "mm"}
_NEXT_PART = {
    **dict(pairwise(("year", "month", "day", "hour", "minute", "second"))),
    "day of year": "hour",
}
_JUDGED_ROWS = 20_000  # in which a calendar is looked for
_CLOCK = rf"(?:{CLOCK})|\d\d\.\d\d\.\d\d"
TIME_OF_DAY = "time of day"


def words_of(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return {fold(word) for word in re.split(r"[\W_]+", spaced)} - _QUALIFIERS


def names_time(name: str) -> bool:
    """True of "Order date" and "time (s)", but not of "response time" or "sales to date"."""
    words = words_of(name)
    if words & _STAMP_WORDS:
        return not words & {"to", "per"}
    return bool(words) and words <= YEAR_WORDS | _DATE_WORDS | _TIME_WORDS


def dates_from_numbers(
    name: str, column: pd.Series, options: ReadOptions, facts: Facts
) -> pd.DatetimeIndex | None:
    """None if the numbers of this time column are not dates."""
    numbers, spelling = as_floats(column), options.date_format
    finite = np.isfinite(numbers)
    numbers, present = np.where(finite, numbers, np.nan), numbers[finite]  # NaN is cast to NaT
    if spelling == "number" or not len(present) or column.dtype.kind == "b":
        return None
    if abs(present).max() > (3e6 if spelling == "excel" else 9e18):
        return None  # as a date it would overflow
    per_second = next(scale for scale in (1, 1e3, 1e6, 1e9) if present.max() <= 1e10 * scale)
    match spelling or _spelling(name, present, per_second):
        case "years":
            stamps, shown = _stamps(numbers - EPOCH_YEAR, "Y"), "years"
        case "excel":
            stamps, shown = _excel(numbers, facts.since_1904), "spreadsheet serial dates"
        case "unix":
            stamps, shown = _unix(column, numbers, per_second), "Unix time, in UTC"
            facts.in_utc = (name,)
        case str(pattern) if (spelled := _spelled(numbers, pattern)) is not None:
            stamps, shown = spelled, f"dates like {present[0]:.0f}"
        case _:
            return None
    facts.note(f"Read {quoted(name)} as {shown}.")
    return stamps


def _spelling(name: str, numbers: np.ndarray, per_second: float) -> str | None:
    """The format that a column's name and the size of its numbers suggest."""
    low, high, whole, words = numbers.min(), numbers.max(), not (numbers % 1).any(), words_of(name)
    earliest, latest = (1000, 2500) if words & (YEAR_WORDS | _DATE_WORDS) else (1700, 2100)
    counts_steps = re.search("^(?:ds|t)$|step|idx|index", fold(name))
    if whole and earliest <= low and high <= latest and not counts_steps:
        return "years"
    digits = len(str(int(high)))
    compact = digits in _COMPACT and 1800 <= low // 10 ** (digits - 4) <= 2100
    if compact and _spelled(numbers, _COMPACT[digits]) is not None:
        return _COMPACT[digits]
    if low >= 3e8 * per_second:
        return "unix"
    serials = low >= 10_000 and high <= 80_000
    return "excel" if serials and (words & _DATE_WORDS or _in_day_fractions(numbers)) else None


def one_way_share(moves: np.ndarray) -> float:
    """Of the moves other than 0, the share that go in the commoner direction."""
    return max((moves > 0).sum(), (moves < 0).sum()) / max(np.count_nonzero(moves), 1)


def _usual_gap(values: np.ndarray) -> Any:
    """NaN if the values are all the same."""
    return pd.Series(distinct_gaps(values)).median()


def _in_day_fractions(numbers: np.ndarray) -> bool:
    """Whether the step is a whole number of minutes in days, like 1/24, but no short decimal."""
    step = _usual_gap(numbers)
    off_minute = math.remainder(step * DAY / MINUTE, 1)
    return bool(step < 1 and abs(off_minute) < 0.02 and round(step * 1000, 3) % 1)


def _spelled(numbers: np.ndarray, date_format: str) -> pd.DatetimeIndex | None:
    codes, distinct = pd.factorize(numbers)
    texts = distinct.astype(np.int64).astype(str)
    stamps = pd.to_datetime(texts, format=date_format, errors="coerce")
    if stamps.hasnans or (distinct % 1).any():
        return None
    return stamps.as_unit("us")[codes].where(codes >= 0)


def _unix(column: pd.Series, numbers: np.ndarray, per_second: float) -> pd.DatetimeIndex:
    if column.dtype == np.int64 and per_second > SECOND:
        return _stamps(column.to_numpy(), "ns")  # a float would round nanoseconds
    return _stamps(numbers * (SECOND / per_second), "us")


def _excel(serials: np.ndarray, since_1904: bool) -> pd.DatetimeIndex:
    """Convert spreadsheet serials, rounding off the error that saving them introduces.

    Times are rounded to seconds, or to milliseconds if the steps are shorter than a second.
    """
    microseconds = (serials - (_EPOCH_SERIAL_1904 if since_1904 else _EPOCH_SERIAL)) * DAY
    fine = _usual_gap(np.nan_to_num(microseconds)) < 0.9 * SECOND
    size, unit = (MILLISECOND, "ms") if fine else (SECOND, "s")
    return _stamps(microseconds / size, unit)


def _stamps(since_1970: np.ndarray, unit: str) -> pd.DatetimeIndex:
    """Rounded to whole units."""
    stamps = since_1970.round().astype(f"datetime64[{unit}]")
    return pd.DatetimeIndex(stamps.astype("datetime64[us]"))


def part_named(name: str) -> str | None:
    """The part of a date that a column's name stands for."""
    return next((part for part, words in _PART_NAMES.items() if fold(name) in words), None)


def time_of_day(
    dates: pd.DatetimeIndex, columns: Mapping[str, pd.Series]
) -> tuple[str, pd.DatetimeIndex] | None:
    """The column that holds the time of day for bare dates, and the full stamps."""
    if not columns or dates.tz or not (days := dates.dropna()).is_normalized:
        return None
    for name, column in columns.items():
        # Require repeated dates or a time-like name, so that sunrise in daily data is ignored.
        likely = days.has_duplicates or fold(name) in ("time", "timeofday")
        if likely and (clocks := _since_midnight(name, column)) is not None:
            return name, dates.as_unit("us") + pd.TimedeltaIndex(clocks).as_unit("us")
    return None


def _since_midnight(name: str, column: pd.Series) -> ArrayLike | None:
    """A column of durations, of numbered hours or of times such as 14:30. None for any other."""
    if column.dtype.kind == "m":
        return column
    if column.dtype.kind in "iuf" and part_named(name) == "hour":
        hours = pd.Series(as_floats(column))
        if hours.min() >= 0 and hours.max() <= HOURS_A_DAY:
            # Hours from 1 to 24 label the end of each hour, so shift them to its start.
            return pd.to_timedelta(hours - (hours.max() == HOURS_A_DAY and hours.min() >= 1), "h")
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
        name = named["year"]
        found = {"year": name}
        for part in parts:
            place = names.index(name)
            short: dict[str | None, str] = {
                fold(beside).removesuffix(".2"): beside
                for beside in names[max(place - 1, 0) : place + 2]
                if beside not in found.values()
            }
            if not (name := named.get(part) or short.get(_SHORT_NAMES.get(part), "")):
                break
            found[part] = name
        return found

    by_month = follow("month", "day", "hour", "minute")
    if "day" in by_month:
        return by_month
    if "month" not in by_month and "day" in named:
        named.setdefault("day of year", named["day"])
    finest_first = (
        follow("day of year", "hour", "minute"),
        by_month,
        follow("quarter"),
        follow("week"),
    )
    return next((found for found in finest_first if len(found) > 1), {})


def dates_from_parts(
    columns: Mapping[str, pd.Series],
) -> tuple[tuple[str, ...], pd.DatetimeIndex] | None:
    """The columns of `part_columns` and their stamps, or None if they do not hold such parts."""
    names = part_columns(list(columns))
    parts = pd.DataFrame({part: _part_numbers(columns[name]) for part, name in names.items()})
    if part_named(names.get("day of year", "")) == "day" and not parts["day of year"].max() > 31:
        return None  # days of a month that is not given
    stamps = _stamps_of(parts) if names else None
    return None if stamps is None else (tuple(names.values()), stamps)


def dates_from_listed(
    columns: Mapping[str, pd.Series], options: ReadOptions, facts: Facts
) -> pd.DatetimeIndex:
    """The times that the user's columns spell, from the year or the date down."""
    (name, first), *rest = columns.items()
    start = epoch = pd.Timestamp(0).as_unit("us")
    parts: dict[str, Any] = {"year": np.full(len(first), EPOCH_YEAR)}
    if words_of(name) & YEAR_WORDS or not holds_dates(first):
        parts["year"] = _part_numbers(first)
    else:
        start = dates_in(name, first, options, facts)
        monthly = start.nunique() > 1 and start.day.max() == 1
        parts |= {"month": 1} if monthly else {"month": 1, "day": 1}
    for name, column in rest:
        last = [*parts][-1]
        if column.dtype.kind in "mO" and (clocks := _since_midnight(name, column)) is not None:
            start += pd.TimedeltaIndex(clocks)
            continue
        # Only its name shows that a part of the year is not the month.
        hints = {*map(part_named, (name, *words_of(name)))} if last == "year" else set()
        hinted = (part for part in ("quarter", "week", "day of year") if part in hints)
        part = next(hinted, _NEXT_PART.get(last, "surplus"))
        parts[part] = _part_numbers(column)
    table = pd.DataFrame(parts)
    months, hours = table.max().reindex(["month", "hour"])
    quarters = months == 4 and table["year"].nunique() > 2
    if "surplus" in parts or quarters or hours > 25 or (stamps := _stamps_of(table)) is None:
        raise LagwiseError(
            f"data.time: {listing(columns)} do not count like a year, a month, a day and a time of "
            "day, in this order. Another part of the year needs the name quarter, week or doy."
        )
    return start + (stamps - epoch)


def refuse_unnamed_calendar(
    columns: Mapping[str, pd.Series], named: Named, ticks: np.ndarray | None
) -> None:
    """Ask about columns that count like a calendar, and may be the time.

    `ticks` are the dates that were found instead, if any. They stand if the rows are ordered by
    them, or if a column only repeats their month.
    """
    if ticks is not None and one_way_share(np.diff(ticks)) >= ORDERED:
        return
    numbers = pd.DataFrame(
        {
            name: _part_numbers(column.iloc[:_JUDGED_ROWS])
            for name, column in columns.items()
            if not (named.has_target([name]) or named.is_label(name))
            and all_match(glance(column), r"\d{1,4}|\pL+")
        }
    )
    years, months, days = (
        numbers.columns[(numbers.isin(span) | numbers.isna()).all() & numbers.any()][:4]
        for span in (range(1600, 2200), range(1, 13), range(1, 367))
    )
    candidates: list[tuple[str, ...]] = [*product(years, months, days)]
    if ticks is None:
        candidates += product(years, days)
    else:
        month = to_stamps(ticks[:_JUDGED_ROWS], None).month
        if any((numbers[name] == month).mean() >= ORDERED for name in months):
            return
    for names in map(list, candidates):
        if len(set(names)) < len(names):
            continue
        counter = numbers[names].drop_duplicates().sort_values(names)[names[-1]]
        if ticks is None:
            likely = counter.min() == 1 or one_way_share(np.diff(numbers[names[-1]])) >= ORDERED
        else:
            likely = 28 <= counter.max() <= 31
        if likely and len(counter) >= 6 and (counter.diff() == 1).mean() >= 0.6:
            raise LagwiseError(
                f"Columns {listing(names)} count like a calendar. If they are the time, list them "
                f"and any hour or time of day, as data.time=[{','.join(names)}]. If not, set "
                "data.time to another column, or to false to take the rows in order."
            )


def _stamps_of(parts: pd.DataFrame) -> pd.DatetimeIndex | None:
    """Each row's time, or None if many rows have none."""
    # Whole numbers only, and none so large that pandas would overflow.
    usable = (parts >= 0) & (parts < 10_000) & ((parts % 1 == 0) | (parts.columns == "hour"))
    parts = parts[usable.all(axis=1)]
    found = _week_starts(parts["year"], parts["week"]) if "week" in parts else _assembled(parts)
    stamps = pd.DatetimeIndex(found.reindex(usable.index))
    return None if stamps.isna().mean() > 0.1 else stamps


def _assembled(parts: pd.DataFrame) -> pd.Series:
    """Each row's time, unless there is no such day."""
    fields = {"month": parts.get("quarter", 1) * 3 - 2, "day": 1, **parts}
    fields.pop("quarter", None)
    days = fields.pop("day of year", None)
    stamps = pd.to_datetime(fields, errors="coerce")
    if days is None:
        return stamps
    in_year = days.between(1, 365 + stamps.dt.is_leap_year)
    return stamps[in_year] + pd.to_timedelta(days - 1, "D")


def _week_starts(years: pd.Series, weeks: pd.Series) -> pd.Series:
    """The Mondays of ISO weeks, or the Sundays of the weeks that US health statistics count.

    In both, week 1 holds 4 January. The years that have a week 53 show which is meant.
    """

    def first_week(years: pd.Series, weekday: str) -> np.ndarray:
        fourth = (years.to_numpy() - EPOCH_YEAR).astype("datetime64[Y]") + np.timedelta64(3, "D")
        return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)

    readings, week = [], np.timedelta64(DAYS_A_WEEK, "D")
    for weekday in ("Mon", "Sun"):
        days = first_week(years, weekday) + (weeks.to_numpy() - 1) * week
        # In yearly rows, a week is a value and no part of the time, as in "the week of the peak".
        yearly = _usual_gap(days) > 4 * week
        if not yearly and weeks.all() and (days < first_week(years + 1, weekday)).all():
            readings.append(days)
    steadiest = min(readings, key=lambda days: (distinct_gaps(days) > week).sum(), default=None)
    return pd.Series(steadiest, weeks.index, "datetime64[us]")


def _part_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column.dt.year
    elif column.dtype.kind in "OU":
        texts = column.dropna().unique()
        spelled = {text: MONTHS.get(fold(str(text)), str(text).lstrip("QqWw")) for text in texts}
        column = pd.to_numeric(column.astype(object).map(spelled), errors="coerce")
    return as_floats(column)
