"""The uncertainty of a test error, as Tikka and Hollmén (2008) report it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

REPLICATIONS = 1000


def bootstrap_mse(
    errors: ArrayLike, replications: int = REPLICATIONS, seed: int = 0
) -> tuple[float, float]:
    """The mean and standard deviation of the MSE under the bootstrap.

    Errors are treated as independent, so the spread is too small if they are autocorrelated.

    Args:
        errors: Forecast errors, not squared. NaNs are ignored.
        replications: Has no effect: the result is exact, as that of endless resamples.
        seed: Has no effect either.

    Returns:
        The mean and the standard deviation of the resamples' MSEs. Both are NaN if there are no
        errors to resample.
    """
    squares = pd.Series(np.ravel(errors), dtype=float) ** 2
    return squares.mean(), squares.sem(ddof=0)
