"""The errors of a continuous target: their scale under given conditions, and their shape."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagwise.forecasting.distribution.conditions import Conditions, fading_mean
from lagwise.forecasting.distribution.regression import Regression, of_scale
from lagwise.forecasting.distribution.shape import (
    MASSES,
    MIDDLE,
    PROBABILITIES,
    SCORES,
    quantile,
    tabulate,
)
from lagwise.records import Record
from lagwise.thresholds import THRESHOLDS

# What is believed of each feature's weight before validation: a mean and a standard deviation.
PRIOR = {
    "constant": (0.0, 1.0),
    "steps ahead": (0.3, 0.15),
    "volatility against other series": (0.0, 0.3),
    "size": (0.0, 0.3),
    "forecast": (0.2, 0.3),
    "recent changes": (0.1, 0.2),
    "changes over a season": (0.0, 0.2),
    "changes over a step": (0.0, 0.2),
    "changes at this time of the season": (0.0, 0.2),
    "departure from the last season": (0.1, 0.2),
    "drift, at far steps": (0.0, 0.05),
}


@dataclass(frozen=True, eq=False)
class Scale(Record, tag="distribution.scale"):
    """The typical error. A series that was flat is given the volatility `floor`.

    `furthest` is the last step at which validation had an error.
    """

    regression: Regression
    floor: float
    typical: float
    furthest: float = math.inf

    @classmethod
    def learn(
        cls, conditions: Conditions, forecast: np.ndarray, errors: np.ndarray, sample_size: float
    ) -> "Scale":
        moving = conditions.volatility[conditions.volatility > 0]
        low, typical = np.quantile(moving, [0.01, 0.5]) if len(moving) else (1e-300, 1e-300)
        volatility = np.where(conditions.volatility > 0, conditions.volatility, 0.1 * low)
        features = _features_of_past(conditions, volatility, typical)
        features |= _features_of_forecast(conditions, volatility, forecast, slice(None))
        x, sizes = (
            conditions.stacked(*map(features.__getitem__, PRIOR)),
            np.abs(errors) / volatility,
        )
        regression = Regression.learn(of_scale, x, sizes, PRIOR.values(), sample_size)
        furthest = conditions.steps[np.isfinite(errors).any(axis=0)].max()
        return cls(regression, 0.1 * low, typical, float(furthest))

    def given(self, conditions: Conditions) -> Callable[..., np.ndarray]:
        """The scale as a function of forecasts, which are from these origins or their `rows`."""
        volatility = np.where(conditions.volatility > 0, conditions.volatility, self.floor)
        base = volatility * self._factor(_features_of_past(conditions, volatility, self.typical))
        # Missing values put each step so much further from the last that is known.
        further = 1 + conditions.missing / conditions.steps
        # Beyond the steps that were validated, how the error grows is itself in doubt.
        unvalidated = (conditions.steps / self.furthest).clip(1)
        growth = self.regression.weights[list(PRIOR).index("steps ahead")]
        base *= (further * unvalidated) ** max(growth, THRESHOLDS.min_error_growth)

        def scale(forecast: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
            features = _features_of_forecast(conditions, volatility, forecast, rows)
            return base[rows] * self._factor(features)

        return scale

    def _factor(self, features: dict[str, np.ndarray]) -> np.ndarray:
        numbers = {name: number for number, name in enumerate(PRIOR)}
        return np.exp(sum(self.regression.term(numbers[n], own) for n, own in features.items()))


def error_shapes(errors: np.ndarray, sample_size: float, step_sample_size: float) -> np.ndarray:
    """Each step's table of quantiles, from scaled errors as (origins, steps).

    The sample sizes are effective ones: how many independent errors all steps, and one, are worth.

    A forecast lies between the median and the mean if skew alone moves it. An error that is off
    by more has a bias, which in another stretch of time is as likely to have the other sign.
    """
    pooled = errors[~np.isnan(errors)]
    size = np.abs(pooled).clip(max=20 * np.quantile(np.abs(pooled), 0.9)).mean()
    logistic = np.log(PROBABILITIES / (1 - PROBABILITIES)) / np.log(4)
    prior = logistic * size * (1 + THRESHOLDS.small_sample_inflation / sample_size**0.5)
    common = (
        tabulate(_unbiased(pooled), sample_size, prior, THRESHOLDS.prior_shape_errors)
        if size
        else prior
    )
    if not np.diff(common).all():
        return np.tile(common, (errors.shape[1], 1))
    steps = (_unbiased(own[~np.isnan(own)]) for own in errors.T)
    shapes = np.array(
        [tabulate(own, step_sample_size, common, THRESHOLDS.step_shape_errors) for own in steps]
    )
    # The median stays at the forecast unless it is clearly elsewhere. The tails stay as they are.
    slight = size * max(THRESHOLDS.min_median_shift, 4 / sample_size**0.5)
    median = common[MIDDLE] * (1 - (slight / max(abs(common[MIDDLE]), slight)) ** 2)
    shapes += (median - shapes[:, MIDDLE, None]) * (1 - np.abs(SCORES) / 1.25).clip(0)
    shapes.sort()
    shapes[:, :MIDDLE] = shapes[:, :MIDDLE].clip(max=median)
    shapes[:, MIDDLE:] = shapes[:, MIDDLE:].clip(min=median)
    shapes[:, MIDDLE] = median
    return shapes


def median_and_mean(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean is of errors that are cut off far out, or one extreme would move every forecast."""
    median = shapes[:, MIDDLE, None]
    limit = THRESHOLDS.mean_clip_widths * (quantile(shapes, 0.9) - quantile(shapes, 0.1))[:, None]
    return median[:, 0], shapes.clip(median - limit, median + limit) @ MASSES


def _unbiased(errors: np.ndarray) -> np.ndarray:
    if not len(errors):
        return errors
    low, median, high = np.interp(
        np.array([0.001, 0.5, 0.999]) * (len(errors) - 1), np.arange(len(errors)), np.sort(errors)
    )
    bias = sorted([0.0, median, errors.clip(low, high).mean()])[1]
    return np.concatenate([errors, errors - 2 * bias])


def _features_of_forecast(
    conditions: Conditions, volatility: np.ndarray, forecast: np.ndarray, rows: np.ndarray | slice
) -> dict[str, np.ndarray]:
    last_season = conditions.values[:, -conditions.steps % conditions.season][rows]
    departure = np.nan_to_num(np.abs(forecast - last_season))
    return {
        "forecast": np.log(0.1 + np.abs(forecast) / (conditions.size + volatility)[rows]),
        "departure from the last season": np.log1p(departure / volatility[rows]),
    }


def _features_of_past(
    conditions: Conditions, volatility: np.ndarray, typical: float
) -> dict[str, np.ndarray]:
    """Unit-free signs of how the typical error differs from the volatility."""

    def relative(size: np.ndarray) -> np.ndarray:
        return np.log(0.2 + size / volatility)

    season, size = conditions.season, conditions.size + volatility
    over_step, over_season = conditions.change_over_step, conditions.change_over_season
    steps = np.log(conditions.steps)
    span = 2 * season * math.ceil(THRESHOLDS.min_drift_steps / 2 / season)
    drift = conditions.changes(span if 4 * season < conditions.values.shape[1] else season)
    recent = fading_mean(conditions.step_changes, THRESHOLDS.short_half_life)
    at_phase = conditions.at_phase(conditions.seasonal_changes)
    return {
        "constant": np.ones(1),
        "steps ahead": steps,
        "volatility against other series": np.log(volatility / typical),
        "size": np.log(size) - np.log(volatility) - 2,
        "recent changes": relative(recent) - relative(over_step),
        "changes over a season": relative(over_season),
        "changes over a step": relative(over_step),
        "changes at this time of the season": relative(at_phase) - relative(over_season),
        "drift, at far steps": relative(fading_mean(drift, THRESHOLDS.long_half_life))
        * (steps - steps.mean()),
    }
