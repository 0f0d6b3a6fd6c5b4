"""Which values go into each total, which totals a run gives unasked, and their table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError, require_choice
from lagwise.core.frequency import DAY, FIRST_MONDAY, Frequency, as_duration, require_length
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
Over = int | str | Frequency
# How each statistic joins two steps. A peak passes over NaN.
STATISTICS: dict[str, Any] = {"sum": np.add, "max": np.fmax, "min": np.fmin}


def require_over(over: object) -> Over:
    if over in STRETCHES:
        return str(over)
    if not isinstance(over, str | bool | Frequency):
        return require_length("totals.over", over)
    if period := as_duration(over):
        return period
    raise LagwiseError(
        f"Totals are over {', '.join(STRETCHES)}, a number of steps, or a period such as D, W, MS, "
        f"QS or YS; got {over!r}."
    )


def _period_spans(
    period: Frequency, panel: Panel, origins: Origins, target: str, ahead: np.ndarray
) -> np.ndarray:
    """(2, origins, periods): the first and last step of those that the horizon touches, then 0."""
    horizon, frequency = ahead[-1], panel.schema.frequency_of(panel.specs[target])
    if not (frequency.dated and panel.dated):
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
            touched = np.array([first, last])[:, None, (last >= ahead[0]) & (first <= horizon)]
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
    statistic: str = "sum"

    @classmethod
    def of(cls, over: object, by: object, statistic: str, schema: Schema) -> "Summing":
        """From a user's arguments."""
        require_choice("totals.statistic", statistic, STATISTICS)
        groupings = None if by is None else tuple(require_groupings(by, schema, "by"))
        return cls(require_over("horizon" if over is None else over), groupings, statistic)

    @classmethod
    def asked(cls, over: object, by: object, statistic: str, schema: Schema) -> "Summing | None":
        """As `of`, but None unless an argument asks for totals."""
        summing = cls.of(over, by, statistic, schema)
        return None if over is None and summing == cls() else summing


class Sums:
    """The sums of one target from some origins. A `row` is one group at one origin time.

    `recorded` holds the series before any repair. One that has no origin has ended, and counts
    only in what its groups have `observed`. To score the sums, the `truth` and the baselines are
    `given`, each as (origins, outputs). A step with no truth is then left out of every sum.
    A `peak` takes a sum's place. That of a group is the peak of its members' sum.

    Attributes:
        first: Each sum's first step, as (origins, sums). In a period that has begun it is 0 or
            less, and counts back into the history.
        last: Its last step.
        whole: Whether all its steps are observed or forecast.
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
        self.target, self.given, self.statistic = target, given, summing.statistic
        self.peak, self.join = self.statistic != "sum", STATISTICS[self.statistic]
        self.places, self.steps = _, steps = by_target(outputs)[target]
        self.newest = recorded.newest(target, origins)
        self.left_out = (
            np.isnan(given["truth"][:, self.places])
            if given
            else recorded.days_off(target, origins, steps)
        )
        if isinstance(self.over, Frequency):
            self.first, self.last = _period_spans(self.over, recorded, origins, target, steps)
        else:
            last = steps[0] + self.over - 1 if isinstance(self.over, int) else steps
            self.last = np.tile(steps[-1] if self.over == "horizon" else last, (len(origins), 1))
            self.first = self.last if self.over == "step" else np.full_like(self.last, steps[0])
        self._edges = steps.searchsorted([self.first, self.last + 1])
        covered = self._edges[1] - self._edges[0] > self.last - self.first.clip(1)
        self.whole = (self.last > 0) & covered
        if not (isinstance(self.over, Frequency) or self.whole.all()):
            raise LagwiseError(
                "A total needs every step up to its end, and the horizon has only some. Fit with "
                f"horizon={self.last.max()}."
            )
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

    def amounts(self, origins: Origins) -> tuple[np.ndarray, np.ndarray]:
        """Those at the `begun` positions, and the mask of the gaps. A day off is none."""
        values = self._amounts.observed(origins.owner, self.begun(origins))
        off = self.panel.days_off(self.target, origins, -np.arange(values.shape[1]))
        return values, np.isnan(values) & ~off

    @cached_property
    def _amounts(self) -> PanelChannel:
        panel, cumulative = self.panel, self.panel.schema.cumulative
        if self.given:
            return panel.channel(self.target)
        return PanelChannel([_amounts(series, self.target, cumulative) for series in panel.series])

    @cached_property
    def observed(self) -> np.ndarray:
        """(rows, sums): what a period that has begun holds already. No value has no peak."""
        panel, before = self.panel, self.before[self.last_member]
        # A column for each position, after one for none.
        added, counted = np.zeros((2, len(before), 1 + before.max()))
        for rows, members in self._members() if before.any() else ():
            owner, index = members.owner, self.begun(members)
            history, gaps = self.amounts(members)
            if not self.given:
                gaps &= index <= panel.newest(self.target, panel.ends)[owner, None]
                history[gaps] = with_gaps(panel).channel(self.target).values(owner, index)[gaps]
            np.add.at(added[:, 1:], rows, np.nan_to_num(history))
            np.add.at(counted[:, 1:], rows, ~np.isnan(history))
        if self.peak:
            added[counted == 0] = np.nan
        return np.take_along_axis(self.join.accumulate(added, axis=1), before, axis=1)

    def _members(self) -> Iterator[tuple[np.ndarray, Origins]]:
        """Rows, and a series of each at the row's time, even if it has ended by then."""
        if not self.by:
            yield self.rows[0], self.origins
        for rows in self._rows_by_time:
            positions = self.panel.nearest(self._times)
            yield rows[rows >= 0], Origins(np.nonzero(rows >= 0)[0], positions[rows >= 0])

    def terms(self, values: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """What a part of the origins adds to its rows, from (origins, outputs, paths).

        It is (origins, sums, paths). A peak is taken later, so it needs each step.
        """
        values = np.where(self.left_out[part, :, None], 0, values[:, self.places])
        if self.peak or self.over == "step":
            return values
        if self.over == "horizon":
            return values.sum(axis=1, keepdims=True)
        running = np.insert(values.cumsum(axis=1), 0, 0, axis=1)
        before, through = running[np.arange(len(values))[:, None], self._edges[:, part]]
        return through - before

    def peaks(self, values: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """(rows, sums, paths), from the added `terms` of those rows. A NaN is a step left out."""
        member = self.last_member[rows]
        first, last = self.first[member].T[..., None], self.last[member].T[..., None]
        peaks = [
            self.join.reduce(values, axis=1, where=inside[..., None], initial=np.nan)
            for inside in (first <= self.steps) & (self.steps <= last)
        ]
        return self.join(np.stack(peaks, axis=1), self.observed[rows, :, None])

    def table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A line for each whole sum. `columns` are (rows, sums). Scored sums name their origin."""
        row, place = np.nonzero(self.whole[self.last_member])
        member = self.last_member[row]
        owner, last = self.origins.owner[member], self.last[member, place]
        steps = {"origin": 0, "time": self.first[member, place], "end": last}
        if self.given:
            columns |= self._of_given(self.given)
        else:
            del steps["origin"]
        if isinstance(self.over, Frequency):
            columns = {"observed": self.observed} | columns
        lines: dict[str, Any] = {
            name: stamps(self.panel, owner, {self.target: self.newest[member] + step})
            for name, step in steps.items()
        }
        lines["step"] = last
        if self.peak:
            lines["statistic"] = self.statistic
        lines |= {name: values[row, place] for name, values in columns.items()}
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

    def _of_given(self, given: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each as (rows, sums), and NaN where no step has a truth."""
        terms = self.terms(np.dstack([np.ones_like(given["truth"]), *given.values()]))
        added = np.zeros((len(self.last_member), *terms.shape[1:]))
        for rows in self.rows:
            np.add.at(added, rows, terms)
        values = np.where(added[..., :1], added[..., 1:], np.nan)
        values = self.peaks(values) if self.peak else values + self.observed[..., None]
        return dict(zip(given, np.moveaxis(values, -1, 0), strict=True))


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
    if not (adds_up(panel) and 1 < len(steps) == steps[-1] - steps[0] + 1 <= MAX_JOINT_STEPS):
        return None
    return Summing("horizon", usual_groupings(panel))


def usual_groupings(panel: Panel) -> tuple[tuple[str, ...], ...] | None:
    """The levels of a hierarchy, or all series if they end together; and then each series."""
    schema = panel.schema
    if not panel.many_series or (np.ptp(panel.ticks(panel.ends)) and not schema.hierarchy):
        return None
    levels = [level for level in schema.hierarchy or [()] if {*level} != {*schema.ids}]
    return (*levels, schema.ids)
