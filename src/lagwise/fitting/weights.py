"""Weights for an ensemble, from its members' validation errors."""

import numpy as np

from lagwise.fitting.folds import mean_absolute

PICKS = 20
MOST_ERRORS = 50_000
# Members this close to the best share equal weights at first; validation counts for as much as
# that prior once it spans so many whole horizons.
CONTENDER = 1.15
PRIOR_HORIZONS = 20
LEAST_WEIGHT = 0.1


def ensemble_weights(residuals: np.ndarray, horizons: float) -> np.ndarray:
    """Greedy selection with replacement (Caruana and others, 2004), shrunk toward equal weights.

    `residuals` is (members, errors), and `horizons` how many times the horizon fits in them.
    """
    if residuals.shape[1] > MOST_ERRORS:
        residuals = residuals[:, np.random.default_rng(0).choice(residuals.shape[1], MOST_ERRORS)]
    errors = mean_absolute(residuals)
    if errors.min() == 0:
        return np.eye(len(errors))[errors.argmin()]
    picks, total = np.zeros(len(errors)), np.zeros(residuals.shape[1])
    for _ in range(PICKS):
        best = mean_absolute(total + residuals).argmin()
        picks[best] += 1
        total += residuals[best]
    contenders = errors <= CONTENDER * errors.min()
    trust = horizons / (horizons + PRIOR_HORIZONS)
    weights = trust * picks / PICKS + (1 - trust) * contenders / contenders.sum()
    weights[weights < LEAST_WEIGHT] = 0
    return weights / weights.sum()
