"""Parsing a single date, time of day or UTC offset in its many formats."""

import re
from collections.abc import Iterator
from datetime import date

from lagwise.data.time.frequency import HOUR, MINUTE, SECOND
from lagwise.names import fold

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
_PERIODS = {"q": 3, "h": 6, "s": 6, "m": 1}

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
    fields = re.findall(r"\d+|[^\W\d_]+", text)
    return {order: day for order, day in _readings(fields) if _exists(*day)}


def _readings(fields: list[str]) -> Iterator[tuple[str, Day]]:
    numbers = [field for field in fields if field.isdecimal()]
    words = [field for field in fields if not field.isdecimal()]
    if len(words) > 1 or not numbers or any(len(number) > 8 for number in numbers):
        return
    if words and words[0] in (*_PERIODS, "w"):
        yield from _numbered_period(fields, words[0])
    elif words:
        if month := MONTHS.get(fold(words[0])):
            yield from _with_month(month, numbers)
    elif len(numbers) == 3:
        for order in ("dmy", "mdy", "ymd"):
            field = dict(zip(order, numbers, strict=True))
            if _is_year(field["y"]) and len(field["m"]) <= 2 and len(field["d"]) <= 2:
                yield order, (int(field["y"]), int(field["m"]), int(field["d"]))
    elif len(numbers) == 2:
        year, month_text = sorted(numbers, key=len, reverse=True)
        if len(year) == 4 and len(month_text) <= 2:
            yield "month", (int(year), int(month_text), 1)
    elif len(numbers) == 1 and len(digits := numbers[0]) == 8:
        yield "compact", (int(digits[:4]), int(digits[4:6]), int(digits[6:]))


def _with_month(month: int, numbers: list[str]) -> Iterator[tuple[str, Day]]:
    if len(numbers) == 1 and _is_year(numbers[0]):
        yield "month", (int(numbers[0]), month, 1)
    elif len(numbers) == 2:
        for order, (year, day) in (("named", numbers[::-1]), ("ymd", numbers)):
            if _is_year(year) and len(day) <= 2:
                yield order, (int(year), month, int(day))


def _numbered_period(fields: list[str], letter: str) -> Iterator[tuple[str, Day]]:
    """2024Q1, Q1 2024, 1Q24, 2024M01, 2024-H2 or 2024-W05."""
    numbers = [field for field in fields if field != letter]
    if len(numbers) != 2:
        return
    year, part = sorted(numbers, key=len, reverse=True)
    if len(year) != 4 and not (letter == "q" and len(year) == 2 and len(part) == 1):
        return
    if letter != "w":
        yield "period", (int(year), (int(part) - 1) * _PERIODS[letter] + 1, 1)
        return
    try:
        monday = date.fromisocalendar(int(year), int(part), 1)
    except ValueError:
        return
    yield "period", (monday.year, monday.month, monday.day)


def _is_year(digits: str) -> bool:
    return len(digits) == 2 or (len(digits) == 4 and int(digits) >= 100)


def _exists(year: int, month: int, day: int) -> bool:
    try:
        date(year if year >= 100 else 2000 + year, month, day)
    except ValueError:
        return False
    return True


def read_clock(text: str) -> int | None:
    """Microseconds since midnight. 24:00 is the end of the day."""
    if not text:
        return 0
    hours, minutes, seconds, fraction = [*re.findall(r"\d+", text), "0", "0", "0"][:4]
    hour, half = int(hours), re.search(r"[ap]", text.lower())
    if hour > (12 if half else 24) or int(minutes) > 59 or int(seconds) > 60:
        return None
    if half:
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    microseconds = int(fraction[:6].ljust(6, "0"))
    return hour * HOUR + int(minutes) * MINUTE + int(seconds) * SECOND + microseconds


def write_clock(ticks: int) -> str:
    """The inverse of `read_clock`."""
    seconds, fraction = divmod(abs(ticks), SECOND)
    text = f"{'-' * (ticks < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{text}.{fraction:06}" if fraction else text


def read_offset(text: str) -> int | None:
    """Microseconds ahead of UTC."""
    text = text.lower()
    if text in ZONE_HOURS:
        return ZONE_HOURS[text] * HOUR
    match = re.search(r"([+-])(\d\d?):?(\d\d)?(?!\d)", text)
    if match is None or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE)
