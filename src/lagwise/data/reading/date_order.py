"""Deciding the order of day, month and year from a whole column and its spacing."""

import datetime as dt

import numpy as np

from lagwise.data.reading.date_spellings import Day
from lagwise.errors import LagwiseError
from lagwise.names import quoted


class AmbiguousDatesError(LagwiseError):
    """01/02/2024 could be in January or in February."""


def chosen_order(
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
    # Read 24-01-05, 24-01-06 as consecutive days, not as 24 January of two years. The exception is
    # a leading 1, 30 or 31, which is a plausible day for yearly data.
    if "ymd" in best[1:] and np.ptp(options["ymd"]) < np.ptp(options[best[0]]):
        leading = next(reading["ymd"][0] for reading in readings if "ymd" in reading)
        best = best if leading in (1, 30, 31) else ["ymd"]
    # With several rows a day, prefer the order that makes the days consecutive.
    running = [order for order in best if (np.diff(np.unique(options[order])) == 1).all()]
    if through_the_day and running:
        best = running
    if best[:2] == ["dmy", "mdy"]:
        differ = options["dmy"] != options["mdy"]
        example = texts[int(differ.argmax())]
        # Dates with points, such as 01.02.2024, are day first by convention.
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
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return 0.0
    off_beat = np.mean(np.abs(gaps / np.median(gaps) - 1) > 0.15)
    leaps = max(gaps.mean() / np.median(gaps) - 1.1, 0)
    moves = np.diff(days)
    return float(off_beat + leaps + min(np.mean(moves > 0), np.mean(moves < 0)))
