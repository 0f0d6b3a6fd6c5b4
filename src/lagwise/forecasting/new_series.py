"""Forecasts of series that have too few values for any model, such as new products."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions
from lagwise.forecasting.errors import MEAN_CLIP_WIDTHS, error_shapes, median_and_mean, quantile
from lagwise.forecasting.pipelines import UNBOUNDED, Bounds
from lagwise.forecasting.request import Request

# With fewer values, a series is forecast by their mean.
MIN_VALUES = 8
LEARNED_SERIES = 300


@dataclass(frozen=True, eq=False)
class Start(Record, tag="start"):
    """How wrong the mean of a target's first values was, in the series that went on from there.

    Attributes:
        size: The typical size of those values, which stands in where a series has only zeros.
        change: Their typical change over their size.
        shapes: Each step's quantiles of the scaled error.
    """

    size: float
    change: float
    shapes: np.ndarray
    mean_clip_widths: float = MEAN_CLIP_WIDTHS

    @classmethod
    def learn(cls, panel: Panel, outputs: Sequence[Output]) -> "Start":
        drawn, stop = sample(len(panel.series), LEARNED_SERIES), np.zeros_like(panel.lengths)
        stop[drawn] = MIN_VALUES - 1
        part, origins = panel.around(Origins.between(0 * stop, stop))
        (target, (_, steps)), truth = *by_target(outputs).items(), part.truth(origins, outputs)
        seen = RULES.conditions(part, origins, target, steps)
        moving = (seen.volatility > 0) & (seen.size > 0)
        size, change = (
            float(np.median(values)) if len(values) else 1.0
            for values in (seen.size[seen.size > 0], seen.volatility[moving] / seen.size[moving])
        )
        centre, scale = cls(size, change, np.empty(0))._centre_and_scale(seen)
        errors = (truth - centre) / scale
        errors = errors if np.isfinite(errors).any() else np.ones_like(errors)
        # The errors of one series are much alike, so each counts as a few.
        return cls(size, change, error_shapes(errors, 4 * len(drawn), len(drawn)))

    def estimates(self, seen: Conditions, request: Request) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, steps)."""
        centre, scale = self._centre_and_scale(seen)
        median, mean = median_and_mean(self.shapes, self.mean_clip_widths)
        errors = [median, *(quantile(self.shapes, p) for p in request.quantiles.values())]
        values = np.array([centre + scale * error for error in errors])
        values[:, seen.counts] = values[:, seen.counts].round()
        if request.point == "mean":
            values[0] = centre + scale * mean
        return values

    def _centre_and_scale(self, seen: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """A series' own changes are averaged with two of the typical ones."""
        count = np.isfinite(seen.values).sum(axis=1, keepdims=True).clip(1)
        changes = np.isfinite(seen.changes(1)).sum(axis=1, keepdims=True)
        typical = self.change * np.where(seen.size > 0, seen.size, self.size)
        change = (changes * seen.volatility + 2 * typical) / (changes + 2)
        centre = seen.recent(seen.values)
        return centre, change * np.sqrt(1 + 1 / count)


@dataclass(frozen=True, eq=False)
class NewSeries(Record, tag="new_series"):
    """Forecasts each target by its `Start`."""

    starts: dict[str, Start]
    bounds: Bounds
    rules: ConditionRules = RULES
    min_values: int = MIN_VALUES

    @classmethod
    def learn(cls, panel: Panel, outputs: Sequence[Output], bounds: Bounds) -> "NewSeries":
        starts = {
            target: Start.learn(panel, [outputs[place] for place in places])
            for target, (places, _) in by_target(outputs).items()
        }
        return cls(starts, bounds)

    def serves(self, panel: Panel, origins: Origins) -> np.ndarray:
        """Whether each origin has too few observed values behind it for a model."""
        parts, new = panel.channel(panel.schema.targets[0]).parts, np.empty(len(origins), bool)
        for number, rows in origins.by_owner():
            enough = np.flatnonzero(~np.isnan(parts[number]))[self.min_values - 1 :]
            new[rows] = origins.position[rows] < (enough[0] if len(enough) else np.inf)
        return new

    def estimates(
        self, panel: Panel, origins: Origins, outputs: Sequence[Output], request: Request
    ) -> np.ndarray:
        """As (columns, origins, outputs)."""
        values = np.empty((1 + len(request.quantiles), len(origins), len(outputs)))
        for target, (places, steps) in by_target(outputs).items():
            estimates = self.starts[target].estimates(
                self.rules.conditions(panel, origins, target, steps), request
            )
            values[:, :, places] = estimates.clip(*self.bounds.get(target, UNBOUNDED))
        return values
