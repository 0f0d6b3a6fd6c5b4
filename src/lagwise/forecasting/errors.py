"""The shapes of errors, as tables of quantiles, and the regressions that say how they vary."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr

from lagwise.core.records import Record
from lagwise.core.sampling import sample

# Weights and scales are fitted to a sample of so many errors.
MAX_ERRORS_FITTED = 30_000
# So many independent errors count as much as the logistic shape;
PRIOR_SHAPE_ERRORS = 40.0
# and so many at one step as much as the shape of all steps.
STEP_SHAPE_ERRORS = 100.0
# With n independent errors, the logistic shape is wider by this over sqrt(n). Otherwise the 80%
# intervals of a short series hold about 70%.
SMALL_SAMPLE_INFLATION = 0.6
# A median within this share of the typical error is left at the forecast.
MIN_MEDIAN_SHIFT = 0.12
MEAN_CLIP_WIDTHS = 10.0
# A table holds the quantiles at these normal scores, which puts more of them in the tails.
SCORES = np.linspace(-4, 4, 65)
MIDDLE = len(SCORES) // 2
PROBABILITIES = ndtr(SCORES)
MASSES = np.diff(ndtr((SCORES[1:] + SCORES[:-1]) / 2), prepend=0, append=1)


def quantile(table: np.ndarray, probability: np.ndarray | float) -> np.ndarray:
    """Of one table, or of each of (tables, quantiles), at any probabilities."""
    place = np.interp(probability, PROBABILITIES, np.arange(len(SCORES)))
    below = np.minimum(place.astype(int), len(SCORES) - 2)
    return table[..., below] + (place - below) * (table[..., below + 1] - table[..., below])


def probability_of(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The inverse of `quantile`, for one table."""
    return np.interp(values, table, PROBABILITIES)


def tabulate(sample: np.ndarray, sample_size: float, prior: np.ndarray, half: float) -> np.ndarray:
    """The sample's quantiles, shrunk toward the `prior` table.

    A sample worth `sample_size` independent values says nothing of rarer ones. There, each tail
    goes on as the prior's does.
    """
    if not len(sample):
        return prior
    # Weibull's positions leave a new value outside as often as they claim to.
    table = np.quantile(sample, PROBABILITIES, method="weibull")
    edge = min(int(np.searchsorted(PROBABILITIES, 2 / (sample_size + 2))), MIDDLE - 2)
    for tail, last in ((slice(0, edge), edge), (slice(len(SCORES) - edge, None), -1 - edge)):
        inner = (last % len(SCORES) + MIDDLE) // 2
        stretch = (table[last] - table[inner]) / (prior[last] - prior[inner])
        table[tail] = table[last] + stretch * (prior[tail] - prior[last])
    # The sample's weight nears 1 quickly, so that no bias lingers.
    return prior + sample_size**2 / (sample_size**2 + half**2) * (table - prior)


ITERATIONS = 25

# From the outcomes and the linear predictor to the log-likelihood's slope and its curvature.
Likelihood = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def of_mean(sizes: np.ndarray, logarithm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = sizes * np.exp(-logarithm.clip(-200, 200))
    return ratio - 1, np.maximum(ratio, 1)


def of_event(happened: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chance = expit(odds)
    return happened - chance, (chance * (1 - chance)).clip(0.02)


def posterior_mode(
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]],
    prior: np.ndarray,
    precision: np.ndarray,
    tolerance: float,
    longest_step: float = np.inf,
) -> np.ndarray:
    """The likeliest parameters under a normal prior, by Fisher scoring from its mean.

    `derivatives` gives those of each row's prediction by the parameters, and then the slope and the
    curvature of its log-likelihood by that prediction.
    """
    found = prior
    for _ in range(ITERATIONS):
        x, slope, curvature = derivatives(found)
        gradient = slope @ x - precision @ (found - prior)
        step = np.linalg.solve(x.T * curvature @ x + precision, gradient)
        found = found + step.clip(-longest_step, longest_step)
        if np.abs(step).max() < tolerance:
            break
    return found


@dataclass(frozen=True, eq=False)
class Regression(Record, tag="distribution.regression"):
    """Features are cut off at `limits`, so that new conditions are not extrapolated to."""

    weights: np.ndarray
    limits: np.ndarray

    @classmethod
    def learn(
        cls,
        likelihood: Likelihood,
        features: np.ndarray,
        outcomes: np.ndarray,
        prior: Iterable[tuple[float, float]],
        sample_size: float,
    ) -> "Regression":
        """The first feature is 1. `prior` has a mean and a standard deviation for each weight.

        The outcomes, NaN where unobserved, count as `sample_size` independent ones.
        """
        rows, (means, deviations) = np.flatnonzero(~np.isnan(outcomes)), np.transpose([*prior])
        if not len(rows):
            return cls(means.copy(), np.array([[-np.inf], [np.inf]]))
        rows = rows[sample(len(rows), MAX_ERRORS_FITTED)]
        x, y = features.reshape(-1, len(means))[rows], outcomes.ravel()[rows]
        # The first deviation is that of the mean prediction, which the others thus leave in place.
        basis = np.vstack([x.mean(axis=0), np.eye(len(means))[1:]])
        # Instead of the rows counting for less, the prior counts for more.
        precision = basis.T / deviations**2 @ basis * max(len(rows) / sample_size, 1)
        weights = posterior_mode(lambda at: (x, *likelihood(y, x @ at)), means, precision, 1e-4)
        return cls(weights, np.array([x.min(axis=0) - 1, x.max(axis=0) + 1]))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return features.clip(*self.limits) @ self.weights


def error_shapes(
    errors: np.ndarray, sample_size: float, step_sample_size: float, size: float | None = None
) -> np.ndarray:
    """Each step's table of quantiles, from scaled errors as (origins, steps).

    The sample sizes are effective ones: how many independent errors all steps, and one, are worth.
    `size` is the mean absolute error, if a fit of the scale has settled it.

    A forecast lies between the median and the mean if skew alone moves it. An error that is off
    by more has a bias, which in another stretch of time is as likely to have the other sign.
    """
    pooled = errors[~np.isnan(errors)]
    size = size or np.abs(pooled).clip(max=20 * np.quantile(np.abs(pooled), 0.9)).mean()
    logistic = logit(PROBABILITIES) / np.log(4)
    prior = logistic * size * (1 + SMALL_SAMPLE_INFLATION / sample_size**0.5)
    common = tabulate(_unbiased(pooled), sample_size, prior, PRIOR_SHAPE_ERRORS) if size else prior
    if not np.diff(common).all():
        return np.tile(common, (errors.shape[1], 1))
    shapes = np.array(
        [
            tabulate(_unbiased(step), step_sample_size, common, STEP_SHAPE_ERRORS)
            for step in errors.T
        ]
    )
    # The median stays at the forecast unless it is clearly elsewhere. The tails stay as they are.
    slight = size * max(MIN_MEDIAN_SHIFT, 4 / sample_size**0.5)
    median = common[MIDDLE] * (1 - (slight / max(abs(common[MIDDLE]), slight)) ** 2)
    shapes += (median - shapes[:, MIDDLE, None]) * (1 - np.abs(SCORES) / 1.25).clip(0)
    least, most = np.where(SCORES < 0, -np.inf, median), np.where(SCORES > 0, np.inf, median)
    return np.sort(shapes).clip(least, most)


def median_and_mean(shapes: np.ndarray, widths: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean is of errors that are cut off at so many `widths` of the 80% interval.

    Otherwise one extreme would move every forecast.
    """
    median = shapes[:, MIDDLE, None]
    limit = widths * (quantile(shapes, 0.9) - quantile(shapes, 0.1))[:, None]
    return median[:, 0], shapes.clip(median - limit, median + limit) @ MASSES


def _unbiased(errors: np.ndarray) -> np.ndarray:
    """The observed errors, and each of them again with the opposite bias."""
    if not len(errors := errors[~np.isnan(errors)]):
        return errors
    low, median, high = np.quantile(errors, [0.001, 0.5, 0.999])
    bias = sorted([0.0, median, errors.clip(low, high).mean()])[1]
    return np.concatenate([errors, errors - 2 * bias])
