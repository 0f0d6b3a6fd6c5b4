"""Where series are cut into an older part to learn from and a newer part to score."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.clock import from_wall, to_ticks
from lagwise.core.errors import LagwiseError, require_number
from lagwise.core.frequency import Frequency, Length
from lagwise.core.limits import TINY
from lagwise.data.grid import TimeGrid
from lagwise.data.panel import Origins, Panel

# Cutting all series at one moment must leave this share of their training rows.
MIN_SHARE_BEFORE_COMMON_CUT = 2 / 3
TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?")


def check_tail(option: str, tail: float) -> None:
    require_number(option, tail)
    if tail >= 1 and (tail % 1 or (tail == 1 and isinstance(tail, float))):
        raise LagwiseError(f"{option} is a share below 1, or a count of rows; got {tail}.")


def rows_before_tail(lengths: np.ndarray, tail: float) -> np.ndarray:
    """Each series' rows without its `tail`, which is a share or a count."""
    held = np.full_like(lengths, tail) if tail >= 1 else np.ceil(lengths * tail - 1e-9)
    return (lengths - held.astype(int)).clip(0)


def at_one_time(panel: Panel, cuts: np.ndarray) -> np.ndarray:
    """Each series' rows before the cut of the longest among those that end last."""
    ends = panel.ticks(panel.ends)
    longest = (panel.lengths * (ends == ends.max())).argmax()
    return rows_before(panel, panel.series[longest].grid.ticks(cuts[longest, None]))


def rows_before(panel: Panel, moment: np.ndarray) -> np.ndarray:
    """How many rows each series has before a time, which is an array of one."""
    return positions_at(panel, moment, np.less)[:, 0].clip(-1, panel.lengths - 1) + 1


def positions_at(panel: Panel, ticks: np.ndarray, counts: np.ufunc = np.less_equal) -> np.ndarray:
    """(series, times): the last position whose stamp is not after each time, or that `counts`."""
    nearest = panel.nearest(ticks)
    stamps = panel.ticks(Origins(panel.ends.owner.repeat(len(ticks)), nearest.ravel()))
    return nearest - ~counts(stamps.reshape(nearest.shape), ticks)


def require_moment(option: str, given: object, grid: TimeGrid) -> np.ndarray:
    """A user's time as an array of one tick. Only the year first leaves no doubt of the month."""
    with suppress(ValueError):
        if not grid.dated:
            return np.array([float(str(given))])
        if pd.notna(moment := pd.to_datetime(str(given), format="ISO8601")):
            return grid.tick_of(moment)
    kind = "a time such as 2024-01-31" if grid.dated else "a number, as there are no dates"
    raise LagwiseError(f"{option}, or {kind}; got {given!r}.")


def next_time_of_day(option: str, given: object, grid: TimeGrid, tick: int) -> pd.Timestamp:
    """The first local time from a `tick` on at which the clock shows a user's time of day."""
    if grid.frequency.on_calendar or not grid.dated:
        raise LagwiseError(f"{option}={given} needs times that are less than a day apart.")
    if not (found := TIME_OF_DAY.fullmatch(str(given))):
        raise LagwiseError(f"{option} is a time of day such as 09:00; got {given!r}.")
    clock = pd.Timedelta(hours=int(found[1]), minutes=int(found[2]))
    return (_local_time(tick, grid) - clock).ceil("D") + clock


def _local_time(tick: int, grid: TimeGrid) -> pd.Timestamp:
    return pd.Timestamp(tick, unit="us", tz=grid.zone).tz_localize(None)


def spaced_origins(
    panel: Panel, first: np.ndarray, stop: np.ndarray, stride: Length, at: object
) -> Origins:
    """From `first` up to `stop` in each series. A time of day, days and months keep local time."""
    grid, frequency = panel.series[0].grid, panel.schema.frequency
    steps, ticks = frequency.steps_in(stride), panel.ticks(Origins(panel.ends.owner, first))
    counts: np.ufunc
    if at is not None:
        start, counts = next_time_of_day("backtest.at", at, grid, ticks.min()), np.less_equal
    elif isinstance(stride, Frequency) and stride.on_calendar and stride.unit != frequency.unit:
        # It is the first steps that keep the stride, so that each forecast begins a month.
        following = panel.ticks(Origins(panel.ends.owner, first + 1))
        start, counts = _local_time(following.min(), grid), np.less
    else:
        return Origins.between(first, stop, steps)
    if not isinstance(stride, Frequency):
        stride = Frequency("day", max(round(steps / frequency.steps_in(Frequency("day"))), 1))
    offset: Any = pd.offsets.BDay(int(stride.count))
    if stride.unit != "workday":
        offset = pd.DateOffset(**{f"{stride.unit}s": stride.count})
    times = pd.date_range(start, _local_time(panel.ticks(panel.ends).max(), grid), freq=offset)
    positions = positions_at(panel, from_wall(to_ticks(times), grid.zone), counts)
    # A day off has the origin of the day before.
    kept = np.diff(positions, prepend=-1) > 0
    kept &= (first[:, None] <= positions) & (positions < stop[:, None])
    return Origins(kept.nonzero()[0], positions[kept])


@dataclass(frozen=True, eq=False)
class Split:
    """Each series' first `training` rows are learned from, and rows `start` to `stop` are scored.

    Validation, backtests and the DataModule all split in this way.
    """

    training: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def at(
        cls, panel: Panel, cuts: np.ndarray, stop: np.ndarray | None = None, shared: bool = True
    ) -> "Split":
        """At each series' cut; or, for a `shared` model, at a moment that they have in common."""
        stop = panel.lengths if stop is None else stop
        training = np.minimum(_shared_rows(panel, cuts) if shared else cuts, stop)
        return cls(training, np.maximum(cuts, training), stop)

    def origins(self, history: int = 1) -> Origins:
        """Those whose first step is scored, and that have so many rows of `history`."""
        return Origins.between(np.maximum(self.start, history) - 1, self.stop - 1)


def _shared_rows(panel: Panel, cuts: np.ndarray) -> np.ndarray:
    """Each series' rows that a shared model may learn from, if each is to be scored after its cut.

    Series that overlap in time stop at one moment, so that none is scored on a time that another
    was trained on. That moment is their earliest cut that leaves enough to learn from. A series is
    then scored after the later of its own cut and that moment, and so not at all if it ends first.
    """
    if not panel.many_series or panel.schema.time is None:
        return cuts
    first, cut, last = (
        panel.ticks(replace(panel.ends, position=rows))
        for rows in (0 * cuts, cuts, panel.lengths - 1)
    )
    stops = cuts.copy()
    for group in _overlapping(first, last):
        moments = np.unique(cut[group][cuts[group] < panel.lengths[group]])
        if not len(moments) or (cut[group] == moments[0]).all():
            continue
        # Counted as if all steps were equally long, which is near enough to choose by.
        rate = (panel.lengths[group] - 1) / np.maximum(last[group] - first[group], TINY)
        needed = MIN_SHARE_BEFORE_COMMON_CUT * cuts[group].sum()
        for moment in moments:
            if ((moment - first[group]) * rate).clip(0, panel.lengths[group]).sum() >= needed:
                break
        stops[group] = rows_before(panel, moment[None])[group]
    return stops


def _overlapping(first: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
    """The series' numbers, in groups that share no time with each other."""
    order = np.argsort(first, kind="stable")
    apart = first[order][1:] > np.maximum.accumulate(last[order])[:-1]
    return np.split(order, np.flatnonzero(apart) + 1)
