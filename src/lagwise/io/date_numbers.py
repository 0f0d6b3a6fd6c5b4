"""Dates written as plain numbers: years, 20240131, Unix time and spreadsheet serials."""

import re

import numpy as np
import pandas as pd

from lagwise.core.names import fold
from lagwise.io.cells import as_floats

YEAR_WORDS = {"year", "yr", "yyyy", "jahr", "annee", "ano", "anno", "rok", "год", "年", "年份"}
_STAMP_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "дата", "日期"}
_DATE_WORDS = {*_STAMP_WORDS, "data", "month", "day", "week", "yyyymmdd", "yyyymm", "dt", "ts"}
_TIME_WORDS = {"time", "ds", "epoch", "unix", "unixtime", "period", "zeit", "czas", "время", "时间"}
_QUALIFIERS = {
    *("", "utc", "gmt", "local", "start", "end", "ending", "fiscal", "calendar", "stamp", "event"),
    *("s", "sec", "seconds", "ms", "us", "ns", "min", "h", "hours", "days", "step", "idx", "index"),
}
COUNTER_NAMES = ("ds", "t", "step", "index", "timestep", "timeidx", "unnamed:0", "column1")
YEAR = r"(?:1[6-9]|2[01])\d\d"
YEAR_CELL = rf"{YEAR}(?:\.0+(?:e0)?)?"
# A year as a column's name: 1995, or X1995, Y1995 and 1995 [YR1995] as some programs write it.
YEAR_LABEL = rf"[XY]?({YEAR})(?: \[YR\d+\])?"
ORDERED = 0.9  # the share of its moves that go one way, if a column is in order of time
UNIX_TIME = "Unix time, in UTC"
_SECOND = 10**6  # microseconds
_EXCEL_EPOCH = 25_569  # the serial of 1 January 1970
_DAYS_TO_1904 = 1_462
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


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
    name: str, column: pd.Series, date_format: str | None, since_1904: bool, chosen: bool = False
) -> tuple[pd.DatetimeIndex, str] | None:
    """The dates and a description of their format, or None if the numbers are not dates.

    Unless the column is already `chosen` as the time, its values must also be mostly monotonic or
    evenly spaced.
    """
    numbers = as_floats(column)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)  # NaN is cast to NaT
    present = numbers[~np.isnan(numbers)]
    if date_format == "number" or not len(present) or column.dtype.kind == "b":
        return None
    low, high = present.min(), present.max()
    if max(high, -low) > (3e6 if date_format == "excel" else 9e18):
        return None
    if not chosen and not _runs_like_time(present):
        return None
    whole, words = not (present % 1).any(), words_of(name)
    per_second = next(scale for scale in (1, 1e3, 1e6, 1e9) if high <= 1e10 * scale)
    if date_format == "excel":
        return _excel(numbers, since_1904)
    if date_format == "unix":
        return _unix(column, numbers, per_second)
    if whole and date_format is not None:
        return _spelled(numbers, date_format)
    earliest, latest = (1000, 2500) if words & (YEAR_WORDS | _DATE_WORDS) else (1700, 2100)
    counts_steps = re.search("^(?:ds|t)$|step|idx|index", fold(name))
    if whole and earliest <= low and high <= latest and not counts_steps:
        return _stamps(numbers - 1970, "Y"), "years"
    digits = len(str(int(high)))
    compact = whole and digits in _COMPACT and 1800 <= low // 10 ** (digits - 4) <= 2100
    if compact and (found := _spelled(numbers, _COMPACT[digits])):
        return found
    if low >= 3e8 * per_second:
        return _unix(column, numbers, per_second)
    if low >= 10_000 and high <= 80_000 and (words & _DATE_WORDS or _in_day_fractions(present)):
        return _excel(numbers, since_1904)
    return None


def distinct_gaps(values: np.ndarray) -> np.ndarray:
    """The distances between neighbours, once the values are sorted and repeats are dropped."""
    return np.diff(np.unique(values))


def one_way_share(moves: np.ndarray) -> float:
    """Of the moves other than 0, the share that go in the commoner direction."""
    return max((moves > 0).sum(), (moves < 0).sum()) / max(np.count_nonzero(moves), 1)


def _runs_like_time(numbers: np.ndarray) -> bool:
    if not np.ptp(numbers) or one_way_share(np.diff(numbers)) >= ORDERED:
        return True
    gaps = distinct_gaps(numbers)
    return np.isclose(gaps, np.median(gaps), rtol=1e-3).mean() >= 0.75


def _in_day_fractions(numbers: np.ndarray) -> bool:
    """Whether the step is a whole number of minutes in days, like 1/24, but no short decimal."""
    gaps = distinct_gaps(numbers)
    step = np.median(gaps) if len(gaps) else 1
    minutes = step * 1440
    return bool(step < 1 and abs(minutes - round(minutes)) < 0.02 and round(step * 1000, 3) % 1)


def _spelled(numbers: np.ndarray, date_format: str) -> tuple[pd.DatetimeIndex, str] | None:
    codes, distinct = pd.factorize(numbers)
    texts = distinct.astype(np.int64).astype(str)
    stamps = pd.to_datetime(texts, format=date_format, errors="coerce")
    if stamps.hasnans:
        return None
    return _stamps(stamps.to_numpy()[codes], "us").where(codes >= 0), f"dates like {texts[0]}"


def _unix(
    column: pd.Series, numbers: np.ndarray, per_second: float
) -> tuple[pd.DatetimeIndex, str]:
    if column.dtype == np.int64 and per_second > _SECOND:
        return _stamps(column.to_numpy(), "ns"), UNIX_TIME  # a float would round nanoseconds
    return _stamps(np.rint(numbers * (_SECOND / per_second)), "us"), UNIX_TIME


def _excel(serials: np.ndarray, since_1904: bool) -> tuple[pd.DatetimeIndex, str]:
    """Convert spreadsheet serials, rounding off the error that saving them introduces.

    Times are rounded to seconds, or to milliseconds if the steps are shorter than a second.
    """
    if since_1904:
        serials = serials + _DAYS_TO_1904
    microseconds = (serials - _EXCEL_EPOCH) * (86_400 * _SECOND)
    gaps = distinct_gaps(np.nan_to_num(microseconds))
    size, unit = (1000, "ms") if len(gaps) and np.median(gaps) < 0.9 * _SECOND else (_SECOND, "s")
    return _stamps(np.rint(microseconds / size), unit), "spreadsheet serial dates"


def _stamps(since_1970: np.ndarray, unit: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(since_1970.astype(f"datetime64[{unit}]").astype("datetime64[us]"))
