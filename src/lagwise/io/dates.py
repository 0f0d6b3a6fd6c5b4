"""A column of text as time stamps."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core.clock import zone_with_offsets
from lagwise.core.errors import LagwiseError
from lagwise.core.names import quoted
from lagwise.io.cells import (
    Cells,
    blanked,
    first_quoted,
    glance,
    is_missing,
    map_distinct,
    matches,
    plain_digits,
    sample,
)
from lagwise.io.date_numbers import distinct_gaps
from lagwise.io.date_spellings import CLOCK, ZONE, Day, read_clock, read_day, read_offset
from lagwise.io.options import ReadOptions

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


class AmbiguousDatesError(LagwiseError):
    """01/02/2024 could be in January or in February."""


@dataclass(frozen=True)
class Dates:
    stamps: pd.DatetimeIndex
    dayfirst: bool | None = None
    notes: Sequence[str] = ()


def is_date(cells: Cells, date_format: str | None = None) -> np.ndarray:
    """Which of a few cells could be dates. Plain numbers are not counted."""
    if date_format and "%" in date_format:
        return _by_format(cells, date_format, utc=True).notna()
    found = matches(cells, _ISO)
    if not found.all():
        days = _fields(cells)[0].to_pylist()
        found = found | np.array([bool(read_day(day)) for day in days], dtype=bool)
    return found & ~matches(cells, r"\d+")


def mostly_dates(cells: Cells, date_format: str | None = None) -> bool:
    picked = sample(cells, 40)
    return any(
        2 * is_date(picked, form).sum() > len(picked) for form in dict.fromkeys([None, date_format])
    )


def holds_dates(column: pd.Series) -> bool:
    """Whether a column of any type holds time stamps, or text that spells them."""
    if column.dtype.kind in "Mbiuf":
        return column.dtype.kind == "M"
    return mostly_dates(glance(column))


def require_dates(name: str, cells: Cells, options: ReadOptions) -> Dates:
    """Parse the column, and raise if a cell is no date or the order of day and month is unclear."""
    missing, date_format = is_missing(cells), options.date_format
    if date_format and "%" in date_format:
        stamps = _by_format(cells, date_format, utc="%z" in date_format)
        _refuse_faults(name, cells, stamps.isna() & ~missing, f"a date like {date_format}")
        return Dates(stamps)
    cells = blanked(cells, missing)
    if matches(cells[:100].drop_null(), _ISO).all():
        with suppress(pa.ArrowInvalid):
            return Dates(pd.DatetimeIndex(np.array(cells.cast("timestamp[us]"))))

    day_cells, clock_cells, zone_cells = _fields(cells.fill_null(""))
    encoded = blanked(day_cells, missing).dictionary_encode()
    codes, texts = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary.to_pylist()
    readings = [read_day(text) for text in texts]
    unread = np.array([not reading for reading in readings])[codes]
    clocks = np.array(map_distinct(clock_cells, read_clock, "duration[us]"))
    _refuse_faults(name, cells, (unread | np.isnat(clocks)) & ~missing, "a date")
    _refuse_days_with_no_year(name, texts, readings)
    hours_a_day = len(np.unique(codes * 24 + clocks // np.timedelta64(1, "h"))) / len(texts)
    order, days = _chosen_order(name, texts, readings, options.dayfirst, hours_a_day >= 3)
    dayfirst = {"dmy": True, "mdy": False}.get(order)
    notes = []
    if dayfirst is not None:
        notes.append(f"Read the dates of {quoted(name)} {'day' if dayfirst else 'month'} first.")
    stamps = pd.DatetimeIndex(days[codes].astype("datetime64[D]") + clocks).where(~missing)

    offsets = np.array(map_distinct(zone_cells, read_offset, "duration[us]"))
    if np.isnat(offsets).all():
        return Dates(stamps, dayfirst, notes)
    if (lacking := np.isnat(offsets) & ~missing).any():
        raise LagwiseError(
            f"Column {quoted(name)} mixes times that have a UTC offset with times that have none, "
            f"such as {first_quoted(cells, lacking)}. Write them all one way."
        )
    stamps, given = stamps - offsets, offsets[~missing].view(np.int64)
    zone = zone_with_offsets(stamps.asi8[~missing], given)
    if np.ptp(given):
        notes.append(f"The UTC offsets of {quoted(name)} vary; times are given in {zone}.")
    return Dates(stamps.tz_localize("UTC").tz_convert(zone), dayfirst, notes)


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


def _by_format(cells: Cells, date_format: str, utc: bool) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(cells.to_pylist(), format=date_format, errors="coerce", utc=utc)
    except (ValueError, re.error) as error:
        raise LagwiseError(f"data.date_format={date_format} cannot be used: {error}") from None


def _refuse_faults(name: str, cells: Cells, faults: np.ndarray, expected: str) -> None:
    if faults.any():
        row = faults.argmax()
        # One format reads one spelling, so it cannot help with a few odd cells among good dates.
        advice = "Correct it, or set data.date_format" if faults.mean() > 0.5 else "Correct it"
        raise LagwiseError(
            f"Column {quoted(name)} has {quoted(cells[row])} in data row {row + 1:,}, which is not "
            f"{expected}. {advice}."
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


def _chosen_order(
    name: str,
    texts: list[str],
    readings: list[dict[str, Day]],
    dayfirst: bool | None,
    through_the_day: bool,
) -> tuple[str, np.ndarray]:
    """The order of fields that fits every day, and the days since 1970 that it gives."""
    # Days that read one way only, such as 2024-01-31 or 31 Jan 2024, go with any order.
    settled = [_settled(reading) for reading in readings]
    if all(settled):
        return "", _day_numbers(settled)
    orders = ["dmy", "mdy", "named", "ymd"]
    if dayfirst is not None:
        orders = ["dmy" if dayfirst else "mdy", "named"]
    options = {}
    for order in orders:
        days = [day or reading.get(order) for day, reading in zip(settled, readings, strict=True)]
        if all(days):
            options[order] = _day_numbers(days)
    if not options:
        raise _no_order(name, texts, readings, dayfirst)
    unevenness = {order: _unevenness(days) for order, days in options.items()}
    best = [order for order in options if unevenness[order] <= 2 * min(unevenness.values()) + 0.01]
    # Read 24-01-05, 24-01-06 as consecutive days, not as 24 January of two years. The exception is
    # a leading 1, 30 or 31, which is a plausible day for yearly data.
    if "ymd" in best[1:] and np.ptp(options["ymd"]) < np.ptp(options[best[0]]):
        leading = next(reading["ymd"][0] for reading in readings if "ymd" in reading)
        best = best if leading in (1, 30, 31) else ["ymd"]
    # With several rows a day, prefer the order that makes the days consecutive.
    running = [order for order in best if (distinct_gaps(options[order]) == 1).all()]
    if through_the_day and running:
        best = running
    if best[:2] == ["dmy", "mdy"]:
        differ = options["dmy"] != options["mdy"]
        example = texts[differ.argmax()]
        # Dates with points, such as 01.02.2024, are day first by convention.
        if differ.any() and "." not in example:
            raise AmbiguousDatesError(
                f"In column {quoted(name)}, {quoted(example)} could have the day or the month "
                "first. Set data.dayfirst=true or data.dayfirst=false."
            )
    return best[0], options[best[0]]


def _settled(reading: dict[str, Day]) -> Day | None:
    """The day, if it is the same whatever order the rest of the column has."""
    (order, day), *others = reading.items()
    depends_on_order = order in ("dmy", "mdy") or (order in ("named", "ymd") and day[0] < 100)
    return None if others or depends_on_order else day


def _no_order(
    name: str, texts: list[str], readings: list[dict[str, Day]], dayfirst: bool | None
) -> LagwiseError:
    def against(order: str) -> str:
        """A date that rules the order out."""
        pairs = zip(texts, readings, strict=True)
        return quoted(
            next(text for text, ways in pairs if order not in ways and not _settled(ways))
        )

    if dayfirst is not None:
        return LagwiseError(
            f"In column {quoted(name)}, {against('dmy' if dayfirst else 'mdy')} does not fit "
            f"data.dayfirst={str(dayfirst).lower()}."
        )
    return LagwiseError(
        f"Column {quoted(name)} mixes orders of day and month, as in {against('mdy')} and "
        f"{against('dmy')}. Write them all one way."
    )


def _day_numbers(days: Sequence[Day | None]) -> np.ndarray:
    year, month, day = np.array(days).T
    if (short := year < 100).any():
        year[short] = _full_years(year[short])
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64) + day - 1


def _full_years(years: np.ndarray) -> np.ndarray:
    """Expand two-digit years to the shortest span, starting at most ten years from now."""
    distinct = np.unique(years)
    first = distinct[(np.diff(distinct, append=distinct[0] + 100).argmax() + 1) % len(distinct)]
    years = first + (years - first) % 100 + 2000
    today = dt.date.today().year
    return years - 100 if years.min() > today + 10 or years.max() > today + 30 else years


def _unevenness(days: np.ndarray) -> float:
    """How irregular the days are: 0 if sorted and evenly spaced.

    Swapping day and month typically gives large jumps and changes of direction.
    """
    gaps = distinct_gaps(days)
    if not len(gaps):
        return 0.0
    ratios = gaps / np.median(gaps)
    off_beat = np.mean(np.abs(ratios - 1) > 0.15)
    leaps = max(ratios.mean() - 1.1, 0)
    moves = np.diff(days)
    return off_beat + leaps + min((moves > 0).mean(), (moves < 0).mean())
