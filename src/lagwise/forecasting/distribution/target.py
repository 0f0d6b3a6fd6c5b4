"""One target's predictive distribution."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lagwise.data.panel import Origins
from lagwise.forecasting.blend import Blend
from lagwise.forecasting.distribution.adaptation import Adaptation
from lagwise.forecasting.distribution.conditions import Conditions, rows_for
from lagwise.forecasting.distribution.errors import Scale, median_and_mean
from lagwise.forecasting.distribution.intermittent import Intermittent
from lagwise.forecasting.distribution.shape import probability_of, quantile
from lagwise.forecasting.replay import Replay
from lagwise.forecasting.request import Request
from lagwise.records import Record
from lagwise.thresholds import THRESHOLDS


class Errors(Protocol):
    """What an ensemble knows of one target's errors."""

    def estimates(
        self, blend: Blend, request: Request, widening: np.ndarray | float = 1.0
    ) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Distribution(Record, tag="distribution"):
    """A value is the forecast plus an error of each step's shape, at a scale that can adapt.

    If `centred`, the point forecast is the distribution's median, and not the model's own output.
    """

    target: str
    steps: np.ndarray
    season: int
    scale: Scale
    shapes: np.ndarray
    replay: Replay
    adaptation: Adaptation
    intermittent: Intermittent | None
    centred: bool

    def rows_read(self, model_rows: int) -> int:
        """How far back it reads, with a model that reads so many rows."""
        return int(self.replay.distances[-1]) + max(
            model_rows, self.replay.history, rows_for(self.season) + 1
        )

    def estimates(
        self, blend: Blend, request: Request, widening: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, steps)."""
        forecast = blend.mean
        conditions = self._conditions(blend, blend.origins)
        probabilities = np.array([0.5, *request.quantiles.values()])
        sparse = conditions.intermittent & (self.intermittent is not None)
        scale, (median, mean) = self.scale.given(conditions)(forecast), median_and_mean(self.shapes)
        # Recent errors move the other quantiles about the median, and leave that where it is.
        centre = forecast + scale * median
        if not (request.only_median or sparse.all()):
            scale *= self.adaptation.factors(self.recent_errors(blend), self.replay) * widening
        means = centre + scale * (mean - median)
        quantiles = centre + scale * (quantile(self.shapes, probabilities).T - median)[:, None]
        if self.intermittent is not None and sparse.any():
            means[sparse], quantiles[:, sparse] = self.intermittent.estimates(
                conditions[sparse], forecast[sparse], probabilities
            )
        if not self.centred:
            quantiles[0] = forecast
        if blend.costly:
            quantiles, means = blend.with_costly(quantiles, means, probabilities)
        if (shift := _possible_shift(blend, centre)).any():
            # The quantiles on its side move to the new level, as far in as its chance reaches.
            ordered, chance = probabilities[:, None, None], THRESHOLDS.possible_shift_chance
            quantiles += shift * (np.where(shift < 0, ordered, 1 - ordered) <= chance)
            means += shift * chance
        whole = quantiles if self.centred else quantiles[1:]
        whole[:, conditions.counts] = whole[:, conditions.counts].round()
        if request.point == "mean":
            quantiles[0] = means
        return quantiles

    def probabilities(
        self, conditions: Conditions, forecast: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The chance of at most each of (any, origins, steps) `values`, before any adaptation."""
        errors = (values - forecast) / self.scale.given(conditions)(forecast)
        steps = zip(self.shapes, np.moveaxis(errors, -1, 0), strict=True)
        chances = np.stack([probability_of(*step) for step in steps], axis=-1)
        if self.intermittent is not None and (sparse := conditions.intermittent).any():
            chances[:, sparse] = self.intermittent.probabilities(
                conditions[sparse], forecast[sparse], values[:, sparse]
            )
        return chances

    def recent_errors(self, blend: Blend) -> np.ndarray:
        conditions = self._conditions(blend, blend.earlier.origins)
        given = self.scale.given(conditions)
        # The errors after a flat stretch have no scale to be measured in.
        moving = np.where(conditions.volatility > 0, 1.0, np.nan)
        return self.adaptation.recent_errors(blend, lambda f, rows: given(f, rows) * moving[rows])

    def _conditions(self, blend: Blend, origins: Origins) -> Conditions:
        return Conditions.of(blend.panel, origins, self.target, self.steps, self.season)


def _possible_shift(blend: Blend, forecast: np.ndarray) -> np.ndarray:
    """How far a forecast would move if the newest values, which were set aside, are a new level."""
    shift = np.zeros_like(forecast)
    for number, rows in blend.origins.by_owner():
        found = (blend.panel.series[number].disturbances or {}).get(blend.target)
        if found is not None and found.possible_shift is not None:
            factor, offset = found.possible_shift
            shift[rows] = forecast[rows] * (factor - 1) + offset
    return shift
