"""Splits forecasts among their drivers, by forecasting again with some of them as usual.

The shares are asymmetric Shapley values (Frye, Rowat and Feige, 2020), sampled in one order and
its reverse. That is exact where no more than two drivers of a tier interact.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, HOUR, MINUTE, SECOND, WEEK
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage, counting
from lagwise.core.records import records_in
from lagwise.data import gaps
from lagwise.data.panel import Panel, PanelChannel, by_target
from lagwise.features.calendar import DAY_OF_WEEK, YEAR, Calendar
from lagwise.features.local_clock import LocalView
from lagwise.features.special_days import COMING_HOLIDAYS, PAST_HOLIDAYS, SPECIAL_DAYS
from lagwise.features.yearly import EARLIER_YEARS, Yearly
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import within
from lagwise.forecasting.request import Request
from lagwise.forecasting.tables import forecast_table
from lagwise.models.smoothing.effects import effect_sizes
from lagwise.models.smoothing.local import SEASONS

LEAST_ROWS = 48
# A column that has one value this often rests at it, as a promotion rests at 0.
RESTING_SHARE = 0.4
# A column repeats if no more than this share of its variance differs from one cycle to the next.
REPEAT_SLACK = 0.05


class Usual:
    """One channel of each series, as its newest values show it.

    `rest` is the value that an explanatory column mostly has, or NaN if it has none such. Others
    follow a `level` and a seasonal pattern for each period.
    """

    def __init__(self, panel: Panel, name: str, periods: Sequence[int]) -> None:
        from lagwise.models.smoothing.season import Season

        rows, self.patterns = _rows(periods), {}
        if panel.specs[name].role == "target":
            values = _without_events(panel, name, rows)
            self.rest = np.array(np.nan)
        else:
            values = _newest(panel, name, rows)
            self.rest = _resting_value(panel, name, rows)
        for period in periods:
            self.patterns[period] = pattern = Season.of(values, period)
            values = pattern.remove(values)
        self.level = gaps.median(values, axis=1)[:, None]

    def at(self, steps: np.ndarray, periods: Sequence[int]) -> np.ndarray:
        """(series, steps), with the patterns of these periods alone. Step 0 is the newest value."""
        values = np.tile(self.level, len(steps))
        for period in sorted(periods, reverse=True):
            values = self.patterns[period].restore(values, steps)
        return np.where(np.isnan(self.rest), values, self.rest)


def _repeats(panel: Panel, name: str, period: int) -> bool:
    """Whether a channel varies, but in the same way in each cycle."""
    values = np.ma.masked_invalid(_newest(panel, name, _rows([period])))
    changes = np.square(values[:, period:] - values[:, :-period]) / 2
    varies = np.ptp(values, axis=1).any()
    return varies and changes.mean(axis=1).sum() < REPEAT_SLACK * values.var(axis=1).sum()


def _rows(periods: Sequence[int]) -> int:
    return max(SEASONS * max(periods, default=1), LEAST_ROWS)


def _newest(panel: Panel, name: str, rows: int) -> np.ndarray:
    """(series, rows), the oldest first, with NaN before a series begins."""
    index = panel.newest(name, panel.ends)[:, None] + np.arange(1 - rows, 1)
    return panel.channel(name).values(panel.ends.owner, index)


def _without_events(panel: Panel, target: str, rows: int) -> np.ndarray:
    """The newest values less the marks of promotions and the like, which belong to no season."""
    values = _newest(panel, target, rows)
    events = [
        _newest(panel, spec.name, rows) - _resting_value(panel, spec.name, rows)
        for spec in panel.schema.of_table(0)
        if spec.role == "known" and panel.specs[target].frequency is None
    ]
    if not events:
        return values
    sizes = np.nan_to_num(np.stack(events, axis=1))
    return values - np.einsum("sc,scr->sr", effect_sizes(sizes, values), sizes)


def _resting_value(panel: Panel, name: str, rows: int) -> np.ndarray:
    """(series, 1): the value that a column mostly has, or NaN."""
    spec = panel.specs[name]
    if spec.category is not None and not spec.sparse:
        categories = [other.name for other in panel.schema.channels if other.source == spec.source]
        counts = [np.nansum(_newest(panel, category, rows), axis=1) for category in categories]
        return (np.argmax(counts, axis=0) == categories.index(name))[:, None].astype(float)
    values = _newest(panel, name, rows)
    rest = np.array(np.nan)
    often = RESTING_SHARE * np.isfinite(values).sum(axis=1).clip(1)
    for candidate in (gaps.median(values, axis=1)[:, None], 0):
        rests = (values == candidate).sum(axis=1) >= often
        rest = np.where(rests[:, None], candidate, rest)
    return rest


USUAL_LEVEL, RECENT_VALUES = "usual level", "recent values"
RECONCILIATION = "agreeing with the groups"
# By a cycle's length in ticks: the name of its pattern, and of the values whole cycles back.
CYCLES = {
    MINUTE: ("time of minute", "same time in past minutes"),
    HOUR: ("time of hour", "same time in past hours"),
    DAY: ("time of day", "same time on past days"),
    WEEK: (DAY_OF_WEEK, "same time in past weeks"),
    YEAR * SECOND: ("time of year", EARLIER_YEARS),
}


class Driver(NamedTuple):
    """`kind` is "pattern", "season ago", "history", "dates" or "column".

    A "history" is that of the target `name`.
    """

    kind: str
    name: str


class Cycle(NamedTuple):
    period: int
    pattern: Driver
    season_ago: Driver


class Drivers:
    """An ensemble's drivers at the end of a panel, in `tiers`: each builds on those before it."""

    def __init__(self, ensemble: Ensemble, panel: Panel) -> None:
        self.view = LocalView.of(panel, panel.ends, ensemble.outputs)
        targets = panel.schema.targets
        self.panel = panel = self.view.panel
        moving = [name for name, spec in panel.specs.items() if spec.role != "static"]
        self._cycles = cycles = {name: _cycles(ensemble, panel, name) for name in moving}
        self._usual = {
            name: Usual(panel, name, [cycle.period for cycle in cycles[name]]) for name in moving
        }
        self._from_dates = _read_from_dates(ensemble)
        self._main_history = Driver("history", targets[0])
        # Channels as usual, and all the drivers that their values depend on.
        self._made: dict[str, PanelChannel] = {}
        self._made_with: set[Driver] = set()
        # The values one longest cycle before the steps' times are a driver if they are older than
        # the newest values, and if the pattern rests on more than them.
        self._seasons_ago = {
            target: (cycle, steps[-1])
            for target, (_, steps) in by_target(ensemble.outputs).items()
            for cycle in cycles[target][-1:]
            if steps[-1] <= 0.75 * cycle.period
            and np.median(panel.channel(target).size) >= 3 * cycle.period
        }

        patterns = [cycle.pattern for name in targets for cycle in cycles[name]]
        seasons_ago = [cycle.season_ago for cycle, _ in self._seasons_ago.values()]
        dates = (name for name in self._from_dates if Driver("pattern", name) not in patterns)
        holidays = [Driver("dates", COMING_HOLIDAYS)] if panel.schema.country else []
        columns = (
            spec.source
            for spec in panel.specs.values()
            if spec.role != "target" and not spec.groups
        )
        self.tiers = [
            *([driver] for driver in dict.fromkeys(patterns + seasons_ago)),
            [Driver("history", name) for name in targets],
            *([Driver("dates", name)] for name in dates),
            holidays + [Driver("column", name) for name in dict.fromkeys(columns)],
        ]

    def label(self, driver: Driver, target: str) -> str:
        """What a driver is called in the explanation of one target."""
        if driver.kind == "history":
            return RECENT_VALUES if driver.name == target else self.panel.specs[driver.name].source
        taken = any(spec.source == driver.name for spec in self.panel.specs.values())
        return f"{driver.name} (calendar)" if taken and driver.kind != "column" else driver.name

    def warnings(self) -> list[Notice]:
        """Names the columns that the data cannot tell from a season."""
        found: dict[str, str] = {}
        for name, spec in self.panel.specs.items():
            for cycle in self._cycles.get(name, ()):
                if spec.role != "target" and _repeats(self.panel, name, cycle.period):
                    found.setdefault(spec.source, cycle.pattern.name)
        return [
            Notice(
                "confounded",
                f"{quoted(column)} repeats with the {pattern}, so the explanation cannot tell "
                "their effects apart. Read the two together.",
            )
            for column, pattern in found.items()
        ]

    def only(self, active: Collection[Driver]) -> Panel:
        """The panel with these drivers as they are, and all others as usual."""
        visible = {driver.name for driver in active if driver.kind in ("pattern", "dates")}
        if self._main_history in active:
            visible.add(PAST_HOLIDAYS)
        hidden = frozenset([*self._from_dates, COMING_HOLIDAYS, PAST_HOLIDAYS]) - visible
        shaping = {driver for driver in active if driver.kind not in ("dates", "column")}
        if shaping != self._made_with:
            self._made, self._made_with = {}, shaping
        channels = {name: self._channel(name, active) for name in self.panel.specs}
        return self.panel.altered(channels, hidden)

    def _channel(self, name: str, active: Collection[Driver]) -> PanelChannel:
        spec = self.panel.specs[name]
        driver = Driver("history", name) if spec.role == "target" else Driver("column", spec.source)
        if driver in active:
            return self.panel.channel(name)
        if name not in self._made:
            self._made[name] = self._as_usual(name, active)
        return self._made[name]

    def _as_usual(self, name: str, active: Collection[Driver]) -> PanelChannel:
        panel = self.panel
        real, role = panel.channel(name), panel.specs[name].role
        if role == "static":
            # A model reads an unknown attribute as the mean of those in training.
            return PanelChannel([np.full(1, np.nan)] * len(panel.series))
        newest = panel.newest(name, panel.ends)
        steps = np.arange(-newest.max(), (real.size - newest).max())
        periods = [cycle.period for cycle in self._cycles[name] if cycle.pattern in active]
        values = self._usual[name].at(steps, periods)
        # A known column's past goes with the target's, which bears its marks. A model that saw
        # last week's promotion in one and not in the other would misjudge them both.
        kept = (steps <= 0) & (role == "known" and self._main_history in active)
        if name in self._seasons_ago:
            cycle, horizon = self._seasons_ago[name]
            kept = ((steps - 1) % cycle.period < horizon) & (cycle.season_ago in active)
        values[:, kept] = real.values(panel.ends.owner, newest[:, None] + steps[kept])
        rows = zip(values, newest.max() - newest, real.size, strict=True)
        return PanelChannel([row[first : first + size] for row, first, size in rows])


def _cycles(ensemble: Ensemble, panel: Panel, name: str) -> list[Cycle]:
    """The cycles of a channel's frequency or, if that has none, those that the fit found."""
    frequency = panel.specs[name].frequency or panel.schema.frequency
    if frequency.seasons and (seconds := frequency.seconds):
        names = {n: _cycle_names(n * seconds) for n in frequency.seasons}
    else:
        lookback = ensemble.lookbacks[name]
        found = set(() if lookback.dense else lookback.seasons)
        for member in ensemble.members:
            found |= {pipeline.cycles.get(name, 1) for pipeline in member.pipelines}
        names = {
            n: (f"cycle of {n} steps", f"same time in past cycles of {n}")
            for n in sorted(found - {1})
        }
    return [
        Cycle(period, Driver("pattern", pattern), Driver("season ago", season_ago))
        for period, (pattern, season_ago) in names.items()
    ]


def _cycle_names(seconds: float) -> tuple[str, str]:
    return CYCLES[min(CYCLES, key=lambda length: abs(np.log(length / SECOND / seconds)))]


def _read_from_dates(ensemble: Ensemble) -> list[str]:
    """The names of what the ensemble may take from the dates, holidays aside."""
    names = [name for section in records_in(ensemble.members, Calendar) for name in section.cycles]
    if any(records_in(ensemble.members, Yearly)):
        names.append(EARLIER_YEARS)
    if any(column.source == SPECIAL_DAYS for _, columns in ensemble.used() for column in columns):
        names.append(SPECIAL_DAYS)
    return list(dict.fromkeys(names))


# Gives the (series, outputs) forecasts with only some drivers at work.
Forecast = Callable[[frozenset[Driver]], np.ndarray]


def explain(fitted: Fitted, panel: Panel, point: str, warnings: list[Notice]) -> pd.DataFrame:
    """A row for each driver of each row of the forecast from a `prepared` panel."""
    begin_stage("explaining")
    request = Request(point="mean" if fitted.hierarchy else point)
    parts = [
        (part, _contributions(ensemble, part, request, warnings))
        for ensemble, part in fitted.parts(panel)
    ]
    if (new := panel.only(fitted.new(panel, panel.ends))).series:
        parts.append((new, {USUAL_LEVEL: fitted.unreconciled(new, new.ends, request)}))
    if fitted.hierarchy:
        parts.append((panel, {RECONCILIATION: fitted.reconciled(panel, panel.ends)[1]}))
    rows = forecast_table(panel, panel.ends, fitted.outputs, {})
    rows_of_series = rows.index.to_numpy().reshape(len(panel.series), -1)
    places = dict(zip(panel.series, rows_of_series, strict=True))
    tables = []
    for part, named in parts:
        index = np.hstack([places[series] for series in part.series])
        for driver, values in named.items():
            tables.append(pd.DataFrame({"driver": driver, "contribution": values.ravel()}, index))
    drivers = pd.concat(tables).dropna().sort_index(kind="stable")
    return pd.concat([rows.take(drivers.index), drivers], axis=1).reset_index(drop=True)


def shares(forecast: Forecast, tiers: Sequence[Sequence[Driver]]) -> dict[Driver, np.ndarray]:
    """What each driver adds to the forecast. Together they lead from none of them to all."""
    added: dict[Driver, np.ndarray] = {}
    earlier = frozenset[Driver]()
    for tier in counting(tiers, "groups of drivers"):
        for order in (tier, tier[::-1]):
            for place, driver in enumerate(order):
                before = earlier.union(order[:place])
                change = forecast(before | {driver}) - forecast(before)
                added[driver] = added.get(driver, 0) + change / 2
        earlier = earlier.union(tier)
    return added


def _partial_forecasts(ensemble: Ensemble, real: Panel, drivers: Drivers) -> Forecast:
    """Gives an ensemble's forecasts with only some drivers at work.

    The members keep the weights that they have in the real forecast. One is not run again for a
    column that it does not read.
    """
    everything = frozenset(chain(*drivers.tiers))
    blends = [ensemble.blend(target, real, real.ends) for target in by_target(ensemble.outputs)]
    unread, made = {}, {}
    for member in ensemble.members:
        panel = replace(drivers.panel)
        forecast = member.forecast(panel, panel.ends, ensemble.bounds)
        read = {panel.specs[name].source for name in panel.channels_read}
        unread[member] = {d for d in everything if d.kind == "column" and d.name not in read}
        made[member, everything - unread[member]] = forecast

    @cache
    def with_only(active: frozenset[Driver]) -> np.ndarray:
        panel = drivers.only(active)

        def of_member(member: Member) -> np.ndarray:
            if (key := (member, active - unread[member])) not in made:
                made[key] = member.forecast(panel, panel.ends, ensemble.bounds)
            return made[key]

        averages = []
        for blend in blends:
            forecasts = [of_member(member)[:, blend.places] for member in blend.members]
            with np.errstate(over="ignore", invalid="ignore"):
                averages.append(blend.average(np.array(forecasts)))
        view = drivers.view._replace(panel=panel)
        return within(view.retimed(np.hstack(averages)), ensemble.outputs, ensemble.bounds)

    return with_only


def _contributions(
    ensemble: Ensemble, panel: Panel, request: Request, warnings: list[Notice]
) -> dict[str, np.ndarray]:
    """Each driver's, as (series, outputs), with NaN where it is not one of that output's."""
    whole = rest = ensemble.unreconciled(panel, panel.ends, request)[0]
    # Splitting a costly member among the drivers would take dozens of its forecasts.
    costly = dict.fromkeys(member.description for member in ensemble.members if member.costly)
    if costly:
        ensemble = ensemble.without_costly()
        (rest,) = ensemble.unreconciled(panel, panel.ends, request)
    drivers = Drivers(ensemble, panel)
    warnings += drivers.warnings()
    added = shares(_partial_forecasts(ensemble, panel, drivers), drivers.tiers)
    if (over := ensemble.interruptions.over(panel, panel.ends, ensemble.outputs)).any():
        panel = ensemble.interruptions.removed(panel)
        others = _partial_forecasts(ensemble, panel, Drivers(ensemble, panel))
        for driver, share in shares(others, drivers.tiers).items():
            added[driver][over] = share[over]
    # With the step from the members' average to the median or the mean.
    named = {USUAL_LEVEL: rest - sum(added.values())}
    if not np.isfinite(named[USUAL_LEVEL]).all():
        raise LagwiseError("The forecast cannot be explained: the model overflows on usual values.")
    for driver, values in added.items():
        for target, (places, _) in by_target(ensemble.outputs).items():
            total = named.setdefault(drivers.label(driver, target), np.full_like(rest, np.nan))
            total[:, places] = np.nan_to_num(total[:, places]) + values[:, places]
    if costly:
        named[" and ".join(costly).removeprefix("the ")] = whole - rest
    return named
