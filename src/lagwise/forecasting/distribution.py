"""One target's predictive distribution, learned from validation errors. See docs/intervals.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.data.panel import Origins, Panel
from lagwise.forecasting.blend import Blend, Replay
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions
from lagwise.forecasting.dependence import even_probabilities
from lagwise.forecasting.errors import (
    MASSES,
    MEAN_CLIP_WIDTHS,
    error_shapes,
    median_and_mean,
    probability_of,
    quantile,
)
from lagwise.forecasting.exposure import REACH, SMALL_COUNTS, learn_exposure, unexposed_mean
from lagwise.forecasting.intermittent import LONG_RULES, Intermittent
from lagwise.forecasting.request import Request
from lagwise.forecasting.scale import SURPRISE, Scale, sizes_of


@dataclass(frozen=True, eq=False)
class Adaptation(Record, tag="distribution.recent_errors"):
    """Moves the expected error toward those of the replay.

    Attributes:
        noise: The variance that one error gives the logarithm of a mean error.
        optimism: The factor by which errors are too small on rows that were trained on.
        share: How much of the way it goes at most. With so many `values` it goes half of that.
    """

    noise: float
    optimism: float
    share: float = 0.5
    values: float = 20.0

    def factors(self, errors: "Distribution", blend: Blend, scale: np.ndarray) -> np.ndarray:
        """What each origin's `scale` is multiplied by."""
        sizes, values = blend.recent_errors()
        # The more the members flatter themselves on their training rows, the less the errors say.
        share = self.share * values / (values + self.values * self.optimism)
        expected = (scale * (np.abs(errors.shapes) @ MASSES)).mean(axis=1).clip(TINY)
        return 1 - share + share * (blend.weights * sizes).sum(axis=0) / expected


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
    rules: ConditionRules = RULES
    mean_clip_widths: float = MEAN_CLIP_WIDTHS
    # Past missing values and validated steps, the error grows by at least this power of the steps.
    min_growth: float = 0.15
    # Members' own quantiles follow recent errors too, but not by the factor a tiny scale needs.
    most_own_adaptation: float = 2.0

    def rows_read(self, model_rows: int) -> int:
        """How far back it reads, with a model that reads so many rows."""
        replayed = int(self.replay.distances[-1]) + max(
            model_rows, self.replay.history, self.rules.rows(self.season) + 1
        )
        long_run = (self.intermittent or self).rules.rows(self.season)
        return max(replayed, long_run + (REACH if self.rules.exposure else 0))

    def estimates(
        self, blend: Blend, request: Request, widening: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, steps)."""
        forecast = blend.mean
        conditions = self.conditions(blend.panel, blend.origins)
        probabilities = np.array([0.5, *request.quantiles.values()])
        sparse = conditions.intermittent & (self.intermittent is not None)
        scale = self.scales(conditions, forecast, blend.disagreement)
        median, mean = median_and_mean(self.shapes, self.mean_clip_widths)
        # Recent errors move the other quantiles about the median, and leave that where it is.
        centre = forecast + scale * median
        shaping = [member for member in blend.members if member.spread is not None]
        if request.only_median or (sparse.all() and not shaping):
            shaping = []
        else:
            factors = self.adaptation.factors(self, blend, scale)[:, None]
            scale *= factors * widening
            widening = widening * factors.clip(max=self.most_own_adaptation)
        # The mean, if it is wanted, follows the quantiles.
        wants_mean, count = request.point == "mean", len(probabilities)
        errors = np.vstack([quantile(self.shapes, probabilities).T, mean])
        values = centre + scale * ((errors if wants_mean else errors[:-1]) - median)[:, None]
        if self.intermittent is not None and sparse.any():
            long_run = self.intermittent.rules.conditions(
                blend.panel, blend.origins[sparse], self.target, self.steps, self.season
            )
            unexposed = unexposed_mean(blend, self.rules.exposure)[sparse]
            values[count:, sparse], values[:count, sparse] = self.intermittent.estimates(
                long_run, unexposed, probabilities
            )
        if not self.centred:
            values[0] = forecast
        mixed = blend.with_own(shaping, values, probabilities, widening * self._beyond(conditions))
        mixed = blend.with_own(blend.costly, mixed, probabilities)
        whole = mixed[:count] if self.centred else mixed[1:count]
        whole[:, conditions.counts] = whole[:, conditions.counts].round()
        if wants_mean:
            # The mean of sparse demand lies in a tail that a few quantiles do not describe.
            mixed[0] = np.where(sparse[:, None], values[-1], mixed[-1])
        return mixed[:count]

    def probabilities(
        self,
        conditions: Conditions,
        forecast: np.ndarray,
        disagreement: np.ndarray,
        values: np.ndarray,
    ) -> np.ndarray:
        """The chance of at most each of (any, origins, steps) `values`, recent errors aside."""
        errors = (values - forecast) / self.scales(conditions, forecast, disagreement)
        steps = zip(self.shapes, np.moveaxis(errors, -1, 0), strict=True)
        chances = np.stack([probability_of(*step) for step in steps], axis=-1)
        if self.intermittent is not None and (sparse := conditions.intermittent).any():
            chances[:, sparse] = self.intermittent.probabilities(
                conditions[sparse], forecast[sparse], values[:, sparse]
            )
        return chances

    def conditions(self, panel: Panel, origins: Origins) -> Conditions:
        return self.rules.conditions(panel, origins, self.target, self.steps, self.season)

    def scales(
        self, conditions: Conditions, forecast: np.ndarray, disagreement: np.ndarray
    ) -> np.ndarray:
        """As (origins, steps), recent errors aside."""
        scales = self.scale(conditions, forecast, disagreement)
        return (scales * self._beyond(conditions)).clip(TINY)

    def _beyond(self, conditions: Conditions) -> np.ndarray:
        """By what factor errors exceed those that validation saw."""
        # Missing values put each step so much further from the last that is known.
        further = 1 + conditions.missing / self.steps
        # Beyond the steps that were validated, how the error grows is itself in doubt.
        unvalidated = (self.steps / self.scale.furthest).clip(1)
        return (further * unvalidated) ** max(self.scale.growth, self.min_growth)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One fold's forecasts, their `truth` as (origins, steps), and the `units` of its errors."""

    blend: Blend
    truth: np.ndarray
    units: np.ndarray


def learn_distribution(
    folds: Sequence[HeldOut], trained: Panel, season: int, replay: Replay, *, centred: bool = False
) -> Distribution:
    """For one target. `replay` is that of the final model."""
    blends = [fold.blend for fold in folds]
    target, steps = blends[0].target, blends[0].steps
    forecast, truth = (
        np.vstack([blend.mean for blend in blends]),
        np.vstack([fold.truth for fold in folds]),
    )
    errors = truth - forecast
    errors[np.isinf(errors)] = np.nan
    scored = np.isfinite(errors).any(axis=1)
    if not scored.any():
        raise LagwiseError(f"The target {target!r} has no value in the newest part of the data.")

    def read_by(rules: ConditionRules) -> Conditions:
        parts = [
            rules.conditions(blend.panel, blend.origins, target, steps, season) for blend in blends
        ]
        return replace(
            parts[0],
            values=np.vstack([part.values for part in parts]),
            effects=np.vstack([part.effects for part in parts]),
        )

    conditions = read_by(RULES)
    newest = [
        blend.origins.owner * 2**32 + blend.panel.newest(target, blend.origins) for blend in blends
    ]
    times = np.hstack(newest)[:, None] + steps

    sparse, intermittent = conditions.intermittent & scored, None
    if sparse.any():
        if exposure := learn_exposure(trained, target, season):
            conditions = read_by(replace(SMALL_COUNTS, exposure=exposure))
            sparse = conditions.intermittent & scored
        long_run = read_by(replace(LONG_RULES, exposure=exposure))
        unexposed = np.vstack([unexposed_mean(blend, exposure) for blend in blends])
        values = _distinct(times[sparse], truth[sparse])
        intermittent = Intermittent.learn(
            long_run[sparse], unexposed[sparse], truth[sparse], values
        )
    rows = scored & ~sparse if (scored & ~sparse).any() else scored
    disagreement = np.vstack([blend.disagreement for blend in blends])[rows]
    conditions, forecast, errors = conditions[rows], forecast[rows], errors[rows]
    units = np.vstack([fold.units for fold in folds])[rows]

    independence = _independence(errors)
    sample_size = independence * _distinct(times[rows], errors)
    sizes = sizes_of(conditions, forecast, disagreement)
    scale = Scale.learn(sizes, errors, steps, units, sample_size)
    scales = scale(conditions, forecast, disagreement).clip(TINY)
    scaled = np.where(np.abs(errors) < SURPRISE * scales, errors / scales, np.nan)
    scaled = np.transpose([*map(_evenly_weighted, scaled.T, (scales / units).T)])
    shapes = error_shapes(scaled, sample_size, min(len(errors), sample_size), size=1)
    optimism = 1 + sum(member.weight * member.optimism for member in blends[0].members)
    # By square roots, which heavy tails disturb little.
    roots = np.sqrt(np.abs(errors / scales))
    spread = np.nanvar(roots) / max(np.nanmean(roots) ** 2, TINY)
    adaptation = Adaptation(4 * float(np.clip(spread, 0.18, 0.5)) / independence, optimism)
    return Distribution(
        target,
        steps,
        season,
        scale,
        shapes,
        replay,
        adaptation,
        intermittent,
        centred,
        conditions.rules,
    )


def _evenly_weighted(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As many errors, whose plain quantiles are the weighted ones of these.

    Weighted by their scales, those quantiles have the least quantile loss. Unweighted, errors that
    are huge only beside a tiny scale would be multiplied by a large one.
    """
    even, seen = errors.copy(), np.isfinite(errors)
    if count := seen.sum():
        even[seen] = np.quantile(
            errors[seen],
            even_probabilities(count),
            weights=weights[seen] + TINY,
            method="inverted_cdf",
        )
    return even


def _distinct(times: np.ndarray, observed: np.ndarray) -> int:
    """How many different values were forecast."""
    return len(np.unique(times[~np.isnan(observed)]))


def _independence(errors: np.ndarray) -> float:
    """What one value's error is worth, given how alike the errors of neighbouring steps are."""
    signs = np.sign(np.nan_to_num(errors))
    agreement = signs[:, 1:] * signs[:, :-1]
    # For normal errors, this is the correlation. One opposite pair keeps it below 1.
    correlation = np.sin(np.pi / 2 * agreement.sum() / (np.abs(agreement).sum() + 2))
    return float(max((1 - correlation**2) / (1 + correlation**2), 1 / errors.shape[1]))
