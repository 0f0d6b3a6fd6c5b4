"""Which seasons a series has, and which lags of which series are offered to the selector."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from lagwise.core.records import Record
from lagwise.data.panel import Output, Panel
from lagwise.features.base import Family, Window
from lagwise.features.inputs import Normalisation
from lagwise.features.lags import Term
from lagwise.features.reader import Level
from lagwise.features.response import Response

# With no dates, a season needs this autocorrelation.
MIN_SEASON_CORRELATION = 0.15
# The share of series without a season that may be given one.
FALSE_SEASON_RATE = 0.001
NEWEST_VALUES = 20_000
MOST_SERIES = 50


def seasons_of(panel: Panel, target: str) -> tuple[int, ...]:
    """The seasons that a typical series holds twice, in ascending order.

    The shortest is included as soon as it has begun to repeat, since it can then be carried on.
    """
    channel = panel.channel(target)
    natural, rows = natural_seasons(panel, target, channel.parts), np.median(channel.size)
    return tuple(
        season
        for season in natural
        if rows >= 2 * season or (season == natural[0] and rows > season + 2)
    )


def natural_seasons(panel: Panel, target: str, series: Sequence[np.ndarray]) -> tuple[int, ...]:
    """The seasons of the target's frequency or, if that has none, those that `series` show."""
    frequency = panel.specs[target].frequency or panel.schema.frequency
    return frequency.seasons or detect_seasons(series)


def detect_seasons(series: Sequence[np.ndarray]) -> tuple[int, ...]:
    """The shortest strong period, and a multiple of it that repeats more closely still, if any."""
    from scipy.signal import detrend, find_peaks

    longest = sorted(series, key=len, reverse=True)[:MOST_SERIES]
    parts = [_bridged(values[-NEWEST_VALUES:]) for values in longest]
    rows = len(parts[len(parts) // 2])
    if rows < 12:
        return ()
    # Differences show a season through a wandering level, and the values show one through noise.
    curve = np.mean(
        [
            _autocorrelation(form, rows // 3 + 2)
            for part in parts
            if len(part) >= rows
            for form in (np.diff(part), detrend(part) + part.mean())
        ],
        axis=0,
    )
    noise = 3 / np.sqrt(rows)
    peaks, _ = find_peaks(curve, max(MIN_SEASON_CORRELATION, noise), prominence=max(0.15, noise))
    peaks = np.array([peak for peak in peaks if _beyond_chance(curve, peak, rows)])
    if not len(peaks):
        return ()
    short = int(peaks[np.argmax(curve[peaks] >= 0.7 * curve[peaks].max())])
    # A broad peak's top is uncertain, but a period that is off by one drifts away in its multiples.
    nearby = range(short - short // 10, short + short // 10 + 1)
    cycles = np.arange(1, min((len(curve) - 1) // nearby[-1], 4) + 1)
    short = max(nearby, key=lambda period: curve[period * cycles].sum()) if len(cycles) else short
    multiples = curve[short::short][:15]
    # A second season stands above the multiples of the first on both sides of it.
    gains = multiples[1:-1] - np.maximum(multiples[:-2], multiples[2:])
    repeats = np.flatnonzero((gains > max(0.02, noise / 3)) & (multiples[1:-1] > multiples[0]))
    return (short, short * int(repeats[0] + 2)) if len(repeats) else (short,)


def _beyond_chance(curve: np.ndarray, period: int, rows: int) -> bool:
    """Whether a period, with its first multiples, stands above the luckiest of all lags tried."""
    multiples = curve[period::period][:4]
    evidence = np.cumsum(multiples) / np.sqrt(np.arange(1, len(multiples) + 1))
    # The curve of pure noise has a standard deviation of about 1.1 / sqrt(rows).
    return (
        evidence.max() > NormalDist().inv_cdf(1 - FALSE_SEASON_RATE / len(curve)) * 1.1 / rows**0.5
    )


def _bridged(values: np.ndarray) -> np.ndarray:
    observed = np.flatnonzero(~np.isnan(values))
    if not len(observed):
        return np.zeros_like(values)
    return np.interp(np.arange(len(values)), observed, values[observed] - values[observed[0]])


def _autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    centred = values - values.mean()
    # What is left of a straight line or a constant is rounding error.
    if np.abs(centred).max() <= 1e-9 * np.abs(values).max():
        return np.zeros(lags)
    spectrum = np.fft.rfft(centred, 2 * len(centred))
    products = np.fft.irfft(spectrum * spectrum.conj())[:lags]
    return products / products[0]


# The newest lags are always offered. With no season, their mean is the recent level.
RECENT_LAGS = 12
# The window of `lags=auto`, if the seasons ask for no more and the series allows it.
MIN_WINDOW = 24
# In a window of up to this, with no long season, every lag is offered.
MAX_DENSE_WINDOW = 36
# Of the lags that lie whole seasons before a step, so many are offered.
MAX_SEASONAL_LAGS = 7
# A known column is offered at the step, and at so many steps before it unless a response
# has found its delay.
KNOWN_RUN_UP = 3
# In a short series, training uses origins that have only so many rows behind them.
MIN_HISTORY = 3
LONGEST_FEATURE_WINDOW = 512
# The long means are of so many windows, and of a step's counterparts in so many seasons.
LONG_MEAN_WINDOWS, LONG_MEAN_SEASONS = (4, 12), 16

# Candidates, each with whether it is protected: whether it bypasses the selector.
Terms = dict[Term, bool]


@dataclass(frozen=True)
class Lookback(Record, tag="reach"):
    """How far back one series is read, in its own steps, and how many of them one main step is.

    The newest `delay` lags are left out. With `dense`, every other lag of the window is offered.
    With `least`, training includes origins that have only so much of the window behind them.
    """

    window: int
    seasons: tuple[int, ...]
    rate: float
    dense: bool
    delay: int = 0
    least: int | None = None

    @property
    def season(self) -> int:
        return self.seasons[0] if self.seasons else 1

    @property
    def span(self) -> int:
        """How many values make up the recent level."""
        return min(self.seasons[0] if self.seasons else RECENT_LAGS, self.window)

    @property
    def scale_window(self) -> int:
        """Whole seasons, or the scale would swing with them. A user's few lags are too few."""
        return max(self.window, RECENT_LAGS if self.dense else 0) // self.span * self.span


@dataclass(frozen=True)
class Candidates:
    """All that is offered to the selector, whichever part of the data it is built from.

    With `automatic` off, a user gave the window, and gets plain lags without their means.
    `rows`, a typical series' whole length, decides which cycles of the calendar are offered.
    """

    lookbacks: dict[str, Lookback]
    automatic: bool
    horizon: int
    rows: int
    plain_lags: bool = True
    calendar: bool = True
    families: tuple[Family, ...] = ()
    pca: float | None = None
    # Each target's seasons. Its lookback has those of them that fit in the window.
    seasons: dict[str, tuple[int, ...]] = field(default_factory=dict)
    # A week in steps if earlier years are offered, and else 0.
    yearly_week: int = 0
    holidays: tuple[str, ...] = ()
    # Explanatory channels that validation found to do harm.
    without: Set[str] = frozenset()
    # Whether inputs far outside the range of training are cut off.
    robust: bool = False
    # Whether each target's traits are offered, which tell many series apart.
    traits: bool = False
    # Whether a series' age is one of them.
    age: bool = False
    # The targets and known columns whose values are all positive.
    positive: tuple[str, ...] = ()
    # The kinds of day that the target was found to respond to.
    days: tuple[str, ...] = ()
    # How a target answers to the known columns, if validation found that it does.
    response: Response | None = None
    # Whether a model of all steps is offered means that reach beyond the window.
    long_means: bool = False

    def normalisation(self, levels: Mapping[str, tuple[str, str]]) -> Normalisation:
        """From each target's `recipe.level` and `recipe.transform`."""
        of_targets = {name: self.lookbacks[name] for name in levels}
        logged = any(transform == "log" for _, transform in levels.values())
        return Normalisation(
            {
                target: Level(*levels[target], lookback.span, lookback.scale_window)
                for target, lookback in of_targets.items()
            },
            {name: lookback.season for name, lookback in of_targets.items()},
            strict=True,
            # The logarithm of a price then has the elasticity for its weight.
            logarithms=tuple(name for name in self.positive if logged and name not in levels),
        )

    def training_windows(self, panel: Panel, target: str) -> int:
        """How many origins have enough history, and an observed value at the last step."""
        first = self.history(panel) + self.horizon - 1
        on_grid = target if panel.specs[target].frequency is None else panel.schema.target
        return sum(int(np.isfinite(part[first:]).sum()) for part in panel.channel(on_grid).parts)

    def history(self, panel: Panel) -> int:
        return history_rows(self.lookbacks, panel)

    def main_step(self, output: Output) -> int:
        return math.ceil(output.step / self.lookbacks[output.target].rate - 1e-9)

    def terms(self, panel: Panel, output: Output) -> Terms:
        """An output's candidates."""
        terms: Terms = {}
        main_step = min(self.main_step(output), self.horizon)
        names = [name for name in self.lookbacks if name not in self.without]
        explanatory = max(sum(panel.specs[name].role != "static" for name in names) - 1, 1)
        recent = max(min(RECENT_LAGS, 3 * RECENT_LAGS // explanatory), 2)
        for name in sorted(names, key=lambda name: name != output.target):
            lookback, spec = self.lookbacks[name], panel.specs[name]
            step = math.ceil(main_step * lookback.rate)
            if name == output.target:
                history = _own_history(name, lookback, output.step)
            elif spec.role == "static":
                terms[Term(name, 1, 1)] = True
                continue
            elif spec.role == "known" and spec.frequency is None:
                terms[Term(name, 1 - step, 1 - step)] = True
                brief = spec.indicator or bool(self.response and not lookback.dense)
                history = _known_history(name, lookback, step, brief)
            else:
                if spec.role == "known":
                    terms[Term(name, 0, 0, step=main_step)] = True
                history = _other_history(name, lookback, step, 2 if spec.indicator else recent)
            terms |= {term: False for term in history if self.plain_lags or term.first < 1}
        return terms

    def any_step_terms(
        self, panel: Panel, last: Output
    ) -> tuple[list[Term], list[tuple[int, list[Term]]], set[Term]]:
        """The candidates of a model of all steps up to the `last`.

        They are those read at the origin; those that move with the step, each part after its
        period; and the protected ones among both. A step's counterparts, and means that reach far
        back, take the place of most of the target's lags.
        """
        target, lookback = last.target, self.lookbacks[last.target]
        terms = self.terms(panel, last)
        ahead = [term for term in terms if term.first < 1]
        past = [term for term in terms if term.first >= 1]
        known = list(dict.fromkeys(Term(term.source, 1, 1) for term in ahead))
        moving = [(last.step, ahead)]
        if self.automatic and self.plain_lags:
            lags = {1, *(season + 1 for season in lookback.seasons)}
            past = _lags(target, lags, lookback) + [term for term in past if term.source != target]
            windows = [1, *LONG_MEAN_WINDOWS] if self.long_means else [1]
            moving.append((1, [Term(target, 1, n * lookback.window) for n in windows]))
        for season in lookback.seasons if self.plain_lags else ():
            most = LONG_MEAN_SEASONS if self.long_means else len(_aligned(season, 1, lookback))
            counts = [1, most] if self.automatic else [1]
            means = [Term(target, 1, 1 + (n - 1) * season, season) for n in counts]
            moving.append((season, means + known))
        # A selector sees the mean over the steps, in which the newest value's effect is lost.
        return past, moving, {Term(target, 1, 1), *filter(terms.get, terms)}

    def feature_windows(self, panel: Panel, target: str) -> list[Window]:
        """What feature families see: the target first, and no indicators."""
        names = sorted(self.lookbacks, key=lambda name: name != target)
        windows = []
        for name in names:
            lookback, spec = self.lookbacks[name], panel.specs[name]
            length = (
                lookback.window if lookback.dense else min(lookback.window, LONGEST_FEATURE_WINDOW)
            )
            if not (spec.indicator or spec.role == "static"):
                windows.append(Window(name, lookback.delay + 1, length))
        return windows


def plan_lookbacks(
    panel: Panel,
    seasons: Mapping[str, tuple[int, ...]],
    lags: int | None,
    windows: Mapping[str, int],
    delay: int,
) -> dict[str, Lookback]:
    """`delay` is for recursion: main steps by which columns without a future must lag."""
    schema = panel.schema
    rows = int(np.median(panel.lengths))
    of_targets = {
        name: (
            lags or windows.get(name) or _automatic_window(seasons[name], panel.lengths),
            seasons[name],
        )
        for name in _targets_on_grid(panel)
    }
    lookbacks = {}
    for spec in schema.channels:
        if spec.groups:
            continue
        # Other columns are read as far back as any target is.
        main_window, channel_seasons = of_targets.get(spec.name, max(of_targets.values()))
        rate, window = 1.0, main_window
        if spec.frequency is not None:
            rate = (schema.frequency.seconds or 1) / (spec.frequency.seconds or 1)
            window, channel_seasons = max(math.ceil(main_window * rate), 2), spec.frequency.seasons
        given = windows.get(spec.name, windows.get(spec.source))
        window = given or window
        dense = given is not None or (lags is not None and rate <= 1)
        channel_delay = math.ceil(delay * rate) if spec.role == "past" else 0
        channel_seasons = tuple(season for season in channel_seasons if season <= window)
        least = None if dense or spec.frequency else min(window, max(rows // 5, MIN_HISTORY))
        lookbacks[spec.name] = Lookback(window, channel_seasons, rate, dense, channel_delay, least)
    return lookbacks


def history_rows(lookbacks: Mapping[str, Lookback], panel: Panel) -> int:
    """The fewest rows that a forecast needs behind it."""
    return max(lookbacks[name].least or lookbacks[name].window for name in _targets_on_grid(panel))


def _targets_on_grid(panel: Panel) -> list[str]:
    """The targets of the main table, as against those at their own rate."""
    return [name for name in panel.schema.targets if panel.specs[name].frequency is None]


def _automatic_window(seasons: tuple[int, ...], lengths: np.ndarray) -> int:
    """A few of the longest season; at most a fifth of all rows, and half of a typical series."""
    rows, total = int(np.median(lengths)), int(lengths.sum())
    longest = max(seasons, default=0)
    wanted = max((4 if longest <= 12 else 3) * longest, MIN_WINDOW)
    return max(min(wanted, total // 5, rows // 2), longest + 2)


def _lags(name: str, lags: set[int] | range, lookback: Lookback) -> list[Term]:
    return [
        Term(name, lag, lag) for lag in sorted(lags) if 0 < lag - lookback.delay <= lookback.window
    ]


def _aligned(season: int, step: int, lookback: Lookback) -> range:
    """The lags that lie whole seasons before a step."""
    first = lookback.delay + 1 + (-step - lookback.delay) % season
    return range(first, lookback.delay + lookback.window + 1, season)[:MAX_SEASONAL_LAGS]


def _counterparts(step: int, lookback: Lookback) -> list[int]:
    """The newest such lag for each season."""
    return [lag for season in lookback.seasons for lag in _aligned(season, step, lookback)[:1]]


@lru_cache(maxsize=256)
def _own_history(name: str, lookback: Lookback, step: int) -> Sequence[Term]:
    if lookback.dense:
        return _lags(name, range(1, lookback.window + 1), lookback)
    every = lookback.window <= MAX_DENSE_WINDOW and lookback.season < RECENT_LAGS
    lags = set(range(1, (lookback.window if every else RECENT_LAGS) + 1))
    means = [Term(name, 1, lookback.window)]
    for season in lookback.seasons:
        aligned = _aligned(season, step, lookback)
        lags |= {*aligned, *(lag + side for lag in aligned[:2] for side in (-1, 1))}
        # The origin's counterparts a season ago show how today differs from then.
        lags |= {season, season + 1, season + 2}
        means.append(Term(name, 1, season))
        if season + lookback.season <= lookback.window:
            means.append(Term(name, season + 1, season + lookback.season))
        if len(aligned) > 2:
            means.append(Term(name, aligned[0], aligned[-1], season))
    return _lags(name, lags, lookback) + means


def _other_history(name: str, lookback: Lookback, step: int, recent: int) -> list[Term]:
    first = lookback.delay + 1
    if lookback.dense:
        return _lags(name, range(first, first + lookback.window), lookback)
    lags = {*range(first, first + recent), *_counterparts(step, lookback)}
    return [*_lags(name, lags, lookback), Term(name, first, lookback.delay + lookback.span)]


def _known_history(name: str, lookback: Lookback, step: int, brief: bool) -> list[Term]:
    """The run-up to the step, the origin, and the step's counterparts a season earlier.

    There are no means: over a long season they hardly vary, and a model would tell dates by them.
    """
    run_up = 1 if brief else lookback.window if lookback.dense else KNOWN_RUN_UP
    lags = {*range(2 - step, 2 - step + run_up), 1, *_counterparts(step, lookback)}
    if lookback.dense and not brief:
        lags.update(range(1, lookback.window + 1))
    return [Term(name, lag, lag) for lag in sorted(lags)]
