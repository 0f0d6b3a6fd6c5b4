"""A column of text as time stamps."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.reading.cells import Cells, blanked, is_missing, matches, plain_digits, sample
from lagwise.data.reading.date_order import chosen_order
from lagwise.data.reading.date_spellings import CLOCK, ZONE, Day, read_clock, read_day, read_offset
from lagwise.data.reading.options import ReadOptions
from lagwise.data.time.clock import to_stamps, zone_with_offsets
from lagwise.data.time.frequency import DAY
from lagwise.errors import LagwiseError
from lagwise.names import quoted

_STAMP = (
    rf"(?is)^(?P<day>.*?)"
    # "DST" marks one of the two hours that share a time. Their order tells them apart.
    rf"(?:[\sT,_-]+(?P<clock>{CLOCK})\s*(?:\(?dst\)?|(?P<zone>{ZONE}))?(?P<year> \d{{4}})?)?$"
)
_REWRITES = (
    # A span of time is stamped with its start.
    (r"^(.*?\d:\d\d) [-–] .*\d:\d\d$", r"\1"),
    # Times of day with no colons: 20240131T1200, 31.01.2024 12.00 and 2024-01-31 12.
    (r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[T _](\d\d)(\d\d)", r"\1 \2:\3"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)[.h](\d\d)", r"\1 \2:\3"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)h?(Z?)$", r"\1 \2:00\3"),
)
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d(?::\d\d(?::\d\d(?:\.\d{1,6})?)?)?)?"
_NOT_A_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Dates:
    stamps: pd.DatetimeIndex
    dayfirst: bool | None = None
    notes: list[str] = field(default_factory=list)


def is_date(cells: Cells, date_format: str | None = None) -> np.ndarray:
    """Which of a few cells could be dates. Plain numbers are not counted."""
    if date_format and "%" in date_format:
        return _by_format(cells, date_format, utc=True).notna()
    found = matches(cells, _ISO)
    if not found.all():
        days = _fields(cells)[0].to_pylist()
        found = found | np.array([bool(read_day(day)) for day in days], dtype=bool)
    return found & ~matches(cells, r"\d+")


def mostly_dates(cells: Cells, options: ReadOptions) -> bool:
    picked = sample(cells, 40)
    if not len(picked):
        return False
    return any(
        is_date(picked, own).mean() > 0.5 for own in dict.fromkeys([None, options.date_format])
    )


def require_dates(name: str, cells: Cells, options: ReadOptions) -> Dates:
    missing = is_missing(cells)
    if options.date_format and "%" in options.date_format:
        stamps = _by_format(cells, options.date_format, utc="%z" in options.date_format)
        _refuse_faults(name, cells, stamps.isna() & ~missing, options.date_format)
        return Dates(stamps)
    cells = blanked(cells, missing)
    if matches(cells[:100].drop_null(), _ISO).all():
        with contextlib.suppress(pa.ArrowInvalid):
            return Dates(pd.DatetimeIndex(pc.cast(cells, pa.timestamp("us")).to_numpy(False)))

    day_cells, clock_cells, zone_cells = _fields(cells.fill_null(""))
    encoded = blanked(day_cells, missing).dictionary_encode()
    codes, texts = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary.to_pylist()
    readings = [read_day(text) for text in texts]
    unread = np.array([not reading for reading in readings] or [False])[codes]
    clocks = _each_distinct(clock_cells, read_clock)
    _refuse_faults(name, cells, (unread | (clocks == _NOT_A_TIME)) & ~missing)
    if not texts:
        raise LagwiseError(f"The time column {quoted(name)} has no values.")
    _refuse_days_with_no_year(name, texts, readings)
    hours_a_day = len(np.unique(codes * 24 + clocks // (DAY // 24))) / len(texts)
    order, days = chosen_order(name, texts, readings, options.dayfirst, hours_a_day >= 3)
    dayfirst = {"dmy": True, "mdy": False}.get(order)
    notes = []
    if dayfirst is not None:
        notes.append(f"Read the dates of {quoted(name)} {'day' if dayfirst else 'month'} first.")
    wall = np.where(missing, _NOT_A_TIME, days[codes] * DAY + clocks)
    offsets = _each_distinct(zone_cells, read_offset)
    if (offsets == _NOT_A_TIME).all():
        return Dates(to_stamps(wall, None), dayfirst, notes)
    if (lacking := (offsets == _NOT_A_TIME) & ~missing).any():
        raise LagwiseError(
            f"Column {quoted(name)} mixes times that have a UTC offset with times that have none, "
            f"such as {quoted(cells[int(lacking.argmax())])}. Write them all one way."
        )
    instants = np.where(missing, _NOT_A_TIME, wall - np.where(missing, 0, offsets))
    zone = zone_with_offsets(instants[~missing], offsets[~missing])
    if np.ptp(offsets[~missing]):
        notes.append(f"The UTC offsets of {quoted(name)} vary; times are given in {zone}.")
    return Dates(to_stamps(instants, zone), dayfirst, notes)


def _fields(cells: Cells) -> tuple[Cells, Cells, Cells]:
    """Split cells into day, time of day and zone, each with few distinct values to parse."""
    cells = plain_digits(cells)
    picked = sample(cells)
    for pattern, replacement in _REWRITES:
        if pc.any(pc.match_substring_regex(picked, pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    parts = pc.extract_regex(cells, _STAMP)
    day = pc.binary_join_element_wise(parts.field("day"), parts.field("year"), "")
    return day, parts.field("clock"), parts.field("zone")


def _each_distinct(cells: Cells, read: Callable[[str], int | None]) -> np.ndarray:
    encoded = cells.dictionary_encode()
    values = [read(text) for text in encoded.dictionary.to_pylist()]
    table = np.array([_NOT_A_TIME if value is None else value for value in values], dtype=np.int64)
    return table[encoded.indices.to_numpy()]


def _by_format(cells: Cells, date_format: str, utc: bool) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(cells.to_pylist(), format=date_format, errors="coerce", utc=utc)
    except (ValueError, re.error) as error:
        raise LagwiseError(f"data.date_format={date_format} cannot be used: {error}") from None


def _refuse_faults(name: str, cells: Cells, faults: np.ndarray, like: str | None = None) -> None:
    if faults.any():
        row = int(faults.argmax())
        # One format reads one spelling, so it cannot help with a few odd cells among good dates.
        advice = "Correct it, or set data.date_format" if faults.mean() > 0.5 else "Correct it"
        raise LagwiseError(
            f"Column {quoted(name)} has {quoted(cells[row])} in data row {row + 1:,}, which is not "
            f"a date{f' like {like}' if like else ''}. {advice}."
        )


def _refuse_days_with_no_year(name: str, texts: list[str], readings: list[dict[str, Day]]) -> None:
    """Jan 05, Jan 06 would otherwise be read as two years."""
    days = np.array([reading["month"] for reading in readings if "month" in reading])
    if len(days) < max(len(texts), 2) or days[:, 0].max() > 31:
        return
    same_month = np.diff(days[:, 1]) == 0
    if same_month.mean() > 0.5 and (" " in texts[0] or not same_month.all()):
        raise LagwiseError(
            f"In column {quoted(name)}, {quoted(texts[0])} seems to lack its year. "
            "Add it, or set data.date_format."
        )
