"""The weights that an ensemble's members start from, by their validation errors."""

import numpy as np

from lagwise.sampling import sample
from lagwise.thresholds import THRESHOLDS

ITERATIONS = 100


def ensemble_weights(errors: np.ndarray, horizons: float, prior: np.ndarray) -> np.ndarray:
    """Those that best trade the ensemble's error against a departure from the `prior` weights.

    They minimise `strength * log(MAE) + KL(weights, prior)`, where the strength grows with the
    `horizons` that validation spans. `errors` is (members, errors), with their signs.
    """
    errors = errors[:, sample(errors.shape[1], THRESHOLDS.max_errors_fitted)]
    strength, weights = THRESHOLDS.validation_strength * horizons, prior / prior.sum()
    # The method of Frank and Wolfe (1956): move ever less toward the best answer to the slope.
    for iteration in range(ITERATIONS):
        blended = weights @ errors
        slope = (errors / max(np.abs(blended).sum(), 1e-100)) @ np.sign(blended)
        best = prior * np.exp(-strength * (slope - slope.min()))
        weights += 2 / (iteration + 2) * (best / best.sum() - weights)
    weights = weights.clip(THRESHOLDS.min_weight)
    return weights / weights.sum()
