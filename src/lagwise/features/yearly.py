"""How far the same date, and the same weekday, stood out in earlier years."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagwise.core.frequency import DAY, WEEK, Frequency
from lagwise.data import gaps
from lagwise.data.grid import TimeGrid
from lagwise.data.holidays import MAX_MOVE, WEEKS_A_YEAR, weeks_moved
from lagwise.data.panel import Origins, tabulated
from lagwise.features.base import Column
from lagwise.features.reader import LocalScales, Reader, Section

SOURCE = "calendar"
YEARS = 3
# A value is compared with the median of those so many weeks away, which share its weekday and hour.
WEEKS_AROUND = np.array([-2, -1, 1, 2])
KINDS = ("date", "weekday")
EARLIER_YEARS = "same time in past years"


def steps_in_week(frequency: Frequency) -> int:
    """0 unless a week is a whole number of steps."""
    if frequency.unit == "workday":
        return frequency.workdays.count("1") if frequency.count == 1 else 0
    if frequency.hours:
        return frequency.open_steps
    whole = frequency.unit in ("day", "microsecond") and WEEK % frequency.span == 0
    return int(WEEK // frequency.span) if whole else 0


@dataclass(frozen=True, eq=False)
class Yearly(Section, tag="section.yearly"):
    """Two columns, one for each of KINDS, for each of `steps`. `week` is a week in steps.

    If `robust`, they hold the median of the years, and else their mean.
    """

    target: str
    steps: np.ndarray
    week: int
    robust: bool = False

    @classmethod
    def of(cls, target: str, steps: Sequence[int], week: int) -> "Yearly":
        columns = tuple(
            Column(f"{target} on the same {kind} of earlier years at step {step}", target, lag)
            for step in steps
            for kind in KINDS
            for lag in [max(WEEKS_A_YEAR * week + 1 - step, 1)]
        )
        return cls(columns, target, np.array(steps), week, robust=True)

    @property
    def history(self) -> int:
        return (YEARS * WEEKS_A_YEAR + MAX_MOVE + WEEKS_AROUND.max()) * self.week

    def for_step(self, step: int, seasons: Sequence[int]) -> np.ndarray:
        return np.flatnonzero(np.repeat(self.steps == step, len(KINDS)))

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        if EARLIER_YEARS in reader.panel.hidden:
            return np.zeros((len(reader.origins), len(keep)))
        reader.panel.require_dates()
        place, kind = np.divmod(keep, len(KINDS))
        ahead = reader.shift + self.steps[place]
        result = np.empty((len(reader.origins), len(keep)))
        # So many years are skipped as would otherwise be read after the origin.
        moved = MAX_MOVE if reader.panel.schema.moving_holidays else 0
        skipped = (ahead // self.week + moved + WEEKS_AROUND.max() + 1) // WEEKS_A_YEAR
        for skip in np.unique(skipped):
            chosen = np.flatnonzero(skipped == skip)
            steps, columns = np.unique(ahead[chosen], return_inverse=True)
            moments, numbers = reader.origins.distinct_after(steps)
            anomalies = self._anomalies(reader, moments, skip)
            result[:, chosen] = anomalies[kind[chosen], numbers[:, columns]]
        return gaps.quotient(result, scales[self.target].scale)

    def _anomalies(self, reader: Reader, moments: Origins, skip: int) -> np.ndarray:
        """(KINDS, moments): over the years that the series has, and 0 if it has none."""
        years = np.arange(1 + skip, YEARS + 1)[:, None]
        owner = moments.owner
        dates = np.empty((len(years), len(moments)), dtype=int)
        for grid, rows, starts in reader.panel.by_grid(owner):
            on_grid = moments.position[rows] + starts
            dates[:, rows] = tabulated(partial(_same_date, grid, years=years), on_grid) - starts
        weekdays = moments.position - WEEKS_A_YEAR * self.week * years
        if reader.panel.schema.moving_holidays:
            weekdays += self.week * weeks_moved(reader.panel, moments, weekdays.T, years.T).T
            # A week has no one date, so it is known by its holidays alone.
            dates = weekdays if self.week == 1 else dates
        earlier = np.stack([dates, weekdays])[..., None]
        channel = reader.channel(self.target)
        a, b, c, d = (channel.values(owner, earlier + self.week * n)[..., 0] for n in WEEKS_AROUND)
        middle = np.maximum(np.minimum(a, b), np.minimum(c, d))
        middle += np.minimum(np.maximum(a, b), np.maximum(c, d))
        anomalies = channel.values(owner, earlier)[..., 0] - middle / 2
        if self.robust and len(years):
            return np.nan_to_num(gaps.median(anomalies, axis=1))
        return np.nansum(anomalies, axis=1) / np.isfinite(anomalies).sum(axis=1).clip(1)


def _same_date(grid: TimeGrid, positions: np.ndarray, years: np.ndarray) -> np.ndarray:
    ticks = grid.ticks(positions)
    days = (ticks // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    earlier = (months - 12 * years).astype("datetime64[D]") + (days - months.astype(days.dtype))
    return grid.nearest(ticks - (days - earlier).astype(np.int64) * DAY)
