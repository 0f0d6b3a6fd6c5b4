"""The drivers of a forecast, and the series as they would be with the others as usual."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.data import gaps
from lagwise.data.panel import Panel, PanelChannel, by_target
from lagwise.features.calendar import DAY, DAY_OF_WEEK, HOUR, YEAR, Calendar
from lagwise.features.special_days import COMING_HOLIDAYS, PAST_HOLIDAYS, SPECIAL_DAYS
from lagwise.features.yearly import EARLIER_YEARS, Yearly
from lagwise.forecasting.fitted import Ensemble
from lagwise.models.smoothing.effects import effect_sizes
from lagwise.models.smoothing.local import SEASONS

if TYPE_CHECKING:
    from lagwise.models.smoothing.season import Season

LEAST_ROWS = 48
# A column that has one value this often rests at it, as a promotion rests at 0.
RESTING_SHARE = 0.4
# A column repeats if no more than this share of its variance differs from one cycle to the next.
REPEAT_SLACK = 0.05


@dataclass(frozen=True, eq=False)
class Usual:
    """One channel of each series, as its newest values show it.

    `rest` is the value that an explanatory column mostly has, or NaN if it has none such. Others
    follow a `level` and a seasonal pattern for each period.
    """

    level: np.ndarray
    patterns: "dict[int, Season]"
    rest: np.ndarray

    @classmethod
    def of(cls, panel: Panel, name: str, periods: Sequence[int]) -> "Usual":
        from lagwise.models.smoothing.season import Season

        rows, patterns = _rows(periods), {}
        if panel.specs[name].role == "target":
            values, rest = _without_events(panel, name, rows), np.full(len(panel.series), np.nan)
        else:
            values, rest = _newest(panel, name, rows), _resting_value(panel, name, rows)
        for period in periods:
            patterns[period] = Season.of(values, period)
            values = patterns[period].remove(values)
        return cls(gaps.median(values, axis=1), patterns, rest)

    def at(self, steps: np.ndarray, periods: Sequence[int]) -> np.ndarray:
        """(series, steps), with the patterns of these periods alone. Step 0 is the newest value."""
        values = np.repeat(self.level[:, None], len(steps), axis=1)
        for period in sorted(periods, reverse=True):
            values = self.patterns[period].restore(values, steps)
        return np.where(np.isnan(self.rest)[:, None], values, self.rest[:, None])


def repeats(panel: Panel, name: str, period: int) -> bool:
    """Whether a channel varies, but in the same way in each cycle."""
    values = np.ma.masked_invalid(_newest(panel, name, _rows([period])))
    changes = np.square(values[:, period:] - values[:, :-period]) / 2
    variance = values.var(axis=1).sum()
    return bool(
        np.ptp(values, axis=1).any() and changes.mean(axis=1).sum() < REPEAT_SLACK * variance
    )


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
        _newest(panel, spec.name, rows) - _resting_value(panel, spec.name, rows)[:, None]
        for spec in panel.schema.of_table(0)
        if spec.role == "known" and panel.specs[target].frequency is None
    ]
    if not events:
        return values
    sizes = np.nan_to_num(np.stack(events, axis=1))
    return values - np.einsum("sc,scr->sr", effect_sizes(sizes, values), sizes)


def _resting_value(panel: Panel, name: str, rows: int) -> np.ndarray:
    spec = panel.specs[name]
    if spec.category is not None and not spec.sparse:
        categories = [other.name for other in panel.schema.channels if other.source == spec.source]
        counts = [np.nansum(_newest(panel, category, rows), axis=1) for category in categories]
        return (np.argmax(counts, axis=0) == categories.index(name)).astype(float)
    values = _newest(panel, name, rows)
    often = RESTING_SHARE * np.isfinite(values).sum(axis=1).clip(1)
    median = gaps.median(values, axis=1)
    rest = np.where((values == median[:, None]).sum(axis=1) >= often, median, np.nan)
    return np.where((values == 0).sum(axis=1) >= often, 0.0, rest)


USUAL_LEVEL, RECENT_VALUES = "usual level", "recent values"
# By a cycle's length in seconds: the name of its pattern, and of the values whole cycles back.
CYCLES = {
    60.0: ("time of minute", "same time in past minutes"),
    HOUR: ("time of hour", "same time in past hours"),
    DAY: ("time of day", "same time on past days"),
    7 * DAY: (DAY_OF_WEEK, "same time in past weeks"),
    YEAR: ("time of year", EARLIER_YEARS),
}


class Driver(NamedTuple):
    """`kind` is "pattern", "season ago", "history", "dates" or "column".

    A "history" is that of the target `name`.
    """

    kind: str
    name: str


class Cycle(NamedTuple):
    period: int
    pattern: str
    season_ago: str


class Drivers:
    """An ensemble's drivers at the end of a panel, in `tiers`: each builds on those before it."""

    def __init__(self, ensemble: Ensemble, panel: Panel) -> None:
        self.panel = panel
        self._horizons = {t: steps.max() for t, (_, steps) in by_target(ensemble.outputs).items()}
        moving = [name for name, spec in panel.specs.items() if spec.role != "static"]
        self._cycles = {name: _cycles(ensemble, panel, name) for name in moving}
        self._usual = {
            name: Usual.of(panel, name, [cycle.period for cycle in cycles])
            for name, cycles in self._cycles.items()
        }
        self._from_dates = _read_from_dates(ensemble)
        self._channels: dict[tuple[str, frozenset[Driver]], PanelChannel] = {}

        targets, specs = panel.schema.targets, panel.specs.values()
        patterns = dict.fromkeys(cycle.pattern for name in targets for cycle in self._cycles[name])
        seasons_ago = (cycle.season_ago for name in targets if (cycle := self._season_ago(name)))
        columns = dict.fromkeys(spec.source for spec in specs if spec.role != "target")
        holidays = [Driver("dates", COMING_HOLIDAYS)] if panel.schema.country else []
        self.tiers = [
            *([Driver("pattern", name)] for name in patterns),
            *([Driver("season ago", name)] for name in dict.fromkeys(seasons_ago)),
            [Driver("history", name) for name in targets],
            *([Driver("dates", name)] for name in self._from_dates if name not in patterns),
            [*holidays, *(Driver("column", name) for name in columns)],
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
        for name, cycles in self._cycles.items():
            spec = self.panel.specs[name]
            for cycle in cycles if spec.role != "target" else ():
                if repeats(self.panel, name, cycle.period):
                    found.setdefault(spec.source, cycle.pattern)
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
        visible |= {PAST_HOLIDAYS} if self._main_history in active else set()
        hidden = {*self._from_dates, COMING_HOLIDAYS, PAST_HOLIDAYS} - visible
        channels = {name: self._channel(name, active) for name in self.panel.specs}
        return self.panel.altered(channels, frozenset(hidden))

    @property
    def _main_history(self) -> Driver:
        return Driver("history", self.panel.schema.targets[0])

    def _season_ago(self, target: str) -> Cycle | None:
        """The longest cycle, unless its values at the steps' times cannot be told from the rest.

        They must be older than the newest values, and the pattern must rest on more than them.
        """
        rows = np.median(self.panel.channel(target).size)
        for cycle in self._cycles[target][-1:]:
            if self._horizons[target] <= 0.75 * cycle.period and rows >= 3 * cycle.period:
                return cycle
        return None

    def _channel(self, name: str, active: Collection[Driver]) -> PanelChannel:
        spec, real = self.panel.specs[name], self.panel.channel(name)
        driver = Driver("history", name) if spec.role == "target" else Driver("column", spec.source)
        if driver in active:
            return real
        # All that its values depend on, so that most are built only once.
        key = name, frozenset(d for d in active if d.kind in ("pattern", "season ago", "history"))
        if key not in self._channels:
            self._channels = {old: kept for old, kept in self._channels.items() if old[0] != name}
            # A model reads an unknown attribute as the mean of those in training.
            self._channels[key] = (
                PanelChannel([np.full(1, np.nan)] * len(real.size))
                if spec.role == "static"
                else self._as_usual(name, active)
            )
        return self._channels[key]

    def _as_usual(self, name: str, active: Collection[Driver]) -> PanelChannel:
        real, usual, role = self.panel.channel(name), self._usual[name], self.panel.specs[name].role
        newest = self.panel.newest(name, self.panel.ends)
        steps = np.arange(-newest.max(), (real.size - newest).max())
        periods = [
            season.period
            for season in self._cycles[name]
            if Driver("pattern", season.pattern) in active
        ]
        values, kept = usual.at(steps, periods), np.zeros(len(steps), dtype=bool)
        if role == "target":
            cycle = self._season_ago(name)
            if cycle and Driver("season ago", cycle.season_ago) in active:
                kept = (steps - 1) % cycle.period < self._horizons[name]
        elif role == "known" and self._main_history in active:
            # A known column's past goes with the target's, which bears its marks. A model that
            # saw last week's promotion in one and not in the other would misjudge them both.
            kept = steps <= 0
        values[:, kept] = real.values(self.panel.ends.owner, newest[:, None] + steps[kept])
        rows = zip(values, newest.max() - newest, real.size, strict=True)
        return PanelChannel([row[first : first + size] for row, first, size in rows])


def _cycles(ensemble: Ensemble, panel: Panel, name: str) -> list[Cycle]:
    """The cycles of a channel's frequency or, if that has none, those that the fit found."""
    frequency = panel.specs[name].frequency or panel.schema.frequency
    if frequency.seasons and (seconds := frequency.seconds):
        lengths = (
            min(CYCLES, key=lambda length: abs(np.log(length / (period * seconds))))
            for period in frequency.seasons
        )
        return [
            Cycle(period, *CYCLES[n]) for period, n in zip(frequency.seasons, lengths, strict=True)
        ]
    lookback = ensemble.lookbacks[name]
    found = set() if lookback.dense else set(lookback.seasons)
    for member in ensemble.members:
        found |= {pipeline.cycles.get(name, 1) for pipeline in member.pipelines}
    return [
        Cycle(n, f"cycle of {n} steps", f"same time in past cycles of {n}")
        for n in sorted(found - {1})
    ]


def _read_from_dates(ensemble: Ensemble) -> list[str]:
    """The names of what the ensemble may take from the dates, holidays aside."""
    pipelines = [pipeline for member in ensemble.members for pipeline in member.trained]
    sections = [section for pipeline in pipelines for section in pipeline.inputs.sections]
    names = [
        name for section in sections if isinstance(section, Calendar) for name in section.cycles
    ]
    if any(isinstance(section, Yearly) for section in sections):
        names.append(EARLIER_YEARS)
    if any(column.source == SPECIAL_DAYS for _, columns in ensemble.used() for column in columns):
        names.append(SPECIAL_DAYS)
    return list(dict.fromkeys(names))
