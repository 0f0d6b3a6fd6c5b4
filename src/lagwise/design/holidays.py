"""Public holidays, and the days around them, as inputs that are known in advance."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lagwise.data.holidays import (
    days_by_name,
    holidays_in,
    missing_years,
    names_on_days,
    year_of,
    years_covered,
    years_of,
)
from lagwise.data.panel import Origins, Panel
from lagwise.design.reader import Reader
from lagwise.design.section import LocalScales, Section
from lagwise.features.base import Column
from lagwise.names import quoted
from lagwise.notices import Notice
from lagwise.records import records_in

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
    first, stop = panel.days(panel.ends, np.column_stack([0 * panel.lengths, panel.lengths - 1]))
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
    ) -> tuple["Holidays", dict[int, list[int]], dict[int, list[int]]]:
        """The section, and for each step the columns that are offered and that are protected."""
        found: dict[tuple[int, int, int], str] = {}
        offered, protected = {}, {}
        for step in steps:
            own = {(step, days, -1): f"{text} at step {step}" for days, text in AROUND.items()}
            own |= {(step, 0, n): f"{name} at step {step}" for n, name in enumerate(names)}
            # A lag that was a holiday says less of an ordinary day.
            lags = {1, *(1 + -step % season for season in seasons)}
            own |= {(1 - lag, 0, -1): f"holiday lag {lag}" for lag in sorted(lags)}
            found |= own
            numbers = {key: number for number, key in enumerate(found)}
            offered[step] = [numbers[key] for key in own]
            protected[step] = offered[step][: len(AROUND) + len(names)]
        columns = tuple(Column(text, SOURCE, max(1 - key[0], 0)) for key, text in found.items())
        country, years = str(panel.schema.country), years_covered(panel)
        calendar = days_by_name(country, years)
        dates = tuple(np.array(sorted(calendar.get(name, ())), dtype=int) for name in names)
        ahead, moved, kinds = np.array(list(found)).T
        section = cls(
            columns, country, tuple(names), ahead, moved, kinds, dates, (years[0], years[-1])
        )
        return section, offered, protected

    @cached_property
    def recognised(self) -> list[tuple[tuple[str, ...], Notice | None]]:
        """For each of `names`: the installed package's names for it, and a warning if in doubt."""
        calendar = days_by_name(self.country, range(self.years[0], self.years[1] + 1))
        found = [
            names_on_days(set(days.tolist()), name, calendar) if len(days) else (name,)
            for name, days in zip(self.names, self.dates, strict=True)
        ]
        return [
            (today, None) if today else guessed(name, None)
            for name, today in zip(self.names, found, strict=True)
        ]

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        steps, places = np.unique(self.steps[keep], return_inverse=True)
        positions = reader.origins.position[:, None] + reader.shift + steps
        first, stop = reader.panel.days(reader.origins, positions)
        result = np.empty((len(positions), len(keep)))
        for kind in np.unique(self.kinds[keep]):
            own = self.kinds[keep] == kind
            moved, at = self.days[keep][own], places[own]
            names = None if kind < 0 else self.recognised[kind][0]
            result[:, own] = _share(self.country, names, first[:, at] + moved, stop[:, at] + moved)
        return result * shown(reader.panel, reader.origins, positions)[:, places]


def holiday_warnings(fitted: object, panel: Panel, horizon: int) -> list[Notice]:
    """The model's holidays that cannot be found again, and the coming years that have none."""
    if (country := panel.schema.country) is None:
        return []
    warnings = lost_holidays(fitted)
    if all(series.grid.dated for series in panel.series):
        ahead = panel.ends.position[:, None] + np.array([1, horizon])
        warnings += missing_years(country, years_of(*panel.days(panel.ends, ahead)))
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
