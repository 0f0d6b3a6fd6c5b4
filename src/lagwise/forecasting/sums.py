"""Which values go into each total, which totals a run gives unasked, and their table."""

import re
from collections.abc import Mapping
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
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import OUTPUT_COLUMNS, Schema, with_id_columns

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
        return cls(*(np.broadcast_to(value, shape) for value in (first, last, True)))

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

    `recorded` holds the same series and origins before any repair, as they are to be counted.
    If a mask of (origins, steps) is `counted`, the others are left out of every sum.
    """

    def __init__(
        self,
        summing: Summing,
        recorded: Panel,
        origins: Origins,
        target: str,
        steps: np.ndarray,
        counted: np.ndarray | None = None,
    ) -> None:
        self.summing, self.panel, self.origins = summing, recorded, origins
        self.target, self.steps, self.counted = target, steps, counted
        self.spans = Spans.of(summing.over, recorded, origins, target, steps)
        # Under each grouping, the row that each origin goes into.
        self.rows, self.keys = [np.arange(len(origins))], list[dict[str, Any]]()
        if summing.by is not None:
            _, times = np.unique(recorded.ticks(origins), return_inverse=True)
            self.rows = []
            for grouping in summing.by:
                groups, labels = grouped(recorded, grouping)
                keys = groups[origins.owner] * len(origins) + times
                found, numbers = np.unique(keys, return_inverse=True)
                self.rows.append(len(self.keys) + numbers)
                row_labels = (labels[group] for group in found // len(origins))
                self.keys += [dict(zip(grouping, key, strict=True)) for key in row_labels]
        count = int(self.rows[-1].max()) + 1
        # Each row's last origin stands for all of them, as they have the same times.
        self.last_member = np.empty(count, dtype=int)
        for rows in self.rows:
            self.last_member[rows] = np.arange(len(origins))

    @property
    def of_groups(self) -> np.ndarray:
        """The mask of the rows that are not those of single series."""
        ids = set(self.panel.schema.ids)
        grouping = [not ids <= key.keys() for key in self.keys]
        return np.array(grouping or [False] * len(self.last_member))

    @cached_property
    def observed(self) -> np.ndarray:
        """(origins, sums): what a period that has begun holds already, with estimates in gaps."""
        history = np.nan_to_num(self.before(self.panel.channel(self.target).values))
        running = np.pad(history.cumsum(axis=1), ((0, 0), (1, 0)))
        return np.take_along_axis(running, self.rows_before, axis=1)

    @cached_property
    def rows_before(self) -> np.ndarray:
        """(origins, sums): how many rows of the history each sum holds."""
        return np.where(self.spans.whole, 1 - self.spans.first, 0).clip(0)

    def before(self, read: Any) -> np.ndarray:
        """What a channel's method gives for the summed rows of the history, the newest first."""
        newest = self.panel.newest(self.target, self.origins)
        return read(self.origins.owner, newest[:, None] - np.arange(self.rows_before.max()))

    def over_steps(self, values: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """From the (origins, steps, paths) of a part of the origins to (origins, sums, paths)."""
        if self.counted is not None:
            values = np.where(self.counted[part, :, None], values, 0)
        if self.summing.over == "step":
            return values
        if self.summing.over == "horizon":
            return values.sum(axis=1, keepdims=True)
        running, step_count = (
            np.pad(values.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))),
            len(self.steps),
        )
        origins = np.arange(len(values))[:, None]
        last, first = (
            edge[part].clip(0, step_count) for edge in (self.spans.last, self.spans.first - 1)
        )
        return running[origins, last] - running[origins, first]

    def over_series(self, values: np.ndarray) -> np.ndarray:
        """From (origins, sums) to (rows, sums)."""
        sums = np.zeros((len(self.last_member), values.shape[1]))
        for rows in self.rows:
            np.add.at(sums, rows, values)
        return sums

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (origins, steps) to (rows, sums), with what was observed before them."""
        return self.over_series(self.over_steps(values[:, :, None])[:, :, 0] + self.observed)

    def table(self, columns: Mapping[str, np.ndarray], with_origin: bool = False) -> pd.DataFrame:
        """A line for each whole sum. `columns` are (rows, sums)."""
        row, place = np.nonzero(self.spans.whole[self.last_member])
        member, schema = self.last_member[row], self.panel.schema
        first, last = self.spans.first[member, place], self.spans.last[member, place]
        table = pd.DataFrame({"target": self.target} if schema.targets[1:] else {}, range(len(row)))
        if with_origin:
            table["origin"] = self._stamps(member, 0 * first)
        table["time"], table["end"] = self._stamps(member, first), self._stamps(member, last)
        table["step"] = last
        if not isinstance(self.summing.over, str):
            table["observed"] = self.over_series(self.observed)[row, place]
        table = table.assign(**{name: values[row, place] for name, values in columns.items()})
        if self.summing.by is None:
            if schema.id is not None:
                ids = pd.Index([series.id for series in self.panel.series])
                table.insert(0, "id", ids[self.origins.owner[member]])
            return with_id_columns(table, schema)
        return pd.concat([self._names(table).take(row).set_axis(table.index), table], axis=1)

    def _names(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row's labels. Among several groupings, `by` says which a row is of."""
        several = len(self.summing.by or ()) > 1
        names = pd.DataFrame(self.keys, dtype=object if several else None)
        taken = OUTPUT_COLUMNS.union(table, ["by"] if several else [])
        names.columns = distinct([*taken, *names])[len(taken) :]
        if several:
            names.insert(0, "by", [", ".join(key) or "all" for key in self.keys])
        return names

    def _stamps(self, members: np.ndarray, steps: np.ndarray) -> pd.Index:
        origins = self.origins[members]
        index, parts, places = self.panel.newest(self.target, origins) + steps, [], []
        for grid, rows, starts in self.panel.by_grid(origins.owner, self.target):
            parts.append(grid.stamps(index[rows] + starts))
            places.append(rows)
        if not parts:
            return self.panel.series[0].grid.stamps([])
        return parts[0].append(parts[1:])[np.argsort(np.concatenate(places))]


# Words in the name of an amount for each step, and words that make it a state or a ratio instead.
AMOUNTS = {
    *("sales", "sold", "demand", "units", "quantity", "qty", "orders", "revenue", "turnover"),
    *("spend", "expenses", "shipments", "deliveries", "visits", "visitors", "arrivals", "calls"),
    *("admissions", "tickets", "bookings", "transactions", "trips", "rentals", "passengers"),
    *("births", "deaths", "cases", "clicks", "views", "downloads", "consumption", "production"),
    *("kwh", "mwh", "gwh", "rainfall", "precipitation"),
}
STATES = {
    *("price", "rate", "ratio", "share", "percent", "pct", "index", "average", "avg", "mean"),
    *("median", "per", "peak", "max", "min", "stock", "level", "balance", "open", "active"),
    *("cumulative", "cum", "running", "ytd", "growth", "log", "mw", "kw", "gw"),
}


def adds_up(panel: Panel) -> bool:
    """Whether the main target is plainly an amount: by how it was read, or by its name."""
    schema = panel.schema
    if schema.aggregate == "sum" or schema.cumulative or schema.hierarchy:
        return True
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", schema.targets[0])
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
