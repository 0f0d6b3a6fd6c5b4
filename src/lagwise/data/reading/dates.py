"""A column of text as dates. The order of day and month is decided from the whole column."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.clock import to_stamps, to_wall
from lagwise.data.frequency import DAY
from lagwise.data.names import quoted
from lagwise.data.reading.cells import Cells, blanked, is_missing, matches, plain_digits, sample
from lagwise.data.reading.date_spellings import CLOCK, ZONE, Day, read_clock, read_day, read_offset
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError

_STAMP = (
    rf"(?is)^(?P<day>.*?)"
    rf"(?:[\sT,_-]+(?P<clock>{CLOCK})\s*(?P<zone>{ZONE})?(?P<year> \d{{4}})?)?$"
)
# Times of day that have no colons: 20240131T1200, 2024-01-31 12 and 31.01.2024 12.00.
_COLONS = (
    (r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[T _](\d\d)(\d\d)", r"\1 \2:\3"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)[.h](\d\d)", r"\1 \2:\3"),
    (r"^(\d+[./-]\d+[./-]\d+)[T ](\d\d?)h?(Z?)$", r"\1 \2:00\3"),
)
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d(?::\d\d(?::\d\d(?:\.\d{1,6})?)?)?)?"
# One zone for each common set of clock changes, to carry mixed offsets into the future.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Anchorage", "America/Halifax"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago"),
    *("America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Europe/Moscow"),
)
_NOT_A_TIME = np.iinfo(np.int64).min


class AmbiguousDatesError(LagwiseError):
    """01/02/2024 could be in January or in February."""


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
    return bool(is_date(picked).mean() > 0.5 or is_date(picked, options.date_format).mean() > 0.5)


def require_dates(name: str, cells: Cells, options: ReadOptions) -> Dates:
    missing = is_missing(cells)
    if options.date_format and "%" in options.date_format:
        stamps = _by_format(cells, options.date_format, utc="%z" in options.date_format)
        _refuse_faults(name, cells, stamps.isna() & ~missing, options.date_format)
        return Dates(stamps)
    cells = blanked(cells, missing)
    try:
        return Dates(pd.DatetimeIndex(pc.cast(cells, pa.timestamp("us")).to_numpy(False)))
    except pa.ArrowInvalid:
        pass

    day_cells, clock_cells, zone_cells = _fields(cells.fill_null(""))
    encoded = blanked(day_cells, missing).dictionary_encode()
    codes, texts = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary.to_pylist()
    readings = [read_day(text) for text in texts]
    unread = np.array([not reading for reading in readings] or [False])[codes]
    clocks = _each_distinct(clock_cells, read_clock)
    _refuse_faults(name, cells, (unread | (clocks == _NOT_A_TIME)) & ~missing)
    if not texts:
        raise LagwiseError(f"The time column {quoted(name)} has no values.")
    order, days = _chosen_order(name, texts, readings, options.dayfirst)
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
    zone = _zone_of(instants[~missing], offsets[~missing])
    if np.ptp(offsets[~missing]):
        notes.append(f"The UTC offsets of {quoted(name)} vary; times are given in {zone}.")
    return Dates(to_stamps(instants, zone), dayfirst, notes)


def _fields(cells: Cells) -> tuple[Cells, Cells, Cells]:
    """Each cell's day, time of day and zone. Each part has few distinct values to read."""
    cells = plain_digits(cells)
    for pattern, replacement in _COLONS:
        if pc.any(pc.match_substring_regex(sample(cells), pattern)).as_py():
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
        raise LagwiseError(
            f"Column {quoted(name)} has {quoted(cells[row])} in data row {row + 1:,}, which is not "
            f"a date{f' like {like}' if like else ''}. Correct it, or set data.date_format."
        )


def _chosen_order(
    name: str, texts: list[str], readings: list[dict[str, Day]], dayfirst: bool | None
) -> tuple[str, np.ndarray]:
    """The order of fields that fits every day, and the days since 1970 that it gives."""
    # Days that read one way only, such as 2024-01-31 or 31 Jan 2024, go with any order.
    settled = [_settled(reading) for reading in readings]
    if all(settled):
        return "", _day_numbers([day for day in settled if day])
    orders = ["dmy", "mdy", "named", "ymd"]
    if dayfirst is not None:
        orders = ["dmy" if dayfirst else "mdy", "named"]
    options = {}
    for order in orders:
        days = [day or reading.get(order) for day, reading in zip(settled, readings, strict=True)]
        if all(days):
            options[order] = _day_numbers([day for day in days if day])
    if not options:
        raise _no_order(name, texts, readings, dayfirst)
    unevenness = {order: _unevenness(days) for order, days in options.items()}
    best = [order for order in options if unevenness[order] <= 2 * min(unevenness.values()) + 0.01]
    # 24-01-05, 24-01-06 are two days, not 24 January of two years. But years do end on the 31st.
    if "ymd" in best[1:] and np.ptp(options["ymd"]) < np.ptp(options[best[0]]):
        leading = next(reading["ymd"][0] for reading in readings if "ymd" in reading)
        best = best if leading in (1, 30, 31) else ["ymd"]
    if best[:2] == ["dmy", "mdy"]:
        differ = options["dmy"] != options["mdy"]
        example = texts[int(differ.argmax())]
        # Nobody writes the month first with points between.
        if differ.any() and "." not in example:
            raise AmbiguousDatesError(
                f"In column {quoted(name)}, {quoted(example)} could have the day or the month "
                "first. Set data.dayfirst=true or data.dayfirst=false."
            )
    return best[0], options[best[0]]


def _settled(reading: dict[str, Day]) -> Day | None:
    (order, day), *others = reading.items()
    depends_on_order = order in ("dmy", "mdy") or (order in ("named", "ymd") and day[0] < 100)
    return None if others or depends_on_order else day


def _no_order(
    name: str, texts: list[str], readings: list[dict[str, Day]], dayfirst: bool | None
) -> LagwiseError:
    def against(order: str) -> str:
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


def _day_numbers(days: list[Day]) -> np.ndarray:
    year, month, day = np.array(days).T
    short = year < 100
    if short.any():
        year[short] = _full_years(year[short])
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64) + day - 1


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years as one unbroken span, which begins at most ten years from now."""
    distinct = np.unique(years)
    first = distinct[(np.diff(distinct, append=distinct[0] + 100).argmax() + 1) % len(distinct)]
    years = first + (years - first) % 100 + 2000
    today = dt.date.today().year
    return years - 100 if years.min() > today + 10 or years.max() > today + 30 else years


def _unevenness(days: np.ndarray) -> float:
    """0 for evenly spaced days in order. A wrong reading leaps, and often turns back."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return 0.0
    off_beat = np.mean(np.abs(gaps / np.median(gaps) - 1) > 0.15)
    leaps = max(gaps.mean() / np.median(gaps) - 1.1, 0)
    moves = np.diff(days)
    return float(off_beat + leaps + min(np.mean(moves > 0), np.mean(moves < 0)))


def _zone_of(instants: np.ndarray, offsets: np.ndarray) -> str:
    """A zone whose clocks had these offsets; failing that, the newest offset."""
    if np.ptp(offsets):
        for zone in _ZONES:
            if all(
                (to_wall(instants[::stride], zone) - instants[::stride] == offsets[::stride]).all()
                for stride in (max(len(instants) // 100, 1), 1)
            ):
                return zone
    return str(dt.timezone(dt.timedelta(microseconds=int(offsets[instants.argmax()]))))
