"""Which values lie outside an interval, where outliers may have widened that interval itself.

A fit learns the far quantiles from its validation errors, outliers included, so a few of them can
hide each other. The middle of the distribution is little moved. Each error is therefore also
measured against that, and compared with the other errors of its series.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from lagwise.forecasting.request import Request

MIDDLE = (0.1, 0.25, 0.5, 0.75, 0.9)
# An error is gross if even exponential tails would give its like less often than this.
GROSS_CHANCE = 0.01

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Fence:
    """`limits` holds the greatest usual distance for each series and output."""

    level: float
    limits: pd.DataFrame

    @staticmethod
    def request(level: float) -> Request:
        """The columns that it reads, beside `truth`."""
        return Request((level,), MIDDLE)

    @classmethod
    def of(cls, level: float, values: Columns, owner: np.ndarray) -> "Fence":
        """The `level` quantile of the distances that are not gross, or that of normal errors."""
        distances = pd.DataFrame(np.abs(_distances(values)))
        # With exponential tails, a distance over d has the chance 0.2 ** d.
        gross = np.log(min(GROSS_CHANCE, 1 - level / 100)) / np.log(0.2)
        usual = distances.where(distances <= gross).groupby(owner)
        limits = usual.quantile(level / 100, interpolation="higher").fillna(gross)
        score = NormalDist().inv_cdf
        return cls(level, limits.clip(lower=score(0.5 + level / 200) / score(0.9)))

    def sides(self, values: Columns, owner: np.ndarray) -> np.ndarray:
        """1 above the fence, -1 below it and 0 within it, as (origins, outputs)."""
        truth, distances = values["truth"], _distances(values)
        lower, upper = (values[name] for name in Request((self.level,)).quantiles)
        limits = self.limits.loc[owner].to_numpy()
        outside = (truth < lower) | (truth > upper) | (np.abs(distances) > limits)
        errors = truth - values["quantile_0.5"]
        # Rounding alone must not put a value outside an interval of no width.
        return np.where(outside & (np.abs(errors) > 1e-9 * np.abs(truth)), np.sign(errors), 0)


def _distances(values: Columns) -> np.ndarray:
    """From the median, where the 80% interval ends at -1 and 1.

    It is NaN where a quartile equals the median, as in sparse counts: that middle has no spread.
    """
    q10, q25, median, q75, q90 = (values[f"quantile_{p}"] for p in MIDDLE)
    errors = values["truth"] - median
    quartile, width = np.abs(np.where(errors > 0, (q75, q90), (q25, q10)) - median)
    return errors / np.where(quartile > 0, width, np.nan)
