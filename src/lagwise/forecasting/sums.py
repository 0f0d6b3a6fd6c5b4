"""Which values go into each total, which totals a run gives unasked, and their table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, FIRST_MONDAY, Frequency, parse_frequency
from lagwise.core.limits import MAX_JOINT_STEPS
from lagwise.core.names import distinct
from lagwise.data.grid import TimeGrid, calendar_units
from lagwise.data.groups import Grouping, grouped, require_groupings
from lagwise.data.panel import Origins, Output, Panel, PanelChannel, by_target
from lagwise.data.schema import OUTPUT_COLUMNS, Schema
from lagwise.data.series import Series, readings_of
from lagwise.forecasting.repairs import with_gaps
from lagwise.forecasting.tables import keyed_table, stamps

STRETCHES = ("horizon", "step", "cumulative")
Over = str | Frequency


def require_over(over: object) -> Over:
    if over in STRETCHES:
        return str(over)
    with suppress(LagwiseError):
        if (period := parse_frequency(over)).dated:
            return period
    raise LagwiseError(
        f"Totals are over {', '.join(STRETCHES)} or a period such as D, W, MS, QS or YS; got "
        f"{over!r}."
    )


def _period_spans(
    period: Frequency, panel: Panel, origins: Origins, target: str, horizon: int
) -> np.ndarray:
    """(2, origins, periods): the first and last step of those that the horizon touches, then 0."""
    frequency = panel.schema.frequency_of(panel.specs[target])
    if not (frequency.dated and panel.series[0].grid.dated):
        raise LagwiseError("Totals by calendar period need dates: see data.time.")
    if period.span < frequency.span:
        raise LagwiseError(
            f"The series is {frequency.label}, so it has no totals that are {period.label}."
        )
    # A period is at most a tenth longer than the usual one, even where the clocks change.
    reach = int(1.1 * period.span / frequency.span) + 2
    steps, newest = np.arange(-reach, horizon + reach), panel.newest(target, origins)
    # Each of them holds a step, so there are no more periods than steps.
    spans = np.zeros((2, len(origins), horizon), dtype=int)
    for grid, rows, starts in panel.by_grid(origins.owner, target):
        ends = newest[rows] + starts
        for end in np.unique(ends):
            edges = steps[1:][np.diff(_period_numbers(grid, end + steps, period)) > 0]
            first, last = edges[:-1], edges[1:] - 1
            touched = np.array([first, last])[:, None, (last > 0) & (first <= horizon)]
            spans[:, rows[ends == end], : touched.shape[-1]] = touched
    return spans[..., spans[1].any(axis=0)]


def _period_numbers(grid: TimeGrid, positions: np.ndarray, period: Frequency) -> np.ndarray:
    """The period that each position lies in, by local time. Weeks begin on Monday."""
    wall = to_wall(grid.within(positions), grid.zone)
    if not period.on_calendar:
        return wall // period.count
    days = wall // DAY - FIRST_MONDAY * (period.unit == "day")
    return calendar_units(days, period) // period.count


def _amounts(series: Series, target: str, cumulative: bool) -> np.ndarray:
    """What each step came to. Episodes and ignored periods did happen; a wild value is unknown."""
    values, readings = series.values(target).copy(), readings_of(series, target).values
    values[wild := list(series.found(target).wild)] = np.nan
    if not cumulative:
        return np.where(np.isnan(values), readings[1:], values)
    # A meter that misses readings, drops out or sticks is right again afterwards. So the rise is
    # spread over the steps between two sound ones, unless it is a reset or far too large.
    changes = np.diff(pd.Series(readings).interpolate(limit_area="inside"))
    faulty, most = changes < 0, 3 * np.quantile(np.append(values[values > 0], 0), 0.95)
    faulty[wild] = True
    sound = (changes > 0) & (changes <= most) & ~faulty
    stretch = sound.cumsum()
    doubted = ~sound & np.isin(stretch, stretch[faulty])
    spread = pd.Series(changes[doubted]).groupby(stretch[doubted]).transform("mean")
    changes[doubted] = spread.where(spread.between(0, most))
    return np.where(np.isnan(changes), values, changes)


@dataclass(frozen=True)
class Summing:
    """What is added up: `over` which steps, and in which groups. None keeps the series apart."""

    over: Over = "horizon"
    by: tuple[Grouping, ...] | None = None

    @classmethod
    def of(cls, over: object, by: object, schema: Schema) -> "Summing":
        """From a user's arguments."""
        groupings = None if by is None else tuple(require_groupings(by, schema, "by"))
        return cls(require_over(over), groupings)

    @classmethod
    def asked(cls, over: object, by: object, schema: Schema) -> "Summing | None":
        """As `of`, but None unless either argument asks for totals."""
        return None if over is by is None else cls.of(over or "horizon", by, schema)


class Sums:
    """The sums of one target from some origins. A `row` is one group at one origin time.

    `recorded` holds the series before any repair. One that has no origin has ended, and counts
    only in what its groups have `observed`. To score the sums, the `truth` and the baselines are
    `given`, each as (origins, outputs). A step with no truth is then left out of every sum.

    Attributes:
        first: Each sum's first step, as (origins, sums). In a period that has begun it is 0 or
            less, and counts back into the history.
        last: Its last step.
        whole: Whether it ends within the horizon.
        before: How many rows of the history it holds.
        left_out: The steps that add nothing, as (origins, steps): days off, or with no truth.
        rows: Under each grouping, the row that each origin goes into.
        keys: Each row's labels, if series are grouped.
        last_member: Each row's last origin. It stands for all, as they have the same times.
    """

    def __init__(
        self,
        summing: Summing,
        recorded: Panel,
        origins: Origins,
        outputs: Sequence[Output],
        target: str,
        given: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.over, self.by, self.panel, self.origins = summing.over, summing.by, recorded, origins
        self.target, self.given = target, given
        self.places, steps = by_target(outputs)[target]
        self.newest, horizon = recorded.newest(target, origins), steps[-1]
        self.left_out = (
            np.isnan(given["truth"][:, self.places])
            if given
            else recorded.days_off(target, origins, steps)
        )
        if self.over != "step" and len(steps) < horizon:
            raise LagwiseError(
                "A total needs every step up to its end, and horizon lists only some. Fit with "
                f"horizon={horizon}."
            )
        if isinstance(self.over, Frequency):
            self.first, self.last = _period_spans(self.over, recorded, origins, target, horizon)
        else:
            self.last = np.tile(horizon if self.over == "horizon" else steps, (len(origins), 1))
            self.first = self.last if self.over == "step" else np.ones_like(self.last)
        self.whole = (self.last > 0) & (self.last <= horizon)
        self.before = self.whole * (1 - self.first).clip(0)

        numbers = np.arange(len(origins))
        self.rows = [] if self.by else [numbers]
        self.keys: list[dict[str, Any]] = []
        self._times, moments = np.unique(recorded.ticks(origins), return_inverse=True)
        # Under each grouping, the row of each series at each of those times, or -1.
        self._rows_by_time = []
        for grouping in self.by or ():
            groups, labels = grouped(recorded, grouping)
            forecast = np.zeros((len(labels), len(self._times)), dtype=bool)
            forecast[groups[origins.owner], moments] = True
            of_groups = np.full(forecast.shape, -1)
            of_groups[forecast] = len(self.keys) + np.arange(forecast.sum())
            self._rows_by_time.append(of_groups[groups])
            self.rows.append(of_groups[groups[origins.owner], moments])
            self.keys += [
                dict(zip(grouping, labels[group], strict=True)) for group in forecast.nonzero()[0]
            ]
        self.last_member = np.empty(len(self.keys or numbers), dtype=int)
        for rows in self.rows:
            self.last_member[rows] = numbers

    def is_group(self, row: int) -> bool:
        """Whether a row is of more than a single series."""
        return bool(self.keys and set(self.panel.schema.ids) - self.keys[row].keys())

    def begun(self, origins: Origins) -> np.ndarray:
        """(origins, any): the positions in the history that any sum holds, the newest first."""
        return self.panel.newest(self.target, origins)[:, None] - np.arange(self.before.max())

    def amounts(self, origins: Origins) -> np.ndarray:
        """Those at the `begun` positions. A day off with no value is 0."""
        values = self._amounts.observed(origins.owner, self.begun(origins))
        off = self.panel.days_off(self.target, origins, -np.arange(values.shape[1]))
        return np.where(off & np.isnan(values), 0, values)

    @cached_property
    def _amounts(self) -> PanelChannel:
        panel, cumulative = self.panel, self.panel.schema.cumulative
        if self.given:
            return panel.channel(self.target)
        return PanelChannel([_amounts(series, self.target, cumulative) for series in panel.series])

    @cached_property
    def observed(self) -> np.ndarray:
        """(rows, sums): what a period that has begun holds already."""
        panel, before = self.panel, self.before[self.last_member]
        sums = np.zeros(before.shape)
        for rows, members in self._members() if before.any() else ():
            owner, index = members.owner, self.begun(members)
            history = self.amounts(members)
            if not self.given:
                gaps = np.isnan(history) & (
                    index <= panel.newest(self.target, panel.ends)[owner, None]
                )
                history[gaps] = with_gaps(panel).channel(self.target).values(owner, index)[gaps]
            running = np.insert(np.nancumsum(history, axis=1), 0, 0, axis=1)
            np.add.at(sums, rows, np.take_along_axis(running, before[rows], axis=1))
        return sums

    def _members(self) -> Iterator[tuple[np.ndarray, Origins]]:
        """Rows, and a series of each at the row's time, even if it has ended by then."""
        if not self.by:
            yield self.rows[0], self.origins
        for rows in self._rows_by_time:
            positions = self.panel.nearest(self._times)
            yield rows[rows >= 0], Origins(np.nonzero(rows >= 0)[0], positions[rows >= 0])

    def over_steps(self, values: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """From the (origins, outputs, paths) of a part of the origins to (origins, sums, paths)."""
        values = np.where(self.left_out[part, :, None], 0, values[:, self.places])
        if self.over == "step":
            return values
        if self.over == "horizon":
            return values.sum(axis=1, keepdims=True)
        running = np.insert(values.cumsum(axis=1), 0, 0, axis=1)
        edges = np.clip([self.first[part] - 1, self.last[part]], 0, len(self.places))
        before, through = running[np.arange(len(values))[:, None], edges]
        return through - before

    def table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A line for each whole sum. `columns` are (rows, sums). Scored sums name their origin."""
        row, place = np.nonzero(self.whole[self.last_member])
        member = self.last_member[row]
        owner, last = self.origins.owner[member], self.last[member, place]
        steps = {"origin": 0, "time": self.first[member, place], "end": last}
        if self.given:
            columns |= {
                name: self._of(values) + self.observed for name, values in self.given.items()
            }
            columns["truth"][self._of(np.ones_like(self.given["truth"])) == 0] = np.nan
        else:
            del steps["origin"]
        if isinstance(self.over, Frequency):
            columns = {"observed": self.observed} | columns
        lines = {
            name: stamps(self.panel, owner, {self.target: self.newest[member] + step})
            for name, step in steps.items()
        }
        lines |= {"step": last} | {name: values[row, place] for name, values in columns.items()}
        table = keyed_table(self.panel, None if self.by else owner, self.target, lines)
        if not self.by:
            return table
        several = len(self.by) > 1
        labels = pd.DataFrame(self.keys, dtype=object if several else None)
        taken = OUTPUT_COLUMNS.union(table, ["by"] if several else [])
        labels.columns = distinct([*taken, *labels])[len(taken) :]
        if several:
            labels.insert(0, "by", [", ".join(key) or "all" for key in self.keys])
        return labels.take(row).reset_index(drop=True).join(table)

    def time(self, origin: int, step: int) -> str:
        """A step's time, for a message."""
        series = self.panel.series[self.origins.owner[origin]]
        return series.grid_of(self.target).show(self.newest[origin] + step)

    def _of(self, values: np.ndarray) -> np.ndarray:
        """From (origins, outputs) to (rows, sums), without what was `observed`."""
        sums = np.zeros(self.observed.shape)
        for rows in self.rows:
            np.add.at(sums, rows, self.over_steps(values[..., None])[..., 0])
        return sums


# Words in the name of an amount for each step, and words that make it a state or a ratio instead.
AMOUNTS = {
    "sales", "sold", "demand", "units", "quantity", "qty", "orders", "revenue", "turnover",
    "spend", "expenses", "shipments", "deliveries", "visits", "visitors", "arrivals", "calls",
    "admissions", "tickets", "bookings", "transactions", "trips", "rentals", "passengers",
    "births", "deaths", "cases", "clicks", "views", "downloads", "consumption", "production",
    "kwh", "mwh", "gwh", "rainfall", "precipitation",
}  # fmt: skip
STATES = {
    "price", "rate", "ratio", "share", "percent", "pct", "index", "average", "avg", "mean",
    "median", "per", "peak", "max", "min", "stock", "level", "balance", "open", "active",
    "cumulative", "cum", "running", "ytd", "growth", "log", "mw", "kw", "gw",
}  # fmt: skip

# A meter's readings fall only at a reset or a fault: they rise over so many times as often.
METER_RISES = 10


def adds_up(panel: Panel) -> bool:
    """Whether the main target is plainly an amount: by its course, its reading, or its name."""
    schema = panel.schema
    parts = panel.channel(schema.target).parts
    changes = np.hstack([np.diff(values[~np.isnan(values)]) for values in parts])
    if (changes > 0).sum() > METER_RISES * (changes < 0).sum():
        return False
    if schema.aggregate == "sum" or schema.cumulative or schema.hierarchy:
        return True
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", schema.target)
    words = set(re.findall("[a-z]+", spaced.lower()))
    # Demand within a day is as often a power as an amount.
    power = "demand" in words and not schema.frequency.on_calendar
    return bool(words & AMOUNTS) and not (words & STATES or power or schema.aggregate)


def usual_summing(panel: Panel, steps: list[int]) -> Summing | None:
    """The horizon's total, of each series and of all, where it means something."""
    if not (adds_up(panel) and 1 < len(steps) == steps[-1] <= MAX_JOINT_STEPS):
        return None
    return Summing("horizon", usual_groupings(panel))


def usual_groupings(panel: Panel) -> tuple[tuple[str, ...], ...] | None:
    """The levels of a hierarchy, or all series if they end together; and then each series."""
    schema = panel.schema
    if len(panel.series) == 1 or (np.ptp(panel.ticks(panel.ends)) and not schema.hierarchy):
        return None
    levels = [level for level in schema.hierarchy or [()] if {*level} != {*schema.ids}]
    return (*levels, schema.ids)
