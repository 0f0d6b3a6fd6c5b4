"""One or many series with the same channels, the moments to forecast from, and their windows."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from lagwise.core.clock import to_wall
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, MILLISECOND
from lagwise.core.notices import Notice, SeriesId
from lagwise.core.progress import counting
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.data.gaps import filled, lagged, quotient
from lagwise.data.grid import ENDED_AFTER, TimeGrid
from lagwise.data.rows import blocks, places_of_equals, run_starts
from lagwise.data.schema import Schema
from lagwise.data.series import Series

Times = Callable[[TimeGrid, np.ndarray], np.ndarray]
# The distinct grids; and for each series, the number of its own and its start on it.
SharedGrids = tuple[np.ndarray, np.ndarray, np.ndarray]
# More than twice any position, so that one number can stand for a series and a position.
_POSITIONS = 2**32
# Days off are told from so many weeks, if this share of their values have one a week before.
_WEEKS_JUDGED, _REGULAR = 17, 0.75
# Threads that need the same large array wait for one of them to make it.
_MAKING = threading.RLock()


@dataclass(frozen=True)
class Output(Record, tag="output"):
    """One value to forecast: a target, so many of its own steps ahead."""

    target: str
    step: int


@dataclass(frozen=True, eq=False)
class Origins:
    """Moments of forecasting: a series' number, and the position of its newest observed value."""

    owner: np.ndarray
    position: np.ndarray

    @classmethod
    def between(
        cls,
        first: np.ndarray,
        stop: np.ndarray | int,
        stride: int = 1,
        most: int | None = None,
        seed: int = 0,
    ) -> "Origins":
        """Positions from `first` up to `stop` in each series, or a `sample` of `most` of them."""
        counts = np.maximum(-((first - stop) // stride), 0)
        ends, total = counts.cumsum(), int(counts.sum())
        numbers = sample(total, most, seed)
        owner = ends.searchsorted(numbers, side="right")
        return cls(owner, (first - (ends - counts) * stride)[owner] + numbers * stride)

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, rows: slice | np.ndarray) -> "Origins":
        return Origins(self.owner[rows], self.position[rows])

    def later(self, steps: int) -> "Origins":
        return Origins(self.owner, self.position + steps)

    def distinct_after(self, steps: np.ndarray) -> "tuple[Origins, np.ndarray]":
        """The distinct moments so many steps later, and their numbers as (origins, steps)."""
        keys, numbers = np.unique(self._keys[:, None] + steps, return_inverse=True)
        owner = (keys + _POSITIONS // 2) // _POSITIONS
        return Origins(owner, keys - owner * _POSITIONS), numbers

    @property
    def _keys(self) -> np.ndarray:
        return self.owner * _POSITIONS + self.position

    def places_of(self, others: "Origins") -> np.ndarray:
        """Where each of the `others` stands among these, or -1 if it does not."""
        keys, wanted = self._keys, others._keys
        order = keys.argsort()
        places = order.take(keys.searchsorted(wanted, sorter=order), mode="clip")
        return np.where(keys[places] == wanted, places, -1)

    def sample(self, most: int, seed: int = 0) -> "Origins":
        """At most so many, in order."""
        return self[sample(len(self), most, seed)]

    def chunks(self, size: int) -> Iterator["Origins"]:
        starts = counting(range(0, max(len(self), 1), size), "parts")
        return (self[start : start + size] for start in starts)

    def by_owner(self) -> Iterator[tuple[int, slice]]:
        """Each run of origins that share a series."""
        for start, stop in pairwise([*run_starts(self.owner), len(self)]):
            yield int(self.owner[start]), slice(start, stop)


@dataclass(frozen=True, eq=False)
class RunningSums:
    """Gives sums over any windows of values that have no gap after each series' `first`.

    They are taken about `base`, which is that first value, so an offset costs no precision.
    """

    totals: np.ndarray
    start: np.ndarray
    size: np.ndarray
    first: np.ndarray
    base: np.ndarray

    def between(
        self, owner: np.ndarray, oldest: np.ndarray, newest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum about `base` of the values from `oldest` to `newest`, and their count."""
        start, before = self.start[owner, None], self.first[owner, None] - 1
        last = self.size[owner, None] - 1
        high = np.minimum(np.maximum(newest, before), last)
        low = np.minimum(np.maximum(oldest - 1, before), high)
        return self.totals[start + high] - self.totals[start + low], high - low

    def mean(self, owner: np.ndarray, oldest: np.ndarray, newest: np.ndarray) -> np.ndarray:
        """The mean of the values from `oldest` to `newest`, and NaN if there are none."""
        total, count = self.between(owner, oldest, newest)
        return self.base[owner, None] + quotient(total, count)


class PanelChannel:
    """One channel of all series, laid end to end, so that any windows are one vectorised look-up.

    Indexes count from each series' start and may lie outside it. `fill` estimates a series' gaps.
    """

    def __init__(
        self, parts: Sequence[np.ndarray], fill: Callable[..., np.ndarray] = filled
    ) -> None:
        self._parts, self._fill = parts, fill
        self._shown: Callable[[np.ndarray], np.ndarray] = np.asarray
        self.size = np.array([len(part) for part in parts])
        # A NaN before each series is its index -1.
        self.start = (self.size + 1).cumsum() - self.size
        # The large arrays, each made when it is first read. The square roots share them.
        self._made: dict[Hashable, Any] = {}

    def roots(self) -> "PanelChannel":
        """A view of the signed square roots."""
        view = copy(self)
        view._shown = signed_root
        return view

    def logarithms(self) -> "PanelChannel":
        """The logarithms of the positive values. Any other value is a gap."""
        return PanelChannel([transformed(part, "log") for part in self.parts], self._fill)

    @property
    def parts(self) -> Sequence[np.ndarray]:
        """Each series' values as recorded."""
        return list(map(self._shown, self._parts))

    def range(self) -> tuple[float, float]:
        """The least and the greatest value, or NaN if there is none."""
        values = pd.Series(np.concatenate(self.parts), copy=False)
        return float(values.min()), float(values.max())

    def has_more_values_than(self, count: int) -> bool:
        """Whether it takes more than so many different values. The first series mostly tells."""
        samples = map(np.concatenate, (self.parts[:1], self.parts))
        return any(pd.Series(values).nunique() > count for values in samples)

    def values(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        """A gap holds its estimate. Before the first value there is NaN."""
        return self._shown(self._filled_and_gaps()[0][self._places(owner, index)])

    def observed(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Values as recorded: NaN in a gap and past the end."""
        (values, gaps), places = self._filled_and_gaps(), self._places(owner, index)
        absent = gaps.take(places) | (index >= self.size[owner, None])
        return np.where(absent, np.nan, self._shown(values.take(places)))

    def sums(self) -> RunningSums:
        """Running sums of the filled values."""
        return self._sums("values", np.asarray)

    def changes(self, span: int) -> RunningSums:
        """Running sums of the filled values' absolute changes over `span` steps."""
        return self._sums(f"changes over {span}", lambda values: abs(values - lagged(values, span)))

    def zeros(self) -> RunningSums:
        """Running counts of the zeros."""
        return self._sums(
            "zeros", lambda values: np.where(np.isnan(values), np.nan, values == 0), np.int32
        )

    def _sums(
        self, name: str, function: Callable[[np.ndarray], np.ndarray], dtype: type = float
    ) -> RunningSums:
        with _MAKING:
            if (key := (self._shown, name)) not in self._made:
                self._made[key] = self._running_sums(function, dtype)
        return self._made[key]

    def _filled_and_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        with _MAKING:
            if "filled" not in self._made:
                values = np.concatenate(
                    [piece for part in self._parts for piece in ([np.nan], part)]
                )
                gaps = np.isnan(values)
                for number in np.flatnonzero(np.add.reduceat(gaps, self.start - 1, dtype=int) > 1):
                    rows = values[self.start[number] :][: self.size[number]]
                    rows[:] = self._fill(rows)
                self._made["filled"] = values, gaps
        return self._made["filled"]

    def _running_sums(
        self, function: Callable[[np.ndarray], np.ndarray], dtype: type
    ) -> RunningSums:
        """Of a function of the filled values, which it is given as (series, rows)."""
        whole = self._filled_and_gaps()[0]
        totals: np.ndarray = np.zeros(len(whole), dtype)
        first, base = self.size.copy(), np.zeros(len(self.size))
        # Each series has a running sum of its own, or a huge one would swamp a tiny neighbour.
        for numbers, size in blocks(self.size):
            starts = self.start[numbers]
            values = function(self._shown(sliding_window_view(whole, size)[starts]))
            first[numbers] = absent = np.isnan(values).sum(axis=1)
            firsts = values[np.arange(len(values)), absent.clip(max=size - 1)]
            base[numbers] = np.nan_to_num(firsts)
            sums = np.nancumsum(values - firsts[:, None], axis=1)
            sliding_window_view(totals, size, writeable=True)[starts] = sums
        return RunningSums(totals, self.start, self.size, first, base)

    def _places(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        series = (owner, None) if len(self.size) > 1 else 0
        places = np.minimum(index, self.size[series] - 1)
        np.maximum(places, -1, out=places)
        places += self.start[series]
        return places


@dataclass(eq=False)
class Panel(Record, tag="dataset"):
    """One or many series with the same channels, each on a regular time grid.

    Args:
        schema: The columns, their roles and the frequency.
        series: The series, one for each id.
        notes: Messages that say how the table was interpreted.
        warnings: Messages that say what was filled, dropped or skipped.
        row_order: Whether the table had no time column, so that rows were taken in order.
        is_sample: Whether the series are only one batch of a larger table.
        planned: Further series, which have no value yet. Only a forecast includes them.
        compared: Somebody else's forecasts, by column: each as series with that one channel.
    """

    schema: Schema
    series: Sequence[Series]
    notes: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    row_order: bool = False
    is_sample: bool = False
    planned: Sequence[Series] = ()
    compared: dict[str, Sequence[Series]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.specs = {spec.name: spec for spec in self.schema.channels}
        self.lengths = np.array([series.length for series in self.series])
        self.hidden: frozenset[str] = frozenset()
        # What later stages have made of it: its series by the local clock, and recent errors.
        self.views: dict[Hashable, Any] = {}
        self._channels: dict[tuple[str, str], PanelChannel] = {}
        self._grids: dict[str, SharedGrids] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        """Without the large arrays that were made from the series."""
        return Panel, tuple(getattr(self, part.name) for part in fields(self))

    @property
    def dated(self) -> bool:
        """Whether its steps have dates. Unlike the schema, a later table may have none."""
        return self.series[0].grid.dated

    @property
    def many_series(self) -> bool:
        return len(self.series) > 1

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.series)), self.lengths - 1)

    def between(self, starts: np.ndarray, stops: np.ndarray) -> "Panel":
        """Each series cut to a stretch, with nothing that was recorded after it."""
        cuts = zip(self.series, starts.tolist(), stops.tolist(), strict=True)
        return Panel(self.schema, [series.between(start, stop) for series, start, stop in cuts])

    def only(self, wanted: np.ndarray) -> "Panel":
        """The series in a mask."""
        return self if wanted.all() else replace(self, series=list(compress(self.series, wanted)))

    def sample(self, most: int) -> "Panel":
        """At most so many of the series, in order."""
        return Panel(self.schema, [self.series[n] for n in sample(len(self.series), most)])

    def around(self, origins: Origins) -> "tuple[Panel, Origins]":
        """Only the series that have origins, and the same origins in those."""
        wanted = np.bincount(origins.owner, minlength=len(self.series)) > 0
        return self.only(wanted), Origins(wanted.cumsum()[origins.owner] - 1, origins.position)

    def altered(self, channels: "dict[str, PanelChannel]", hidden: frozenset[str]) -> "Panel":
        """The same times with other values, and `hidden` parts of the dates, as "time of day"."""
        panel = Panel(self.schema, self.series)
        panel._channels = {(name, "none"): channel for name, channel in channels.items()}
        panel.hidden, panel._grids = hidden, self._grids
        return panel

    @property
    def channels_read(self) -> set[str]:
        """The names of the channels that have been asked for so far."""
        return {name for name, _ in self._channels}

    def ids(self, wanted: np.ndarray) -> list[SeriesId]:
        """The ids of the series in a mask."""
        return [series.id for series in compress(self.series, wanted)]

    def notices(self, wanted: np.ndarray, kind: str, template: str) -> list[Notice]:
        """One that names the series in a mask, if there are any."""
        return [Notice(kind, template, self.ids(wanted))] if wanted.any() else []

    @property
    def subject(self) -> str:
        """How a notice about some of its series begins."""
        return "The series has" if self.schema.id is None else "Series {series} have"

    def in_id_order(self) -> "Panel":
        """The same series, in an order that does not depend on the table's."""
        ordered = sorted(self.series, key=lambda series: str(series.id))
        return self if ordered == list(self.series) else Panel(self.schema, ordered)

    def time_order(self, origins: Origins) -> np.ndarray:
        """The indexes that sort origins by time; with no time column, by share of their series."""
        if self.schema.time is None:
            return ((origins.position + 1) / self.lengths[origins.owner]).argsort(kind="stable")
        return self.ticks(origins).argsort(kind="stable")

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each channel's least and greatest value."""
        return {name: self.channel(name).range() for name in self.specs}

    def observed_counts(self) -> np.ndarray:
        return np.array(
            [np.isfinite(part).sum() for part in self.channel(self.schema.target).parts]
        )

    def until(self, stops: np.ndarray) -> "Panel":
        return self.between(np.zeros_like(stops), stops)

    def channel(self, name: str, transform: str = "none") -> PanelChannel:
        """A channel; with "sqrt" its signed square roots, and with "log" its logarithms."""
        if (name, transform) not in self._channels:
            if transform == "none":
                made = self._laid(name)
            else:
                plain = self.channel(name)
                made = plain.roots() if transform == "sqrt" else plain.logarithms()
            # Threads that get here together all take the first one's.
            self._channels.setdefault((name, transform), made)
        return self._channels[name, transform]

    def newest(self, name: str, origins: Origins) -> np.ndarray:
        """The index of the channel's newest value that is available at each origin."""
        return self._locate(Series.newest, name, origins)

    def containing(self, name: str, origins: Origins) -> np.ndarray:
        """The index of the channel's period in which each origin falls."""
        return self._locate(Series.containing, name, origins)

    def ticks(self, origins: Origins) -> np.ndarray:
        """The time of each origin."""
        return self._on_grids(TimeGrid.ticks, origins, origins.position[:, None])[:, 0]

    def nearest(self, ticks: np.ndarray) -> np.ndarray:
        """Each series' position nearest to each time, as (series, times)."""
        grids, numbers, starts = self._shared_grids()
        return np.array([grid.nearest(ticks) for grid in grids])[numbers] - starts[:, None]

    def sample_of_times(self, origins: Origins, most: int) -> Origins:
        """All the origins at some of their times: about `most` of them, and at least one time's."""
        times, numbers = np.unique(self.ticks(origins), return_inverse=True)
        return origins[
            np.isin(numbers, sample(len(times), max(most * len(times) // len(origins), 1)))
        ]

    def distinct_times(self, origins: Origins) -> tuple[Origins, np.ndarray | slice]:
        """One origin for each moment of each grid, and the number of each origin among those."""
        if not self.many_series:
            return origins, slice(None)
        _, grids, starts = self._shared_grids()
        keys = grids[origins.owner] + len(self.series) * (starts[origins.owner] + origins.position)
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return origins[firsts], numbers

    def clock(self, origins: Origins, positions: np.ndarray) -> np.ndarray:
        """The local time of (origins, any) positions, in seconds from 1970."""
        return self._local(TimeGrid.ticks, origins, positions) // MILLISECOND / 1000

    def days(self, origins: Origins, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (origins, any) positions: the first local day of each, and the day after its last."""
        first = self._local(TimeGrid.starts, origins, positions) // DAY
        return first, np.maximum(self._local(TimeGrid.ends, origins, positions) // DAY, first + 1)

    def by_grid(
        self, owner: np.ndarray, channel: str | None = None
    ) -> Iterator[tuple[TimeGrid, np.ndarray, np.ndarray]]:
        """Each grid of these series or of their `channel`, their places, and their starts on it."""
        grids, numbers, starts = self._shared_grids(channel)
        for rows in places_of_equals(numbers[owner]):
            yield grids[numbers[owner[rows[0]]]], rows, starts[owner[rows]]

    def require_dates(self) -> None:
        if not self.dated:
            raise LagwiseError(
                "The model reads the calendar, so the history needs dates. Pass a table or a "
                "Series that has them, or fit with recipe.calendar=false."
            )

    def observed(self, name: str, origins: Origins, steps: np.ndarray) -> np.ndarray:
        """(origins, steps): the values as recorded, so many steps after each origin's newest."""
        index = self.newest(name, origins)[:, None] + steps
        return self.channel(name).observed(origins.owner, index)

    def truth(self, origins: Origins, outputs: Sequence[Output]) -> np.ndarray:
        """What came true, as (origins, outputs), with NaN where nothing was observed."""
        truth = np.empty((len(origins), len(outputs)))
        for target, (columns, steps) in by_target(outputs).items():
            truth[:, columns] = self.observed(target, origins, steps)
        return truth

    def days_off(self, target: str, origins: Origins, steps: np.ndarray) -> np.ndarray:
        """The (origins, steps) mask of the weekdays on which a series has long had no value."""
        if not self.schema.days_off or self.specs[target].frequency:
            return np.zeros((len(origins), len(steps)), dtype=bool)
        week = max(self.schema.frequency.seasons, default=1)
        seen = ~np.isnan(self.observed(target, origins, -np.arange(_WEEKS_JUDGED * week)))
        newer, count = seen.cumsum(axis=1) - 1, seen.sum(axis=1, keepdims=True)
        since = np.where(seen, newer, count).reshape(-1, _WEEKS_JUDGED, week).min(axis=1)
        # Where rows keep no weekly timetable, a weekday may be absent by chance.
        repeated = (seen[:, week:] & seen[:, :-week]).sum(axis=1, keepdims=True)
        return ((since >= ENDED_AFTER) & (repeated >= _REGULAR * count))[:, -steps % week]

    def _laid(self, name: str) -> PanelChannel:
        # A static column's first value stands for all, as any later index reads the last.
        stop = 1 if self.specs[name].role == "static" else None
        parts = [series.values(name)[:stop] for series in self.series]
        return PanelChannel(parts, partial(self.schema.filled, name))

    def _shared_grids(self, channel: str | None = None) -> SharedGrids:
        if not (channel and self.specs[channel].frequency):
            channel = self.schema.target
        if channel not in self._grids:
            grids = [series.grid_of(channel) for series in self.series]
            common, starts = zip(*map(cache(TimeGrid.shared), grids), strict=True)
            numbers, distinct = pd.factorize(np.fromiter(common, object))
            self._grids[channel] = distinct, numbers, np.array(starts)
        return self._grids[channel]

    def _on_grids(self, times: Times, origins: Origins, positions: np.ndarray) -> np.ndarray:
        result = np.empty(positions.shape, np.int64 if self.dated else float)
        for grid, rows, starts in self.by_grid(origins.owner):
            result[rows] = tabulated(partial(times, grid), positions[rows] + starts[:, None])
        return result

    def _local(self, times: Times, origins: Origins, positions: np.ndarray) -> np.ndarray:
        self.require_dates()
        return self._on_grids(
            lambda grid, at: to_wall(times(grid, at), grid.zone), origins, positions
        )

    def _locate(self, method: Callable[..., np.ndarray], name: str, origins: Origins) -> np.ndarray:
        if self.specs[name].frequency is None:
            return origins.position
        index = np.empty(len(origins), dtype=int)
        for owner, rows in origins.by_owner():
            index[rows] = method(self.series[owner], name, origins.position[rows])
        return index


def by_target(outputs: Sequence[Output]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each target, the places of its outputs and their steps."""
    pairs = defaultdict(list)
    for place, output in enumerate(outputs):
        pairs[output.target].append((place, output.step))
    return {name: tuple(np.array(rows).T) for name, rows in pairs.items()}


def tabulated(function: Callable[[np.ndarray], np.ndarray], positions: np.ndarray) -> np.ndarray:
    """A function of each position, on the last axes. Close ones are looked up in a table of it."""
    if positions.size and np.ptp(positions) < positions.size:
        low = positions.min()
        return function(np.arange(low, positions.max() + 1)).take(positions - low, axis=-1)
    values = function(positions.ravel())
    return values.reshape(*values.shape[:-1], *positions.shape)


def signed_root(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.sqrt(np.abs(values)), values)


def transformed(values: np.ndarray, transform: str) -> np.ndarray:
    """By "none", "sqrt" or "log". Only a positive value has a logarithm: any other gives NaN."""
    if transform == "log":
        return np.log(np.where(values > 0, values, np.nan))
    return signed_root(values) if transform == "sqrt" else values


def untransformed(values: np.ndarray, transform: str) -> np.ndarray:
    if transform == "log":
        return np.exp(values)
    return values * np.abs(values) if transform == "sqrt" else values


def absolute_changes(values: np.ndarray, span: int) -> np.ndarray:
    """Over `span` steps, along the last axis. Every typical change is a mean of these."""
    changes = values[..., span:] - values[..., :-span]
    return np.abs(changes, out=changes)
