"""Ridge regression of a scale's logarithm, or of an event's log-odds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lagwise.records import Record
from lagwise.sampling import sample
from lagwise.thresholds import THRESHOLDS

ITERATIONS = 25
# The degrees of freedom of the errors' tail, so that a few huge ones do not set the scale.
TAIL = 6.0

# From the outcomes and the linear predictor to the log-likelihood's slope and its curvature.
Likelihood = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def of_scale(sizes: np.ndarray, logarithm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = sizes * np.exp(-logarithm.clip(-200, 200))
    return (TAIL + 1) * ratio / (TAIL + ratio) - 1, np.ones_like(ratio)


def of_mean(sizes: np.ndarray, logarithm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = sizes * np.exp(-logarithm.clip(-200, 200))
    return ratio - 1, np.maximum(ratio, 1)


def of_event(happened: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chance = logistic(odds)
    return happened - chance, (chance * (1 - chance)).clip(0.02)


def logistic(odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(odds / 2)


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
        rows = rows[sample(len(rows), THRESHOLDS.max_errors_fitted)]
        x, y = features.reshape(-1, len(means))[rows], outcomes.ravel()[rows]
        share, precision, weights = min(sample_size / len(rows), 1), deviations**-2, means
        for _ in range(ITERATIONS):
            slope, curvature = likelihood(y, x @ weights)
            hessian = share * (x.T * curvature) @ x + np.diag(precision)
            step = np.linalg.solve(hessian, share * slope @ x - precision * (weights - means))
            weights = weights + step
            if np.abs(step).max() < 1e-4:
                break
        return cls(weights, np.array([x.min(axis=0) - 1, x.max(axis=0) + 1]))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return features.clip(*self.limits) @ self.weights

    def term(self, number: int, feature: np.ndarray) -> np.ndarray:
        """What one feature adds."""
        limits = np.broadcast_to(self.limits, (2, len(self.weights)))
        return self.weights[number] * feature.clip(*limits[:, number])
