"""Parsing a single date, time of day or UTC offset in its many formats."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta

from lagwise.core.names import fold

# Year, month and day. A year below 100 was written with two digits.
Day = tuple[int, int, int]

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

ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[ap]\.?m\.?)?|\d{1,2} ?[ap]\.?m\.?"
# Beside an offset, a zone's name adds nothing. CET-1 is not read, since its sign is the reverse.
_OFFSET = r"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]{2,5} ?[+-]\d\d:?\d\d"
ZONE = rf"(?:{_OFFSET})(?: [a-z]{{2,5}}| ?[(\[].*[)\]])?|{'|'.join(ZONE_HOURS)}"


def read_day(text: str) -> dict[str, Day]:
    """Every reading of the text, by the order of its fields: "dmy", "mdy", "ymd" and so on."""
    text = _FILLERS.sub(" ", text.lower())
    if re.fullmatch(r"[+-]?\d+[.,]\d+", text.strip()) or re.search(r"[^\w\s./,'-]", text):
        return {}
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text)
    if any(len(number) > 8 for number in numbers):
        return {}
    return {order: day for order, day in _readings(words, numbers) if _exists(*day)}


def _readings(words: list[str], numbers: list[str]) -> Iterator[tuple[str, Day]]:
    """The ways to take a date's words and numbers, whether or not such a day exists."""
    match words, sorted(numbers, key=len, reverse=True):
        case [], [digits] if len(digits) == 8:
            yield "compact", (int(digits[:4]), int(digits[4:6]), int(digits[6:]))
        case [], [year, month] if len(year) == 4 and len(month) <= 2:
            yield "month", (int(year), int(month), 1)
        case [], [_, _, _]:
            yield from _in_orders(numbers, dmy="dmy", mdy="mdy", ymd="ymd")
        case ["w"], [year, week] if len(year) == 4:
            with suppress(ValueError):
                monday = date.fromisocalendar(int(year), int(week), 1)
                yield "period", (monday.year, monday.month, monday.day)
        case [letter], [year, part] if letter in _MONTHS_IN:
            # 2024Q1, Q1 2024, 1Q24, 2024M01 or 2024-H2
            if len(year) == 4 or (letter == "q" and len(year) == 2 and len(part) == 1):
                yield "period", (int(year), (int(part) - 1) * _MONTHS_IN[letter] + 1, 1)
        case [word], [year] if fold(word) in MONTHS and _is_year(year):
            yield "month", (int(year), MONTHS[fold(word)], 1)
        case [word], [_, _] if fold(word) in MONTHS:
            yield from _in_orders([str(MONTHS[fold(word)]), *numbers], named="mdy", ymd="myd")


def _in_orders(numbers: list[str], **orders: str) -> Iterator[tuple[str, Day]]:
    """Three numbers as a date. Each order says which is the year, the month and the day."""
    for name, order in orders.items():
        year, month, day = (numbers[order.index(part)] for part in "ymd")
        if _is_year(year) and len(month) <= 2 and len(day) <= 2:
            yield name, (int(year), int(month), int(day))


def _is_year(digits: str) -> bool:
    return len(digits) == 2 or (len(digits) == 4 and int(digits) >= 100)


def _exists(year: int, month: int, day: int) -> bool:
    try:
        date(year if year >= 100 else 2000 + year, month, day)
    except ValueError:
        return False
    return True


def read_clock(text: str) -> timedelta | None:
    """The time since midnight. 24:00 is the end of the day."""
    *fields, fraction = [*re.findall(r"\d+", text), "0", "0", "0", "0"][:4]
    hours, minutes, seconds = map(int, fields)
    half = re.search(r"[ap]", text.lower())
    if hours > (12 if half else 24) or minutes > 59 or seconds > 60:
        return None
    if half:
        hours = hours % 12 + (12 if half[0] == "p" else 0)
    microseconds = int(fraction[:6].ljust(6, "0"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds, microseconds=microseconds)


def write_clock(time: timedelta) -> str:
    """The inverse of `read_clock`. Hours may pass 24, as those of a duration do."""
    if time.days < 0:
        return f"-{write_clock(-time)}"
    hours, rest = divmod(time, timedelta(hours=1))
    return f"{hours:02}{str(rest).removeprefix('0')}"


def read_offset(text: str) -> timedelta | None:
    """The time ahead of UTC."""
    if text.lower() in ZONE_HOURS:
        return timedelta(hours=ZONE_HOURS[text.lower()])
    match = re.search(r"([+-])(\d\d?):?(\d\d)?(?!\d)", text)
    if match is None or int(match[2]) > 14:
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return -offset if match[1] == "-" else offset
