"""Dates written as plain numbers: years, 20240131, Unix time and spreadsheet serials."""

import re

import numpy as np
import pandas as pd

from lagwise.data.time.frequency import DAY, SECOND
from lagwise.names import fold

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
UNIX_TIME = "Unix time, in UTC"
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
    numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    present = numbers[np.isfinite(numbers)]
    if date_format == "number" or not len(present) or column.dtype.kind == "b":
        return None
    if np.abs(present).max() > (3e6 if date_format == "excel" else 9e18):
        return None
    if not chosen and not _runs_like_time(present):
        return None
    low, high = present.min(), present.max()
    whole = not (present % 1).any()
    words, serials = words_of(name), numbers + since_1904 * _DAYS_TO_1904
    if date_format == "excel":
        return _excel(serials)
    if date_format == "unix":
        return _unix(column, numbers, high)
    if whole and date_format is not None:
        return _spelled(numbers, date_format)
    earliest, latest = (1000, 2500) if words & (YEAR_WORDS | _DATE_WORDS) else (1700, 2100)
    counts_steps = fold(name) in ("ds", "t") or re.search("step|idx|index", fold(name))
    if whole and earliest <= low and high <= latest and not counts_steps:
        years = _zero_filled(numbers).astype(np.int64) - 1970
        return _stamps(years.astype("datetime64[Y]"), numbers), "years"
    digits = len(str(int(high)))
    compact = whole and digits in _COMPACT and 1800 <= low // 10 ** (digits - 4) <= 2100
    if compact and (found := _spelled(numbers, _COMPACT[digits])):
        return found
    if any(3e8 * scale <= low and high <= 1e10 * scale for scale in (1, 1e3, 1e6, 1e9)):
        return _unix(column, numbers, high)
    if low >= 10_000 and high <= 80_000 and (words & _DATE_WORDS or _in_day_fractions(present)):
        return _excel(serials)
    return None


def _runs_like_time(numbers: np.ndarray) -> bool:
    gaps = np.diff(numbers)
    gaps = gaps[gaps != 0]
    if not len(gaps) or max(np.mean(gaps > 0), np.mean(gaps < 0)) >= 0.9:
        return True
    gaps = np.diff(np.unique(numbers))
    return bool(np.mean(np.isclose(gaps, np.median(gaps), rtol=1e-3)) >= 0.75)


def _in_day_fractions(numbers: np.ndarray) -> bool:
    """Whether the step is a whole number of minutes in days, like 1/24, but no short decimal."""
    gaps = np.diff(np.unique(numbers))
    step = np.median(gaps) if len(gaps) else 1
    return bool(
        step < 1 and abs(step * 1440 - round(step * 1440)) < 0.02 and round(step * 1000, 3) % 1
    )


def _spelled(numbers: np.ndarray, date_format: str) -> tuple[pd.DatetimeIndex, str] | None:
    codes, distinct = pd.factorize(np.where(np.isfinite(numbers), numbers, np.nan))
    texts = distinct.astype(np.int64).astype(str)
    stamps = pd.to_datetime(texts, format=date_format, errors="coerce")
    if stamps.hasnans:
        return None
    return _stamps(stamps.to_numpy()[codes], numbers), f"dates like {texts[0]}"


def _unix(column: pd.Series, numbers: np.ndarray, high: float) -> tuple[pd.DatetimeIndex, str]:
    per_second = next(
        scale for scale in (1, 10**3, 10**6, 10**9) if high <= 1e10 * scale or scale == 10**9
    )
    if column.dtype == np.int64 and per_second == 10**9:
        ticks = column.to_numpy() // 1000
    else:
        ticks = np.rint(_zero_filled(numbers) * (SECOND / per_second)).astype(np.int64)
    return _stamps(ticks.view("datetime64[us]"), numbers), UNIX_TIME


def _excel(numbers: np.ndarray) -> tuple[pd.DatetimeIndex, str]:
    """Convert spreadsheet serials, rounding off the error that saving them introduces.

    Times are rounded to seconds, or to milliseconds if the steps are shorter than a second.
    """
    ticks = (_zero_filled(numbers) - _EXCEL_EPOCH) * DAY
    gaps = np.diff(np.unique(ticks))
    unit = SECOND if not len(gaps) or np.median(gaps) >= 0.9 * SECOND else 1000
    ticks = np.rint(ticks / unit).astype(np.int64) * unit
    return _stamps(ticks.view("datetime64[us]"), numbers), "spreadsheet serial dates"


def _zero_filled(numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(numbers), numbers, 0)


def _stamps(values: np.ndarray, numbers: np.ndarray) -> pd.DatetimeIndex:
    values = values.astype("datetime64[us]")
    return pd.DatetimeIndex(np.where(np.isfinite(numbers), values, np.datetime64("NaT")))
