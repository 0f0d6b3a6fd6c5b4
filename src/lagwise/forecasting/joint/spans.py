"""Which steps go into each sum: one step, all so far, the whole horizon, or a calendar period."""

from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Panel
from lagwise.data.time.clock import to_wall
from lagwise.data.time.frequency import DAY, FIRST_MONDAY, Frequency, parse_frequency
from lagwise.data.time.grid import TimeGrid, calendar_units
from lagwise.errors import LagwiseError

STRETCHES = ("horizon", "step", "cumulative")
Over = str | Frequency


def require_over(over: object) -> Over:
    if over in STRETCHES:
        return str(over)
    try:
        if (period := parse_frequency(over)).dated:
            return period
    except LagwiseError:
        pass
    raise LagwiseError(
        f"Totals are over {', '.join(STRETCHES)} or a period such as D, W, MS, QS or YS; got "
        f"{over!r}."
    )


@dataclass(frozen=True, eq=False)
class Spans:
    """The `first` and the `last` step of each sum, as (origins, sums), where it is `whole`.

    A period that has begun has a first step of 0 or less, which counts back into the history.
    """

    first: np.ndarray
    last: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(
        cls, over: Over, panel: Panel, origins: Origins, target: str, steps: np.ndarray
    ) -> "Spans":
        if over != "step" and len(steps) < steps[-1]:
            raise LagwiseError(
                "A total needs every step up to its end, and horizon lists only some. Fit with "
                f"horizon={steps[-1]}."
            )
        if isinstance(over, Frequency):
            return cls._of_periods(over, panel, origins, target, int(steps[-1]))
        last = steps[-1:] if over == "horizon" else steps
        first, shape = last if over == "step" else np.ones_like(last), (len(origins), len(last))
        return cls(*(np.broadcast_to(own, shape) for own in (first, last, True)))

    @classmethod
    def _of_periods(
        cls, period: Frequency, panel: Panel, origins: Origins, target: str, horizon: int
    ) -> "Spans":
        """The last period of an origin may reach beyond the horizon, and is then not whole."""
        frequency = panel.specs[target].frequency or panel.schema.frequency
        if not (frequency.dated and panel.series[0].grid.dated):
            raise LagwiseError("Totals by calendar period need dates: see data.time.")
        if period.span < frequency.span:
            raise LagwiseError(
                f"The series is {frequency.label}, so it has no totals that are {period.label}."
            )
        # A period is at most a tenth longer than the usual one, even where the clocks change.
        reach = int(1.1 * period.span / frequency.span) + 2
        steps, newest = np.arange(-reach, horizon + reach), panel.newest(target, origins)
        found = []
        for grid, rows, starts in panel.by_grid(origins.owner, target):
            ends, numbers = np.unique(newest[rows] + starts, return_inverse=True)
            for number, end in enumerate(ends):
                edges = steps[1:][np.diff(_period_numbers(grid, end + steps, period)) > 0]
                first, last = edges[:-1], edges[1:] - 1
                touched = (last >= 1) & (first <= horizon)
                found.append((rows[numbers == number], first[touched], last[touched]))
        table = np.zeros((2, len(origins), max(len(first) for _, first, _ in found)), dtype=int)
        for rows, first, last in found:
            table[0, rows, : len(first)] = first
            table[1, rows, : len(last)] = last
        return cls(table[0], table[1], (table[1] >= 1) & (table[1] <= horizon))


def _period_numbers(grid: TimeGrid, positions: np.ndarray, period: Frequency) -> np.ndarray:
    """The period that each position's stamp lies in, by local time. Weeks begin on Monday."""
    wall = to_wall(grid.ticks(positions), grid.zone)
    if not period.on_calendar:
        return wall // period.count
    days = wall // DAY - FIRST_MONDAY * (period.unit == "day")
    return calendar_units(days, period) // period.count
