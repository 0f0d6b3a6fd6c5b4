"""One target's predictive distribution, learned from validation errors. See docs/intervals.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.data.panel import Origins, Panel
from lagwise.forecasting.blend import Blend, Replay
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions
from lagwise.forecasting.errors import (
    MEAN_CLIP_WIDTHS,
    Scale,
    error_shapes,
    median_and_mean,
    probability_of,
    quantile,
)
from lagwise.forecasting.intermittent import LONG_RULES, Intermittent
from lagwise.forecasting.request import Request

CELLS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Adaptation(Record, tag="distribution.adaptation"):
    """Errors are compared by their square roots, which heavy tails disturb little.

    Attributes:
        usual: The mean of those roots in validation.
        noise: The variance that one error gives the logarithm of a scale.
        optimism: The factor by which errors are too small on rows that were trained on.
        spread: How far the logarithm of the scale differed among series and over time.
        newest_share: All replayed errors set the scale, and those of this share may then correct
            it, if they depart from it by so many `standard_errors`.
    """

    usual: float
    noise: float
    optimism: float
    spread: float = 0.2
    newest_share: float = 0.25
    standard_errors: float = 2.0

    def recent_errors(self, blend: Blend, scale: Callable[..., np.ndarray]) -> np.ndarray:
        """The sums and the counts of the roots known at each origin: (2, origins, distances).

        They are those of the members under their present weights, over their expected `scale`.
        """
        earlier, recent = blend.earlier, np.empty((2, *blend.earlier.numbers.shape))
        at_once = max(CELLS_AT_ONCE // max(len(blend.origins) * len(blend.steps), 1), 1)
        for start in range(0, recent.shape[2], at_once):
            distances = slice(start, start + at_once)
            rows = earlier.numbers.T[distances]
            forecast = blend.average(blend.earlier_forecasts[:, rows])
            roots = np.sqrt(np.abs(blend.earlier_truth[rows] - forecast) / scale(forecast, rows))
            passed = np.arange(len(blend.steps)) < earlier.known_steps.T[distances, :, None]
            known = passed & np.isfinite(roots)
            recent[:, :, distances] = roots.sum(axis=2, where=known).T, known.sum(axis=2).T
        optimism = np.where(earlier.trained_on, self.optimism, 1.0)
        recent[0] *= optimism**0.5
        # The more a model flatters itself on its training rows, the less those errors count.
        return recent / optimism**2

    def factors(self, recent: np.ndarray, replay: Replay) -> np.ndarray:
        """What the expected scale is multiplied by, as (origins, 1), from `recent_errors`.

        Its logarithm is shrunk toward 0 as if it had the standard deviation `spread`.
        """
        (sums, counts), distances = recent, replay.distances
        # Origins that lie close together forecast the same values, which count once.
        distinct = np.minimum(counts, replay.spacing)
        logarithm = np.zeros(len(sums))
        for share, expected in ((1.0, self.spread), (self.newest_share, 0.0)):
            inside = distances <= distances[0] + share * np.ptp(distances)
            total, count = sums[:, inside].sum(axis=1), counts[:, inside].sum(axis=1)
            ratio = np.where(count > 0, total / (count * self.usual).clip(TINY), 1.0)
            departure = 2 * np.log(ratio.clip(0.03)) - logarithm
            variance = self.noise / distinct[:, inside].sum(axis=1).clip(1e-9)
            believed = expected**2 + (departure**2 - self.standard_errors**2 * variance).clip(0)
            logarithm += departure * believed / (believed + variance)
        return np.exp(logarithm)[:, None]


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
    # The chance that the newest values, which were set aside, are a new level after all.
    shift_chance: float = 0.25

    def rows_read(self, model_rows: int) -> int:
        """How far back it reads, with a model that reads so many rows."""
        replayed = int(self.replay.distances[-1]) + max(
            model_rows, self.replay.history, self.rules.rows(self.season) + 1
        )
        return max(replayed, (self.intermittent or self).rules.rows(self.season))

    def estimates(
        self, blend: Blend, request: Request, widening: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, steps)."""
        forecast = blend.mean
        conditions = self.conditions(blend.panel, blend.origins)
        probabilities = np.array([0.5, *request.quantiles.values()])
        sparse = conditions.intermittent & (self.intermittent is not None)
        scale = self.scale.given(conditions)(forecast)
        median, mean = median_and_mean(self.shapes, self.mean_clip_widths)
        # Recent errors move the other quantiles about the median, and leave that where it is.
        centre = forecast + scale * median
        if not (request.only_median or sparse.all()):
            scale *= self.adaptation.factors(self.recent_errors(blend), self.replay) * widening
        means = centre + scale * (mean - median)
        quantiles = centre + scale * (quantile(self.shapes, probabilities).T - median)[:, None]
        if self.intermittent is not None and sparse.any():
            long_run = self.intermittent.rules.conditions(
                blend.panel, blend.origins[sparse], self.target, self.steps, self.season
            )
            means[sparse], quantiles[:, sparse] = self.intermittent.estimates(
                long_run, forecast[sparse], probabilities
            )
        if not self.centred:
            quantiles[0] = forecast
        if blend.costly:
            quantiles, means = blend.with_costly(quantiles, means, probabilities)
        if (shift := _possible_shift(blend, centre)).any():
            # The quantiles on its side move to the new level, as far in as its chance reaches.
            ordered, chance = probabilities[:, None, None], self.shift_chance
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
        conditions = self.conditions(blend.panel, blend.earlier.origins)
        given = self.scale.given(conditions)
        # The errors after a flat stretch have no scale to be measured in.
        moving = np.where(conditions.volatility > 0, 1.0, np.nan)
        return self.adaptation.recent_errors(
            blend, lambda forecast, rows: given(forecast, rows) * moving[rows]
        )

    def conditions(self, panel: Panel, origins: Origins) -> Conditions:
        return self.rules.conditions(panel, origins, self.target, self.steps, self.season)


def _possible_shift(blend: Blend, forecast: np.ndarray) -> np.ndarray:
    """How far a forecast would move if the newest values, which were set aside, are a new level."""
    shift = np.zeros_like(forecast)
    for number, rows in blend.origins.by_owner():
        found = (blend.panel.series[number].disturbances or {}).get(blend.target)
        if found is not None and found.possible_shift is not None:
            factor, offset = found.possible_shift
            shift[rows] = forecast[rows] * (factor - 1) + offset
    return shift


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One fold's forecasts and their `truth`, which is (origins, steps) like `in_sample`.

    That holds the forecasts of the final model, which was trained on the fold too.
    """

    blend: Blend
    truth: np.ndarray
    in_sample: np.ndarray


def learn_distribution(
    folds: Sequence[HeldOut], season: int, replay: Replay, *, centred: bool = False
) -> Distribution:
    """For one target. `replay` is that of the final model."""
    blends = [fold.blend for fold in folds]
    target, steps = blends[0].target, blends[0].steps
    forecast, truth = (
        np.vstack([blend.mean for blend in blends]),
        np.vstack([fold.truth for fold in folds]),
    )
    errors = np.where(np.isfinite(truth - forecast), truth - forecast, np.nan)
    scored = np.isfinite(errors).sum(axis=1) > 0
    if not scored.any():
        raise LagwiseError(f"The target {target!r} has no value in the newest part of the data.")

    def read_by(rules: ConditionRules) -> Conditions:
        parts = [
            rules.conditions(blend.panel, blend.origins, target, steps, season) for blend in blends
        ]
        return replace(parts[0], values=np.vstack([part.values for part in parts]))

    conditions = read_by(RULES)
    times = np.hstack(
        [
            blend.origins.owner * 2**32 + blend.panel.newest(target, blend.origins)
            for blend in blends
        ]
    )
    times = times[:, None] + steps

    sparse = conditions.intermittent & scored
    intermittent = None
    if sparse.any():
        values = _distinct(times[sparse], truth[sparse])
        intermittent = Intermittent.learn(
            read_by(LONG_RULES)[sparse], forecast[sparse], truth[sparse], values
        )
    # The errors after a flat stretch have no scale to be measured in.
    rows = scored & (conditions.volatility[:, 0] > 0) & ~sparse
    rows = rows if rows.any() else scored
    conditions, forecast, errors = conditions[rows], forecast[rows], errors[rows]

    independence = _independence(errors)
    sample_size = independence * _distinct(times[rows], errors)
    scale = Scale.learn(conditions, forecast, errors, sample_size)
    scales = scale.given(conditions)(forecast)
    errors /= scales

    roots = np.sqrt(np.abs(errors))
    usual = max(float(np.nanmean(roots)), 1e-9)
    in_sample = (truth - np.vstack([fold.in_sample for fold in folds]))[rows] / scales
    optimism = max(usual / max(float(np.nanmean(np.sqrt(np.abs(in_sample)))), 1e-9), 1.0) ** 2
    noise = 4 * float(np.clip(np.nanvar(roots) / usual**2, 0.18, 0.5)) / independence
    adaptation = Adaptation(usual, noise, optimism)
    draft = Distribution(
        target, steps, season, scale, np.empty(0), replay, adaptation, intermittent, centred
    )

    recent = np.hstack([draft.recent_errors(blend) for blend in blends])[:, rows]
    errors /= adaptation.factors(recent, replay)
    return replace(draft, shapes=error_shapes(errors, sample_size, min(len(errors), sample_size)))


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
