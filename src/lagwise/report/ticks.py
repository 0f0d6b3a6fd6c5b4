"""Tick labels that can be read alone. matplotlib's own put a factor or a date in a far corner."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np
from matplotlib.dates import num2date
from matplotlib.ticker import Formatter

SUFFIXES = {"T": 1e12, "B": 1e9, "M": 1e6}
# From the finest unit: a tick's text, and the line that goes under it wherever that changes.
DATE_FORMS = {
    "microsecond": ("%S.%f", "%d %b %Y %H:%M"),
    "second": ("%H:%M:%S", "%d %b %Y"),
    "minute": ("%H:%M", "%d %b %Y"),
    "hour": ("%H:%M", "%d %b %Y"),
    "day": ("%d", "%b %Y"),
    "month": ("%b", "%Y"),
}
# All other units count from 0.
FIRST = {"day": 1, "month": 1}


class NumberTicks(Formatter):
    """As 0.25, 2024, 12,500, 35.5M or 1.5e-07."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.asarray(values, dtype=float)
        size = np.abs(ticks).max(initial=0) or 1.0
        gap = np.abs(np.diff(ticks)).min(initial=size) or size
        # Sums of steps miss 0 by a rounding error.
        ticks = np.where(np.abs(ticks) < 1e-6 * gap, 0, ticks)
        if not 1e-4 <= size < 1e15:
            digits = int(np.log10(size / gap)) + 3
            return [f"{tick:.{digits}g}" for tick in ticks]
        short = ((name, unit) for name, unit in SUFFIXES.items() if unit <= min(size, 1e3 * gap))
        suffix, unit = next(short, ("", 1.0))
        ticks, gap = ticks / unit, gap / unit
        exact = (n for n in range(20) if np.allclose(ticks.round(n), ticks, 0, 1e-3 * gap))
        # A number of four digits may be a year, which takes no comma.
        form = f"{',' * bool(size / unit >= 1e4)}.{next(exact, 20)}f"
        return [f"{tick:{form}}{suffix * bool(tick)}".replace("-", "−") for tick in ticks]


class DateTicks(Formatter):
    """The month or the year stands under the first tick that lies in it."""

    def __init__(self, zone: tzinfo | None) -> None:
        self.zone = zone

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{num2date(x, self.zone or 'UTC'):%Y-%m-%d %H:%M:%S}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        times = [num2date(value, self.zone or "UTC") for value in values]
        units = (u for u in DATE_FORMS if any(getattr(t, u) != FIRST.get(u, 0) for t in times))
        if (unit := next(units, None)) is None:
            return [str(time.year) for time in times]
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        seen = [n for n, value in enumerate(values) if low <= value <= high]
        labels, under = ([f"{time:{own}}" for time in times] for own in DATE_FORMS[unit])
        named = [n for n in seen if n == seen[0] or under[n] != under[n - 1]]
        # Two long lines side by side would run into each other.
        crowded = unit != "month" and len(seen) > 3 and named[:2] == seen[:2]
        for n in named[crowded:]:
            labels[n] += f"\n{under[n]}"
        return labels
