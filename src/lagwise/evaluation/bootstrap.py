"""The uncertainty of a test error, by resampling (Tikka and Hollmén 2008)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lagwise.core.errors import require_integer

REPLICATIONS = 1000
# How many errors are drawn at once, unless a single replication is longer.
DRAWS_AT_ONCE = 1_000_000


def bootstrap_mse(
    errors: ArrayLike, replications: int = REPLICATIONS, seed: int = 0
) -> tuple[float, float]:
    """Estimate the mean and standard deviation of the MSE by the bootstrap.

    Errors are treated as independent, so the spread is too small if they are autocorrelated.

    Args:
        errors: Forecast errors, not squared. NaNs are ignored.
        replications: How many resamples to draw with replacement; at least 2.
        seed: Seed of the resamples.

    Returns:
        The mean and the standard deviation of the resamples' MSEs. Both are NaN if there are no
        errors to resample.
    """
    require_integer("replications", replications, least=2)
    squares = np.square(np.asarray(errors, dtype=float))
    squares = squares[~np.isnan(squares)]
    if not (size := len(squares)):
        return math.nan, math.nan
    random = np.random.default_rng(seed)
    means = np.empty(replications)
    batch = max(1, DRAWS_AT_ONCE // size)
    for part in np.split(means, range(batch, replications, batch)):
        part[:] = squares[random.integers(size, size=(len(part), size))].mean(axis=1)
    return float(means.mean()), float(means.std(ddof=1))
