"""Dates, times of day and UTC offsets in their many spellings, and a column of them as stamps."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core.clock import to_stamps, to_ticks, zone_with_offsets
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import HOURS_A_DAY, MONTHS_A_YEAR
from lagwise.core.names import column_error, fold, listing, quoted
from lagwise.io.cells import (
    Cells,
    as_cells,
    bad_cell,
    blanked,
    first_quoted,
    glance,
    is_missing,
    map_distinct,
    matches,
    plain_digits,
    sample,
)
from lagwise.io.reading import Facts, ReadOptions

# Year, month and day. A year below 100 was written with two digits.
Day = tuple[int, int, int]

EPOCH_YEAR = 1970
CENTURY = 100
_THIS_CENTURY = 2000
_NOON = 12
# English, German, French, Spanish, Italian, Portuguese, Dutch, Polish and Russian.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia январь января",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego февраль февраля",
    "march marz mrz mars marzo marco maart mrt marzec marca март марта",
    "april avril abril aprile kwiecien kwietnia апрель апреля",
    "may mai mayo maggio maio mei maj maja май мая",
    "june juni juin junio giugno junho czerwiec czerwca июнь июня",
    "july juli juillet julio luglio julho lipiec lipca июль июля",
    "august aout agosto augustus sierpien sierpnia август августа",
    "september septembre septiembre settembre setembro wrzesien wrzesnia сентябрь сентября",
    "october oktober octobre octubre ottobre outubro pazdziernik pazdziernika октябрь октября",
    "november novembre noviembre novembro listopad listopada ноябрь ноября",
    "december dezember decembre diciembre dicembre dezembro grudzien grudnia декабрь декабря",
)
MONTHS = {
    fold(name)[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 20)
}
del MONTHS["jui"]  # juin or juillet
_FILLERS = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|de|at)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b|[年月日년월일]"
)
_MONTHS_IN = {"q": 3, "h": 6, "s": 6, "m": 1}  # a quarter, a half-year, a semester and a month
_NO_DAY = re.compile(
    r"^\s*[+-]?\d+[.,]\d+\s*$"  # a decimal number
    r"|[^\w\s./,'-]"  # a sign that no date has
    r"|(?<!\d)(?:00\d|\d{3}(?!\d)|\d{5,7}(?!\d)|\d{9})"  # digits unlike 5, 05, 2024 and 20240105
)

_ZONE_OFFSETS = {
    "z": "+00", "utc": "+00", "gmt": "+00", "bst": "+01", "cet": "+01", "cest": "+02",
    "eet": "+02", "eest": "+03", "est": "-05", "edt": "-04", "cst": "-06", "cdt": "-05",
    "mst": "-07", "mdt": "-06", "pst": "-08", "pdt": "-07",
}  # fmt: skip
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[ap]\.?m\.?)?|\d{1,2} ?[ap]\.?m\.?"
# Beside an offset, a zone's name adds nothing. CET-1 is not read, since its sign is the reverse.
_OFFSET = r"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]{2,5} ?[+-]\d\d:?\d\d"
_ZONE = rf"(?:{_OFFSET})(?: [a-z]{{2,5}}| ?[(\[].*[)\]])?|{'|'.join(_ZONE_OFFSETS)}"
_STAMP = (
    rf"(?is)^(?P<day>.*?)"
    # "DST" marks one of the two hours that share a time. Their order tells them apart.
    rf"(?:[\sT,_-]+(?P<clock>{CLOCK})\s*(?:\(?dst\)?|(?P<zone>{_ZONE}))?(?P<year> \d{{4}})?)?$"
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


def is_date(cells: Cells, date_format: str | None = None) -> np.ndarray:
    """Which of a few cells could be dates. A plain number is none, unless it fits the format."""
    found = matches(cells, _ISO)
    if not found.all():
        found |= [bool(read_day(day)) for day in _fields(cells)[0].to_pylist()]
    found &= ~matches(cells, r"\d+")
    if date_format and "%" in date_format:
        found |= _by_format(cells, date_format, utc=True).notna()
    return found


def mostly_dates(cells: Cells, date_format: str | None = None) -> bool:
    picked = sample(cells, 40)
    return 2 * is_date(picked, date_format).sum() > len(picked)


def holds_stamps(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def holds_dates(column: pd.Series, date_format: str | None = None) -> bool:
    """Whether a column of any type holds time stamps, or text that spells them."""
    may_spell = column.dtype.kind not in "mbiufc"
    return holds_stamps(column) or (may_spell and mostly_dates(glance(column), date_format))


def dates_in(name: str, column: pd.Series, options: ReadOptions, facts: Facts) -> pd.DatetimeIndex:
    """The times in a column of periods, of time stamps or of text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    return require_dates(name, as_cells(column), options, facts)


def require_dates(name: str, cells: Cells, options: ReadOptions, facts: Facts) -> pd.DatetimeIndex:
    """Parse the column, and raise if a cell is no date or the order of day and month is unclear."""
    missing, date_format = is_missing(cells), options.date_format

    def refuse(unread: np.ndarray, expected: str) -> None:
        if (faults := unread & ~missing).any():
            # One format reads one spelling, so it cannot help with a few odd cells among dates.
            advice = (
                "Correct it, or set data.date_format." if faults.mean() > 0.5 else "Correct it."
            )
            raise bad_cell(name, cells, faults.argmax(), expected, advice)

    if date_format and "%" in date_format:
        stamps = _by_format(cells, date_format, utc="%z" in date_format)
        refuse(stamps.isna(), f"a date like {date_format}")
        return stamps
    cells = blanked(cells, missing)
    if matches(cells[:100].drop_null(), _ISO).all():
        with suppress(pa.ArrowInvalid):
            return pd.DatetimeIndex(np.array(cells.cast("timestamp[us]")))

    day_cells, clock_cells, zone_cells = _fields(cells.fill_null(""))
    encoded = blanked(day_cells, missing).dictionary_encode()
    codes, texts = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary.to_pylist()
    readings = [*map(read_day, texts)]
    clocks = np.array(map_distinct(clock_cells, read_clock, "duration[us]"))
    refuse(np.array([not days for days in readings])[codes] | np.isnat(clocks), "a date")
    _refuse_days_with_no_year(name, texts, readings)
    hours = np.unique(codes * HOURS_A_DAY + clocks // np.timedelta64(1, "h"))
    order, days = _chosen_order(name, texts, readings, options, len(hours) >= 3 * len(texts))
    if first := {"dmy": "day", "mdy": "month"}.get(order):
        facts.note(f"Read the dates of {quoted(name)} {first} first.")
        if facts.dayfirst is None:
            facts.dayfirst = first == "day"
    stamps = pd.DatetimeIndex(days[codes].astype("datetime64[D]") + clocks).where(~missing)

    offsets = np.array(map_distinct(zone_cells, _read_offset, "duration[us]"))
    if np.isnat(offsets).all():
        return stamps
    if (lacking := np.isnat(offsets) & ~missing).any():
        raise column_error(
            name,
            "mixes times that have a UTC offset with times that have none, "
            f"such as {first_quoted(cells, lacking)}. Write them all one way.",
        )
    instants, given = to_ticks(stamps - offsets), offsets[~missing].view(np.int64)
    zone = zone_with_offsets(instants[~missing], given)
    if np.ptp(given):
        facts.note(f"The UTC offsets of {quoted(name)} vary; times are given in {zone}.")
    return to_stamps(instants, zone)


def distinct_gaps(values: np.ndarray) -> np.ndarray:
    """The distances between neighbours, once the values are sorted and repeats are dropped."""
    return np.diff(np.unique(values))


def _fields(cells: Cells) -> tuple[Cells, Cells, Cells]:
    """Split cells into day, time of day and zone, each with few distinct values to parse."""
    cells = plain_digits(cells)
    picked = sample(cells)
    for pattern, replacement in _REWRITES:
        if pc.match_substring_regex(picked, pattern).true_count:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    day, clock, zone, year = pc.extract_regex(cells, _STAMP).flatten()
    return pc.binary_join_element_wise(day, year, ""), clock, zone


def _by_format(cells: Cells, date_format: str, utc: bool) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(cells.to_pylist(), format=date_format, errors="coerce", utc=utc)
    except (ValueError, re.error) as error:
        raise LagwiseError(f"data.date_format={date_format} cannot be used: {error}") from None


def _refuse_days_with_no_year(name: str, texts: list[str], readings: list[dict[str, Day]]) -> None:
    """Jan 05, Jan 06 would otherwise be read as two years."""
    if len(texts) < 2 or not all("month" in reading for reading in readings):
        return
    years, months, _ = np.transpose([reading["month"] for reading in readings])
    repeated = np.diff(months) == 0
    if years.max() <= 31 and repeated.mean() > 0.5 and (" " in texts[0] or not repeated.all()):
        raise column_error(
            name,
            f"has {quoted(texts[0])}, which seems to lack its year. "
            "Add it, or set data.date_format.",
        )


def _chosen_order(
    name: str,
    texts: list[str],
    readings: list[dict[str, Day]],
    options: ReadOptions,
    through_the_day: bool,
) -> tuple[str, np.ndarray]:
    """The order of fields that fits every day, and the days since 1970 that it gives."""
    settled = [*map(_settled, readings)]
    if all(settled):
        return "", _day_numbers(settled)
    dayfirst = options.dayfirst
    given = "dmy" if dayfirst else "mdy"
    tried = {
        order: [day or reading.get(order) for day, reading in zip(settled, readings, strict=True)]
        for order in (("dmy", "mdy", "named", "ymd") if dayfirst is None else (given, "named"))
    }
    fitting = {order: _day_numbers(days) for order, days in tried.items() if all(days)}
    if not fitting:
        misfits = dict.fromkeys(texts[days.index(None)] for days in tried.values())
        fault = "mixes orders" if dayfirst is None else "does not fit data.dayfirst"
        raise column_error(
            name, f"{fault}, as in {listing(misfits)}. Write its days and months one way."
        )
    unevenness = {order: _unevenness(days) for order, days in fitting.items()}
    best = [order for order in fitting if unevenness[order] <= 2 * min(unevenness.values()) + 0.01]
    # Read 24-01-05, 24-01-06 as consecutive days, not as 24 January of two years. The exception is
    # a leading 1, 30 or 31, which is a plausible day for yearly data.
    if "ymd" in best[1:] and np.ptp(fitting["ymd"]) < np.ptp(fitting[best[0]]):
        leading = next(reading["ymd"][0] for reading in readings if "ymd" in reading)
        best = best if leading in (1, 30, 31) else ["ymd"]
    # With several rows a day, prefer the order that makes the days consecutive.
    if through_the_day:
        best = [order for order in best if (distinct_gaps(fitting[order]) == 1).all()] or best
    order = best[0]
    if best[:2] == ["dmy", "mdy"]:
        differ = fitting["dmy"] != fitting["mdy"]
        example = texts[differ.argmax()]
        # Dates with points, such as 01.02.2024, are day first by convention.
        if differ.any() and "." not in example:
            if options.usual_dayfirst is None:
                raise column_error(
                    name,
                    f"has {quoted(example)}, which could have the day or the month "
                    "first. Set data.dayfirst=true or data.dayfirst=false.",
                )
            order = "dmy" if options.usual_dayfirst else "mdy"
    return order, fitting[order]


def _settled(reading: dict[str, Day]) -> Day | None:
    """The day, if it goes with any order in its column, as 2024-01-31 and 31 Jan 2024 do."""
    match [*reading.items()]:
        case [("month" | "period", day)]:
            return day
        case [("named" | "ymd", day)] if day[0] >= CENTURY:
            return day
    return None


def _day_numbers(days: Sequence[Day | None]) -> np.ndarray:
    year, month, day = np.array(days).T
    if (short := year < CENTURY).any():
        year[short] = _full_years(year[short])
    months = ((year - EPOCH_YEAR) * MONTHS_A_YEAR + month - 1).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64) + day - 1


def _full_years(years: np.ndarray) -> np.ndarray:
    """Expand two-digit years to the shortest span, starting at most ten years from now."""
    distinct = np.unique(years)
    first = np.roll(distinct, -1)[np.diff(distinct, append=distinct[0] + CENTURY).argmax()]
    years = _THIS_CENTURY + first + (years - first) % CENTURY
    ahead = years - date.today().year
    return years - CENTURY if ahead.min() > 10 or ahead.max() > 30 else years


def _unevenness(days: np.ndarray) -> float:
    """How irregular the days are: 0 if sorted and evenly spaced.

    Swapping day and month typically gives large jumps and changes of direction.
    """
    gaps = distinct_gaps(days)
    if not len(gaps):
        return 0.0
    ratios, moves = gaps / np.median(gaps), np.diff(days)
    off_beat = np.mean(abs(ratios - 1) > 0.15)
    leaps = max(ratios.mean() - 1.1, 0)
    return off_beat + leaps + min((moves > 0).mean(), (moves < 0).mean())


def read_day(text: str) -> dict[str, Day]:
    """Every reading of the text, by the order of its fields: "dmy", "mdy", "ymd" and so on."""
    text = _FILLERS.sub(" ", text.lower())
    if _NO_DAY.search(text):
        return {}
    days = {}
    for order, fields in _ways(re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)).items():
        year, month, day = map(int, fields)
        with suppress(ValueError):
            date(year or _THIS_CENTURY, month, day)  # raises if there is no such day
            if len(fields[0]) > 1:  # a year has two digits or four
                days[order] = year, month, day
    return days


def _ways(words: list[str], numbers: list[str]) -> dict[str, Sequence[Any]]:
    """The year, month and day under each order that may fit, whether or not that day exists."""
    has_century = 4 in map(len, numbers)
    match words, sorted(numbers, key=len, reverse=True):
        case [], [digits] if compact := re.fullmatch("(....)(..)(..)", digits):
            return {"ymd": compact.groups()}
        case [], [year, month] if has_century:
            return {"month": (year, month, 1)}
        case [], [_, _, _]:
            first, second, third = numbers
            return {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": numbers}
        case ["w"], [year, week] if has_century:
            with suppress(ValueError):
                return {"ymd": str(date.fromisocalendar(int(year), int(week), 1)).split("-")}
        # 2024Q1, Q1 2024, 1Q24, 2024M01 or 2024-H2
        case [letter], [year, part] if letter in _MONTHS_IN:
            if has_century or (letter == "q" and len(part) == 1):
                return {"period": (year, (int(part) - 1) * _MONTHS_IN[letter] + 1, 1)}
        case [word], [year] if named := MONTHS.get(fold(word)):
            return {"month": (year, named, 1)}
        case [word], [_, _] if named := MONTHS.get(fold(word)):
            first, second = numbers
            return {"named": (second, named, first), "ymd": (first, named, second)}
    return {}


def read_clock(text: str) -> timedelta | None:
    """The time since midnight. 24:00 is the end of the day."""
    *fields, fraction = [*re.findall(r"\d+", text), "0", "0", "0", "0"][:4]
    hours, minutes, seconds = map(int, fields)
    half = re.search(r"[ap]", text.lower())
    if hours > (_NOON if half else HOURS_A_DAY) or minutes > 59 or seconds > 60:
        return None
    if half:
        hours = hours % _NOON + (_NOON if half[0] == "p" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=float(f"{seconds}.{fraction[:6]}"))


def write_clock(time: timedelta) -> str:
    """The inverse of `read_clock`. Hours may pass 24, as those of a duration do."""
    if time.days < 0:
        return f"-{write_clock(-time)}"
    hours, rest = divmod(time, timedelta(hours=1))
    return f"{hours:02}{str(rest).removeprefix('0')}"


def _read_offset(text: str) -> timedelta | None:
    """The time ahead of UTC."""
    text = _ZONE_OFFSETS.get(text.lower(), text)
    if not (found := re.search(r"([+-])(1[0-4]|0?\d):?(\d\d)?(?!\d)", text)):
        return None
    sign, hours, minutes = found.groups("0")
    return timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
