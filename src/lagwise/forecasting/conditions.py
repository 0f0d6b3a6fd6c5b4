"""What a target's newest values say about how far its forecasts may be off."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.data.panel import Origins, Output, Panel, absolute_changes
from lagwise.features.local_clock import LocalView
from lagwise.features.reader import Reader
from lagwise.features.response import Response


@dataclass(frozen=True)
class ConditionRules(Record, tag="rules.conditions"):
    """How the newest values are read. A model keeps the rules that it was fitted under."""

    # Four seasons are read, within these numbers of rows.
    min_rows: int = 120
    max_rows: int = 240
    # The half-lives, in values, of what is recent and of what is usual.
    short_half_life: float = 8.0
    long_half_life: float = 40.0
    # A series is intermittent with this share of zeros,
    min_zero_share: float = 0.15
    # if its typical change is this share of its mean.
    min_erratic_change: float = 0.6
    # Above this mean, whole numbers are as good as continuous.
    max_count_mean: float = 30.0
    # A series' drift is its change over whole seasons that span so many steps.
    min_drift_steps: int = 12
    # How the known columns multiply intermittent demand.
    exposure: Response | None = None

    def rows(self, season: int) -> int:
        return int(np.clip(4 * season, self.min_rows, self.max_rows))

    def conditions(
        self, panel: Panel, origins: Origins, target: str, steps: np.ndarray, season: int = 1
    ) -> "Conditions":
        view = LocalView.of(panel, origins, [Output(target, 1)])
        reader, back = Reader(view.panel, view.origins), np.arange(self.rows(season))
        values = view.panel.observed(target, view.origins, -back)
        effects = values[:, :0]
        if self.exposure:
            ahead = self.exposure.effects(Reader(panel, origins), 1 - steps)
            effects = np.hstack([self.exposure.effects(reader, 1 + back), ahead])
        season = season if 2 * season <= self.max_rows else 1
        return Conditions(values, effects, steps, season, self)


RULES = ConditionRules()


@dataclass(frozen=True, eq=False)
class Conditions:
    """The `values` before each origin, the newest first, and the `steps` that are forecast.

    `effects` holds the logarithm of the rules' exposure, at the values and then at the steps.
    """

    values: np.ndarray
    effects: np.ndarray
    steps: np.ndarray
    season: int
    rules: ConditionRules

    def __getitem__(self, origins: np.ndarray) -> "Conditions":
        return replace(self, values=self.values[origins], effects=self.effects[origins])

    def recent(self, values: np.ndarray) -> np.ndarray:
        return fading_mean(values, self.rules.short_half_life)

    def usual(self, values: np.ndarray) -> np.ndarray:
        return fading_mean(values, self.rules.long_half_life)

    @cached_property
    def missing(self) -> np.ndarray:
        """How many of the newest values are missing in a row, as (origins, 1)."""
        return np.logical_and.accumulate(np.isnan(self.values), axis=1).sum(axis=1, keepdims=True)

    @cached_property
    def size(self) -> np.ndarray:
        return self.usual(np.abs(self.values))

    @cached_property
    def step_changes(self) -> np.ndarray:
        return self.changes(1)

    @cached_property
    def seasonal_changes(self) -> np.ndarray:
        return self.changes(self.season) if self.season > 1 else self.step_changes

    @cached_property
    def volatility(self) -> np.ndarray:
        """The usual change over a step or over a season; the smaller is nearer to pure noise."""
        step, season = self.usual(self.step_changes), self.usual(self.seasonal_changes)
        season = np.where(np.isnan(self.seasonal_changes).all(axis=1)[:, None], step, season)
        return 0.95 * np.minimum(step, season) + 0.05 * np.maximum(step, season)

    @cached_property
    def intermittent(self) -> np.ndarray:
        """Whether each origin's series has many zeros that no pattern foretells."""
        zeros = self.usual(self.where_observed(self.values == 0))
        erratic = (zeros >= self.rules.min_zero_share) & (
            self.volatility >= self.rules.min_erratic_change * self.size
        )
        return erratic[:, 0] & ~(self.values < 0).any(axis=1)

    @cached_property
    def counts(self) -> np.ndarray:
        """Whether each origin's series holds small whole numbers."""
        whole = ~((np.floor(self.values) < self.values) | (self.values < 0)).any(axis=1)
        return whole & ((self.size[:, 0] <= self.rules.max_count_mean) | self.intermittent)

    @cached_property
    def exposures(self) -> Any:
        """At the values and at the steps, as multiples of the mean at the values."""
        if not self.rules.exposure:
            return 1, 1
        past, ahead = np.hsplit(np.exp(self.effects), [-len(self.steps)])
        mean = fading_mean(self.where_observed(past), np.inf)
        return past / mean, ahead / mean

    def changes(self, lag: int) -> np.ndarray:
        return absolute_changes(self.values, lag)

    def where_observed(self, flags: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.values), np.nan, flags)

    def at_phase(self, values: np.ndarray) -> np.ndarray:
        """For each step, the mean of the `values` that lie whole seasons before it."""
        seasons, phases = np.divmod(np.arange(values.shape[1])[:, None], self.season)
        wanted, places = np.unique(-self.steps % self.season, return_inverse=True)
        weights = 0.5 ** (seasons / (2 * self.rules.long_half_life / self.season + 2))
        return _weighted_means(values, weights * (phases == wanted))[:, places]

    def stacked(self, *features: np.ndarray) -> np.ndarray:
        """Features of origins or of steps, as (origins, steps, features)."""
        shape = len(self.values), len(self.steps)
        return np.stack([np.broadcast_to(feature, shape) for feature in features], axis=-1)


def fading_mean(values: np.ndarray, half_life: float) -> np.ndarray:
    """(origins, 1), from (origins, the newest first). It is 0 where all are NaN."""
    return _weighted_means(values, 0.5 ** (np.arange(values.shape[1]) / half_life))[:, None]


def _weighted_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    if seen.all():
        return values @ weights / np.maximum(weights.sum(axis=0), TINY)
    return np.where(seen, values, 0) @ weights / np.maximum(seen.astype(float) @ weights, TINY)
