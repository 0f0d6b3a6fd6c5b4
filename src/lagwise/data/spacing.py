"""Finds the grid of time stamps that may jitter, skip steps or change their rate."""

import numpy as np

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import (
    DAY,
    FIRST_MONDAY,
    HOUR,
    MILLISECOND,
    MINUTE,
    MONDAY_TO_FRIDAY,
    SECOND,
    Frequency,
)
from lagwise.data.grid import MONTH_END, TimeGrid, calendar_units

_ROUND_TIMES = (HOUR, 15 * MINUTE, MINUTE, SECOND, MILLISECOND)


def grid_through(ticks: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    """The grid whose stamps lie closest to these ascending times."""
    if frequency.hours:
        return TimeGrid(frequency, 0, zone, wall=True)
    if frequency.on_calendar:
        return _calendar_grid(to_wall(ticks, zone), frequency, zone)
    step = frequency.count
    if zone and step > HOUR:
        wall = to_wall(ticks, zone)
        if np.count_nonzero(np.diff(wall) % step) < np.count_nonzero(np.diff(ticks) % step):
            return TimeGrid(frequency, anchor(wall, step), zone, wall=True)
    return TimeGrid(frequency, anchor(ticks, step), zone)


def grid_of_periods(ticks: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    """The grid of whole hours, days, weeks from Monday, or months that covers these times."""
    if frequency.on_calendar:
        weeks = frequency.unit == "day" and frequency.count % 7 == 0
        return TimeGrid(frequency, FIRST_MONDAY if weeks else 0, zone)
    if zone is None or frequency.count > HOUR or frequency.hours:
        return TimeGrid(frequency, 0, zone, wall=zone is not None)
    return TimeGrid(frequency, int(ticks[0] - to_wall(ticks[:1], zone)[0]), zone)


def anchor(ticks: np.ndarray, step: float) -> float:
    """A grid origin that fits the time stamps.

    It has the phase that most stamps share. If they jitter, it is a round time within their spread
    of phases, or their mean or middle phase, whichever puts the fewest stamps on one grid point.
    """
    start = ticks[0].item()
    phases = (ticks - start) % step
    if not phases.any():
        return start
    whole = ticks.dtype.kind == "i"
    if not whole and np.abs((phases / step + 0.5) % 1 - 0.5).max() < 1e-6:
        return start
    sizes, counts = np.unique(phases, return_counts=True)
    if 2 * counts.max() > len(ticks):
        return ticks[np.argmax(phases == sizes[counts.argmax()])].item()
    empty = np.diff(sizes, append=sizes[0] + step)
    reach = (step - empty.max()) / 2
    middle = sizes[(empty.argmax() + 1) % len(sizes)] + reach
    mean = np.angle(np.exp(2j * np.pi * phases / step).mean()) / (2 * np.pi) * step
    units = [step, *(unit for unit in _ROUND_TIMES if whole and unit < step)]
    marks = [round((start + middle) / unit) * unit for unit in units]
    marks = [mark for mark in marks if abs(mark - start - middle) <= reach]
    best = min([*marks, start + mean, start + middle], key=lambda m: collisions(ticks, m, step))
    return round(best) if whole else float(best)


def collisions(ticks: np.ndarray, origin: float, step: float) -> int:
    """How many stamps round to the same grid point as the one before them."""
    return int(np.count_nonzero(np.diff(np.floor((ticks - origin) / step + 0.5)) == 0))


def local_days(wall: np.ndarray) -> tuple[np.ndarray, int]:
    """Each stamp's day, and how long before midnight a stamp counts for the next day."""
    days, times = np.divmod(wall, DAY)
    if np.ptp(times) > DAY // 2:
        shifted_days, shifted_times = np.divmod(wall + DAY // 2, DAY)
        straddles_midnight = (_repeats(shifted_days), np.ptp(shifted_times))
        if straddles_midnight < (_repeats(days), np.ptp(times)):
            return shifted_days, DAY // 2
    return days, 0


def month_shift(days: np.ndarray) -> int:
    """Days to add so that readings taken around the 1st each fall in a month of their own."""
    monthly = Frequency("month")
    shared = _repeats(calendar_units(days, monthly))
    return 14 if shared and not _repeats(calendar_units(days + 14, monthly)) else 0


def _calendar_grid(wall: np.ndarray, frequency: Frequency, zone: str | None) -> TimeGrid:
    days, early = local_days(wall)
    clock = 0 if early else _commonest(wall % DAY, otherwise=0)
    shift = month_shift(days) if frequency.unit == "month" else 0
    units = calendar_units(days + shift, frequency)
    count = int(frequency.count)
    origin = int(np.bincount(units % count).argmax())
    day, rolled = _day_of_month(days) if frequency.unit == "month" and not shift else (1, False)
    early += shift * DAY
    return TimeGrid(frequency, origin, zone, clock=clock, early=early, day=day, rolled=rolled)


def _day_of_month(days: np.ndarray) -> tuple[int, bool]:
    """The day that monthly stamps fall on, and whether it moves off weekends."""
    monthly = Frequency("month")
    months = calendar_units(days, monthly)
    numbers = days - TimeGrid(monthly).ticks(months) // DAY + 1
    usual = int(np.bincount(numbers).argmax())
    rules = [(day, rolled) for rolled in (False, True) for day in (MONTH_END, 1, usual)]

    def misses(rule: tuple[int, bool]) -> int:
        grid = TimeGrid(monthly, day=rule[0], rolled=rule[1])
        return int(np.count_nonzero(grid.ticks(months) // DAY != days))

    return (1, False) if (numbers == 1).all() else min(rules, key=misses)


def _commonest(values: np.ndarray, otherwise: int) -> int:
    """The value that more than half of the items have, or else `otherwise`."""
    middle = np.sort(values)[len(values) // 2]
    return int(middle) if 2 * np.count_nonzero(values == middle) > len(values) else otherwise


def _repeats(ascending: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(ascending) == 0))


# This many equal gaps in a row are taken as a sampling rate, not as chance.
_SUSTAINED = 8
_BLOCK = 32
# Midnights are an hour more or less apart when the clocks change.
_WHOLE_DAYS = (0, HOUR, DAY - HOUR)
_ROUND_NUMBERS = [digits * 10.0**power for power in range(13) for digits in (1, 2, 2.5, 4, 5)]
_ROUND_DURATIONS = [
    *(step for step in _ROUND_NUMBERS if step < SECOND),
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)),
    *(n * HOUR for n in (1, 2, 3, 4, 6, 8, 12, 24)),
]


def detect_frequency(ticks: np.ndarray, dated: bool, zone: str | None = None) -> Frequency:
    """The frequency of ascending, distinct times. Where the rate changes, the finest one."""
    if len(ticks) < 2:
        if dated:
            raise LagwiseError("One time stamp shows no frequency: a series needs more rows.")
        return Frequency()
    if not dated:
        return _numeric_frequency(ticks)
    gaps = np.diff(ticks)
    step = _exact_step(gaps)
    if (step or _typical_gap(gaps)) >= 0.8 * DAY and (step is None or step % DAY in _WHOLE_DAYS):
        days = np.unique(local_days(to_wall(ticks, zone))[0])
        if len(days) >= 0.9 * len(ticks) and len(days) > 1:
            return _calendar_frequency(days)
    count = step or _jittered_step(ticks, _ROUND_DURATIONS, 1)
    return (
        Frequency("day", int(count // DAY)) if count % DAY == 0 else Frequency("microsecond", count)
    )


def detected_or_none(ticks: np.ndarray, dated: bool, zone: str | None) -> Frequency | None:
    try:
        return detect_frequency(ticks, dated, zone)
    except LagwiseError:
        return None


def choose_a_step(ticks: np.ndarray, dated: bool) -> str:
    """Advice for rows at no steady rate, with a step that most periods have a row for."""
    long_gap = np.quantile(np.diff(ticks), 0.75)
    steps = {"1s": SECOND, "1min": MINUTE, "1h": HOUR, "D": DAY, "W": 7 * DAY, "MS": 31 * DAY}
    step = next((name for name, span in steps.items() if span >= long_gap), "YS")
    example = f", such as {step}," if dated else ""
    return (
        f"Set data.frequency{example} and data.aggregate: sum for events such "
        "as orders, mean for readings."
    )


def _numeric_frequency(numbers: np.ndarray) -> Frequency:
    scale = 1.0
    if (numbers % 1).any():
        scale = 10.0 ** (6 - np.floor(np.log10(np.median(np.diff(numbers)))))
    ticks = np.unique(np.rint((numbers - numbers[0]) * scale))
    step = (_exact_step(np.diff(ticks)) or _jittered_step(ticks, _ROUND_NUMBERS, 0)) / scale
    if scale != 1 and collisions(ticks, 0, step * scale) == 0:
        # A step such as 1/12 is rounded in every gap, but not in the whole span.
        whole = float(numbers[-1] - numbers[0])
        step = float(f"{whole / max(round(whole / step), 1):.12g}")
    return Frequency("number", int(step) if step % 1 == 0 else float(step))


def _exact_step(gaps: np.ndarray) -> int | None:
    """The smallest gap that recurs in a long run, or that divides nearly all gaps; else None."""
    changes = np.flatnonzero(np.diff(gaps, prepend=0, append=0))
    sustained = gaps[changes[:-1][np.diff(changes) >= min(_SUSTAINED, len(gaps))]]
    sizes, counts = np.unique(gaps, return_counts=True)
    held = sustained.min() if len(sustained) else np.inf
    for size in sizes[(counts >= 0.1 * len(gaps)) & (sizes < held)]:
        repeated = counts[sizes == size][0] > 2 or size == sizes[counts.argmax()]
        if repeated and counts[sizes % size == 0].sum() >= 0.9 * len(gaps):
            return int(size)
    if not len(sustained):
        return None
    # A clock that ticks at 1/3 s, printed in milliseconds, has gaps that differ by rounding alone.
    rounded = counts[(sizes != held) & (np.abs(sizes - held) <= 0.05 * held)].sum()
    return None if rounded > 0.02 * len(gaps) else int(held)


def _typical_gap(gaps: np.ndarray) -> float:
    """The median gap, in the densest stretch if the rate changes."""
    typical = float(np.median(gaps))
    if len(gaps) >= 2 * _BLOCK:
        blocks = np.median(gaps[: len(gaps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK), axis=1)
        dense = blocks[blocks < 0.6 * typical]
        if len(dense) >= 0.05 * len(blocks):
            return float(np.median(dense[dense < 1.5 * dense.min()]))
    return typical


def _jittered_step(ticks: np.ndarray, round_steps: list[float], unit: int) -> float:
    """The step of jittering stamps: a round one if it fits, or else the mean step.

    `unit` is a tick in microseconds, or 0 if the times are plain numbers.
    """
    gaps = np.diff(ticks)
    typical = _typical_gap(gaps)
    near = [step for step in round_steps if 0.7 <= step / typical <= 1.4]
    for step in sorted(near, key=lambda step: abs(np.log(step / typical))):
        if _keeps_time(ticks, step):
            return int(step) if step % 1 == 0 else step
    steps = np.rint(gaps / typical)
    short = steps <= 3
    step = float(gaps[short].sum() / max(steps[short].sum(), 1))
    if step <= 0 or np.mean(np.abs(gaps / typical - np.maximum(steps, 1)) < 0.25) < 0.75:
        # Intermittent data, such as sales on one day in ten, still have a daily step.
        divisor = np.gcd.reduce(gaps.astype(np.int64))
        if divisor in round_steps and divisor == gaps.min() and typical <= 20 * divisor:
            return int(divisor)
        raise LagwiseError(
            "The time stamps are too irregular to show a frequency. "
            + choose_a_step(ticks * unit, unit > 0)
        )
    return step


def _keeps_time(ticks: np.ndarray, step: float) -> bool:
    """Whether the stamps stay near the points of a grid with this step, about one to a point."""
    rows = len(ticks)
    origin = anchor(ticks, step)
    shared = collisions(ticks, origin, step)
    marks = np.floor((ticks - origin) / step + 0.5)
    if shared == 0 and marks[-1] - marks[0] == rows - 1:
        return True
    # Mean resultant length of the phases: near 1 if stamps follow the grid, near 0 if unrelated.
    coherence = np.abs(np.exp(2j * np.pi * ((ticks - origin) / step)).mean())
    return bool(shared <= 0.05 * rows and coherence > min(3 / np.sqrt(rows), 0.8))


def _calendar_frequency(days: np.ndarray) -> Frequency:
    gaps = np.diff(days)
    if months := _month_step(days + month_shift(days)):
        return Frequency("month", months)
    step = _exact_step(gaps) or round(_jittered_step(days, [1, 7, 14, 28], DAY))
    dates = days.astype("datetime64[D]")
    days_of_month = np.unique(dates - dates.astype("datetime64[M]"))
    if 13 <= step <= 17 and len(days) >= 8 and len(days_of_month) <= 5:
        raise LagwiseError(
            "Rows come twice a month, at no even step. Set data.time=false to take them in "
            "order, or data.frequency=MS with data.aggregate=mean or sum."
        )
    if step == 1 and (workdays := working_days(days)):
        return Frequency("workday", 1, workdays)
    return Frequency("day", step)


def _month_step(days: np.ndarray) -> int | None:
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    gaps, month_gaps = np.diff(days), np.diff(months.astype(np.int64))
    if np.median(gaps) < 27 or np.mean(month_gaps == 0) > 0.02:
        return None
    same_day = np.ptp(days - months.astype("datetime64[D]").astype(np.int64)) == 0
    month_ends = ((days + 1).astype("datetime64[D]").astype("datetime64[M]") != months).all()
    if len(gaps) > 2 and not (gaps % gaps.min()).any() and not (same_day or month_ends):
        return None  # every 28 or 30 days, which drifts through the months
    month_gaps = month_gaps[month_gaps > 0]
    return _exact_step(month_gaps) or int(np.gcd.reduce(month_gaps))


def working_days(days: np.ndarray) -> str | None:
    """A mask of working days from Monday, or None unless some weekdays are almost absent."""
    counts = np.bincount((days + 3) % 7, minlength=7)
    worked = "".join("1" if count > 0.05 * counts.max() else "0" for count in counts)
    span = days[-1] - days[0]
    if span < 28:
        # In under four weeks of data, other days may be absent by chance: trust only a weekend.
        return MONDAY_TO_FRIDAY if span >= 7 and worked.endswith("00") else None
    return worked if "0" in worked else None
