"""Public holidays and other kinds of day, as inputs that are known in advance."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np

from lagwise.core.frequency import DAY, MONTH, SECOND
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.records import records_in
from lagwise.data.holidays import (
    FEASTS,
    OF_WHOLE_MONTHS,
    WITHIN_A_MONTH,
    count_days,
    days_by_name,
    days_covered,
    holidays_in,
    missing_years,
    names_on_days,
    require_years,
    year_of,
    years_covered,
    years_of,
)
from lagwise.data.panel import Origins, Panel
from lagwise.features.base import Column
from lagwise.features.reader import LocalScales, Reader, Section

SOURCE = "holiday"
COMING_HOLIDAYS, PAST_HOLIDAYS = "holiday", "past holiday"
# Names by how many days a holiday lies after the time that is described.
AROUND = {0: "holiday", 1: "day before a holiday", -1: "day after a holiday"}


def holiday_share(
    panel: Panel, origins: Origins, positions: np.ndarray, country: str
) -> np.ndarray:
    """The share of holidays among the days of each position, given as (origins, any)."""
    return _share(country, None, *panel.days(origins, positions)) * shown(panel, origins, positions)


def recurring_holidays(panel: Panel, country: str) -> tuple[str, ...]:
    """The names of those that fall in at least two years of the data."""
    first, stop = days_covered(panel)
    found = holidays_in(country, years_of(first, stop))
    years = {(name, year_of(day)) for day, name in found if first.min() <= day < stop.max()}
    return tuple(sorted(name for name, n in Counter(name for name, _ in years).items() if n > 1))


@dataclass(frozen=True, eq=False)
class Holidays(Section, tag="section.holidays"):
    """Column n asks about the time `steps[n]` ahead, which may be past, moved on by `days[n]`.

    `kinds[n]` numbers the one of `names` that it asks for, or is -1 for any holiday.
    `dates` has the days that each name fell on in `years`, the first and the last of training. They
    tell which holiday is meant, since the `holidays` package changes its names.
    """

    country: str
    names: tuple[str, ...]
    steps: np.ndarray
    days: np.ndarray
    kinds: np.ndarray
    dates: tuple[np.ndarray, ...]
    years: tuple[int, int]

    @classmethod
    def of(
        cls, panel: Panel, names: Sequence[str], steps: Sequence[int], seasons: Sequence[int]
    ) -> "Holidays":
        questions = [(text, days, -1) for days, text in AROUND.items()]
        questions += [(name, 0, kind) for kind, name in enumerate(names)]
        # Of a lag it asks only whether it was a holiday, which says less of an ordinary day.
        asked = {
            (marked, days, kind): _column(text, marked, SOURCE)
            for step in steps
            for marked in reversed(_marked([step], seasons))
            for text, days, kind in (questions if marked > 0 else questions[:1])
        }
        country, years = str(panel.schema.country), years_covered(panel)
        calendar = days_by_name(country, years)
        dates = tuple(np.array(sorted(calendar.get(name, ())), dtype=int) for name in names)
        ahead, moved, kinds = np.array(list(asked)).T
        return cls(
            tuple(asked.values()),
            country,
            tuple(names),
            ahead,
            moved,
            kinds,
            dates,
            (years[0], years[-1]),
        )

    def for_step(self, step: int, seasons: Sequence[int]) -> np.ndarray:
        return np.hstack([np.flatnonzero(self.steps == n) for n in _marked([step], seasons)[::-1]])

    @cached_property
    def recognised(self) -> list[tuple[tuple[str, ...], Notice | None]]:
        """For each of `names`: the installed package's names for it, and a warning if in doubt."""
        calendar = days_by_name(self.country, range(self.years[0], self.years[1] + 1))
        found: list[tuple[tuple[str, ...], Notice | None]] = []
        for name, days in zip(self.names, self.dates, strict=True):
            today = names_on_days(set(days.tolist()), name, calendar) if len(days) else (name,)
            found.append((today, None) if today else guessed(name, None))
        return found

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        steps, places = np.unique(self.steps[keep], return_inverse=True)
        positions = reader.positions(steps)
        first, stop = reader.panel.days(reader.origins, positions)
        result = np.empty((len(positions), len(keep)))
        for kind in np.unique(self.kinds[keep]):
            of_kind = self.kinds[keep] == kind
            moved, at = self.days[keep][of_kind], places[of_kind]
            names = None if kind < 0 else self.recognised[kind][0]
            result[:, of_kind] = _share(
                self.country, names, first[:, at] + moved, stop[:, at] + moved
            )
        return result * shown(reader.panel, reader.origins, positions)[:, places]


def holiday_warnings(fitted: object, panel: Panel, horizon: int) -> list[Notice]:
    """The model's holidays that cannot be found again, and the coming years that have none."""
    if (country := panel.schema.country) is None:
        return []
    warnings = lost_holidays(fitted)
    if all(series.grid.dated for series in panel.series):
        ahead = panel.ends.position[:, None] + np.array([1, horizon])
        require_years(country, years := years_of(*panel.days(panel.ends, ahead)))
        warnings += missing_years(country, years)
    return warnings


def lost_holidays(fitted: object) -> list[Notice]:
    """A warning for each holiday of a model that the installed package no longer has."""
    sections = records_in(fitted, Holidays)
    warnings = (warning for section in sections for _, warning in section.recognised if warning)
    return list(dict.fromkeys(warnings))


def guessed(name: str, likely: str | None) -> tuple[tuple[str, ...], Notice]:
    outcome = f"it is taken to be {quoted(likely)}" if likely else "its forecast may be off"
    return (likely or name,), (
        Notice(
            "holidays",
            f"The installed holidays package no longer has {quoted(name)} as it was in training, "
            f"so {outcome}. Fit again, or install the version of holidays that the model was "
            "fitted with.",
        )
    )


def shown(
    panel: Panel, origins: Origins, positions: np.ndarray, driver: str = COMING_HOLIDAYS
) -> np.ndarray:
    """False at the positions whose dates the panel hides. The coming ones belong to a `driver`."""
    coming, past = (name not in panel.hidden for name in (driver, PAST_HOLIDAYS))
    return np.where(positions > origins.position[:, None], coming, past)


def _share(
    country: str, names: tuple[str, ...] | None, first: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    if not first.size:
        return np.zeros(first.shape)
    days = _days(country, names, years_of(first, stop))
    return (np.searchsorted(days, stop) - np.searchsorted(days, first)) / (stop - first)


@lru_cache(maxsize=256)
def _days(country: str, names: tuple[str, ...] | None, years: range) -> np.ndarray:
    found = holidays_in(country, years)
    return np.unique([day for day, name in found if names is None or name in names])


SPECIAL_DAYS = "special days"
# The search reads so many of the newest rows of so many series.
SEARCHED_ROWS, SEARCHED_SERIES = 200_000, 100
MIN_SEARCHED_CHANGES = 24
# The share of series that may be given a kind of day which has no effect, and the most kinds.
FALSE_DAY_RATE, MAX_KINDS_OF_DAY = 0.01, 6


@dataclass(frozen=True, eq=False)
class Days(Section, tag="section.days"):
    """For each of `steps`, which may be past, a column that counts the days of each of `kinds`."""

    kinds: tuple[str, ...]
    steps: np.ndarray

    @classmethod
    def of(cls, kinds: Sequence[str], steps: Sequence[int], seasons: Sequence[int]) -> "Days":
        marked = _marked(steps, seasons)
        columns = tuple(_column(kind, step, SPECIAL_DAYS) for step in marked for kind in kinds)
        return cls(columns, tuple(kinds), np.array(marked))

    def for_step(self, step: int, seasons: Sequence[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.steps, _marked([step], seasons)).repeat(len(self.kinds)))

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        places, kinds = np.divmod(keep, len(self.kinds))
        steps, columns = np.unique(self.steps[places], return_inverse=True)
        counts = days_at(reader.panel, reader.origins, reader.positions(steps), self.kinds)
        return counts[kinds, :, columns].T


def days_at(
    panel: Panel, origins: Origins, positions: np.ndarray, kinds: Sequence[str]
) -> np.ndarray:
    """The days of each kind in (origins, any) positions, as (kinds, origins, any)."""
    days = panel.days(origins, positions)
    counts = np.array([count_days(kind, *days, panel.schema.country) for kind in kinds])
    return np.where(shown(panel, origins, positions, SPECIAL_DAYS), counts, np.nan)


def telling_days(panel: Panel) -> tuple[str, ...]:
    """The kinds that move the main target beyond chance and beyond its season, the surest first.

    They are found by forward selection, in a regression of the target's changes on theirs.
    """
    seconds = panel.schema.frequency.seconds
    if seconds is None or seconds * SECOND > 3 * MONTH:
        return ()
    monthly = panel.schema.frequency.unit == "month"
    kinds = [*(OF_WHOLE_MONTHS if monthly else WITHIN_A_MONTH), *FEASTS]
    stretches, y = _mean_changes(panel)
    first = stretches[:, 2]
    if monthly:
        phases = first.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    else:
        phases = first % 7 * (seconds * SECOND <= DAY)
    if (spare := len(y) - len(np.unique(phases))) < MIN_SEARCHED_CHANGES:
        return ()
    counts = (
        count_days(kind, stretches[:, ::2], stretches[:, 1::2], panel.schema.country)
        for kind in kinds
    )
    table = np.column_stack([y, *(np.diff(count) for count in counts)])
    for phase in np.unique(phases):
        table[phases == phase] -= table[phases == phase].mean(axis=0)
    # Neighbouring changes share a value, which makes an estimate up to 1.5 times as variable.
    least = 1.5 * NormalDist().inv_cdf(FALSE_DAY_RATE / len(kinds) / 2) ** 2
    return tuple(kinds[n] for n in _forward(table[:, 1:], table[:, 0], least, spare))


def _marked(steps: Sequence[int], seasons: Sequence[int]) -> list[int]:
    """The steps, the origin, and each step's newest counterpart in each season, in time order."""
    return sorted({0, *steps, *(-(-step % season) for step in steps for season in seasons)})


def _column(name: str, step: int, source: str) -> Column:
    lag = max(1 - step, 0)
    return Column(f"{name} lag {lag}" if lag else f"{name} at step {step}", source, lag)


def _forward(x: np.ndarray, y: np.ndarray, least: float, spare: int) -> list[int]:
    """The columns that join in turn, each with a squared t-statistic of at least `least`."""
    chosen: list[int] = []
    negligible = 1e-9 * np.abs(y).mean()
    while len(chosen) < MAX_KINDS_OF_DAY and (size := np.abs(y).mean()) > negligible:
        # Cut off, so that an effect must recur: Christmas says nothing of other 25ths.
        evened = y.clip(-1.5 * size, 1.5 * size)
        squares = np.square(x).sum(axis=0)
        explained = (evened @ x) ** 2 / np.where(squares > 1e-6, squares, np.inf)
        best = int(explained.argmax())
        if explained[best] * (spare - len(chosen)) < least * (evened @ evened - explained[best]):
            break
        chosen.append(best)
        unit = x[:, best] / squares[best] ** 0.5
        x = x - np.outer(unit, unit @ x)
        y = y - unit * (unit @ y)
    return chosen


def _mean_changes(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of neighbouring stretches of days, as (pairs, 4); and the series' mean change in each.

    Steps within one day are averaged first. Each series counts in its own typical change.
    """
    panel = panel.sample(SEARCHED_SERIES)
    parts = panel.channel(panel.schema.target).parts
    pairs, changes = [np.empty((0, 4), dtype=int)], [np.empty(0)]
    for number, values in enumerate(parts):
        at = np.flatnonzero(~np.isnan(values))[-SEARCHED_ROWS // min(len(parts), 10) :]
        if len(at) < 2:
            continue
        first, stop = (edge[0] for edge in panel.days(panel.ends[[number]], at[None]))  # type: ignore[index]
        _, starts, stretch = np.unique(first, return_index=True, return_inverse=True)
        means = np.bincount(stretch, values[at]) / np.bincount(stretch)
        change = np.diff(np.log(means) if means.min() > 0 else means)
        if change.any():
            days = np.column_stack([first[starts], stop[starts]])
            pairs.append(np.hstack([days[:-1], days[1:]]))
            changes.append(change / np.abs(change).mean())
    stretches, numbers = np.unique(np.vstack(pairs), axis=0, return_inverse=True)
    numbers = numbers.ravel()
    # A mean of more series is surer, and counts for more.
    return stretches, np.bincount(numbers, np.hstack(changes)) / np.bincount(numbers) ** 0.5
