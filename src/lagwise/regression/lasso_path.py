"""The lasso's path by LARS (Efron and others, 2004), and its point of least Cp (Mallows, 1973)."""

from typing import NamedTuple

import numpy as np

from lagwise.core.errors import ignoring
from lagwise.regression.ridge import RANK_TOLERANCE, distinct_columns

# LARS leaves a rounding error, not 0, in the weight of an input that it drops.
ZERO_WEIGHT = 1e-12
# A share of the target's variance. In an exact fit it keeps Cp from chasing rounding errors.
LEAST_NOISE = 1e-10
FEWEST_SPARE_ROWS = 10
STEPS_PER_INPUT = 10


class LassoFit(NamedTuple):
    """The solution of least Cp, and for each input the step at which it first joined the path."""

    weights: np.ndarray
    bias: float
    penalty: float
    entry: np.ndarray


def fit_lasso(x: np.ndarray, y: np.ndarray) -> LassoFit:
    """Minimise `squared errors / (2 rows) + penalty * sum |weights|`, with the penalty by Cp."""
    rows, inputs = x.shape
    weights = np.zeros(inputs)
    entry = np.full(inputs, np.inf)
    if not rows:
        return LassoFit(weights, 0.0, 0.0, entry)
    means, mean = x.mean(axis=0), float(y.mean())
    centred, target = x - means, y - mean
    gram, total = centred.T @ centred, target @ target
    distinct = distinct_columns(gram, RANK_TOLERANCE * rows)
    if not distinct.any() or not np.ptp(y):
        return LassoFit(weights, mean, 0.0, entry)
    gram, moments = gram[np.ix_(distinct, distinct)], (target @ centred)[distinct]

    penalties, path = _path(gram, moments, rows)
    active = path != 0
    errors = (total - 2 * moments @ path + (path * (gram @ path)).sum(axis=0)).clip(0)
    # The full model gives the noise, unless it leaves too few rows to tell.
    full, _, rank, _ = np.linalg.lstsq(gram, moments, RANK_TOLERANCE)
    if (spare := rows - rank - 1) >= min(FEWEST_SPARE_ROWS, rows / 2):
        noise = (total - moments @ full) / spare
    else:
        noise = _path_noise(penalties, errors, active, rows)
    noise = max(noise, LEAST_NOISE * total / rows)
    best = np.argmin(errors / noise + 2 * active.sum(axis=0))

    weights[distinct] = path[:, best]
    entry[distinct] = np.where(active.any(axis=1), active.argmax(axis=1), np.inf)
    return LassoFit(weights, float(mean - means @ weights), float(penalties[best]), entry)


def _path(gram: np.ndarray, moments: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The penalty at each knot, and the weights there as (inputs, knots)."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    steps = STEPS_PER_INPUT * min(len(gram), rows)
    # LARS warns as it passes over a collinear input. Cp judges each knot by its true error.
    with ignoring(ConvergenceWarning):
        penalties, _, path = lars_path_gram(
            moments, gram, n_samples=rows, method="lasso", max_iter=steps
        )
    return penalties, np.where(np.abs(path) > ZERO_WEIGHT, path, 0.0)


def _path_noise(penalties: np.ndarray, errors: np.ndarray, active: np.ndarray, rows: int) -> float:
    """The residual variance at the first knot whose residuals could pass for pure noise.

    There no input correlates with them more than the luckiest of as many unrelated inputs would.
    """
    chance = np.sqrt(errors / rows * 2 * np.log(max(len(active), 2)) / rows)
    quiet = penalties <= chance
    knot = quiet.argmax() if quiet.any() else -1
    return errors[knot] / max(rows - active[:, knot].sum() - 1, 1)
