"""A time that is spread over several columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lagwise.data.names import fold
from lagwise.data.reading.cells import as_cells, is_missing, matches, sample
from lagwise.data.reading.date_numbers import YEAR_WORDS
from lagwise.data.reading.date_spellings import CLOCK, MONTHS, read_clock
from lagwise.data.time.clock import to_ticks
from lagwise.data.time.frequency import DAY

_PART_NAMES = {
    "year": YEAR_WORDS,
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "mo", "mon", "monat", "mois", "mes", "mese", "miesiac", "месяц", "月"},
    "day": {"day", "dy", "tag", "jour", "dia", "giorno", "dzien", "день", "日"},
    "hour": {"hour", "hr", "hourending", "stunde", "heure", "hora", "ora", "godzina", "час"},
    "minute": {"minute"},
}


def time_of_day(
    dates: pd.DatetimeIndex, columns: Mapping[str, pd.Series]
) -> tuple[str, pd.DatetimeIndex] | None:
    """The column that holds the time of day for bare dates, and the full stamps."""
    if not columns or dates.tz is not None or (to_ticks(dates)[dates.notna()] % DAY).any():
        return None
    # Require repeated dates or a time-like name, so that sunrise times in daily data are ignored.
    repeats = dates.dropna().has_duplicates
    for name, column in columns.items():
        named = fold(name) in _PART_NAMES["hour"]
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


def dates_from_parts(
    columns: Mapping[str, pd.Series],
) -> tuple[tuple[str, ...], pd.DatetimeIndex] | None:
    """Stamps from columns named year and month (or quarter), perhaps with day, hour and minute."""
    names = {
        part: name for part, words in _PART_NAMES.items() for name in columns if fold(name) in words
    }
    used = ["year", "month" if "month" in names else "quarter"]
    if not all(part in names for part in used):
        return None
    for part in ("day", "hour", "minute"):
        if part not in names or "quarter" in used:
            break
        used.append(part)
    parts = {part: _part_numbers(columns[names[part]]) for part in used}
    if "quarter" in parts:
        parts["month"] = parts.pop("quarter") * 3 - 2
    stamps = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))
    if stamps.isna().mean() > 0.1:
        return None
    return tuple(names[part] for part in used), stamps


def _part_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column.dt.year
    elif column.dtype.kind == "O":
        spelled = {
            text: MONTHS.get(fold(str(text)), str(text).lstrip("Qq")) for text in column.unique()
        }
        column = pd.to_numeric(column.astype(object).map(spelled), errors="coerce")
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
