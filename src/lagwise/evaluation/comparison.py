"""Whether one forecast's errors are smaller than another's on the same rows, beyond chance."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from lagwise.core.limits import TINY

# The chance that a 95% interval leaves on either side.
TAIL = 0.025
# Fewer blocks of time say too little of how a difference varies.
MIN_BLOCKS = 4


class Difference(NamedTuple):
    """By what share a loss exceeds another: -0.1 is 10% less.

    `low` and `high` bound its 95% interval. They are NaN where there is too little to tell.
    """

    estimate: float
    low: float
    high: float

    @property
    def beyond_chance(self) -> bool:
        return self.low > 0 or self.high < 0

    def __str__(self) -> str:
        if self.low < self.high:
            return "{:+.1%} ({:+.1%}, {:+.1%})".format(*self)
        return "-" if math.isnan(self.estimate) else f"{self.estimate:+.1%}"


def compare_losses(
    loss: ArrayLike, reference: ArrayLike, rows: pd.DataFrame, candidates: int = 1
) -> Difference:
    """How much larger the mean of `loss` is than that of `reference`.

    The interval is a jackknife over blocks of time. A block holds all series, as they may move
    together, and is at least a horizon long, as overlapping forecasts share their errors. Where
    time is too short for that, the series must agree as well. That cannot reveal luck that all of
    them share for the whole period.

    Args:
        loss: Each row's loss, such as its absolute error; or a column of them for each seed.
        reference: The other forecast's, alike. A row with a NaN in either is left out.
        rows: Each row's `origin` and `time`, and its `id` if there are several series.
        candidates: From how many `reference` was picked as the best. More widen the interval.
    """
    sides = [pd.DataFrame(np.asarray(side)) for side in (loss, reference)]
    paired = np.column_stack([side.mean(axis=1) for side in sides])
    known = np.isfinite(paired).all(axis=1)
    rows, paired = rows[known], paired[known]
    if rows.empty:
        return Difference(math.nan, math.nan, math.nan)
    totals = paired.sum(axis=0)

    def margin(variance: float, freedom: int) -> float:
        """Of the logarithm of the ratio, which treats the two alike."""
        return -stdtrit(freedom, TAIL / candidates) * np.sqrt(variance)

    def jackknife(groups: ArrayLike) -> float:
        rest = totals - pd.DataFrame(paired).groupby(np.asarray(groups)).sum()
        freedom = len(rest) - 1
        return margin(freedom * np.diff(np.log(rest.clip(TINY))).var(), freedom)

    # Time is counted in rows, so that a few series with other dates do not make it look long.
    times = pd.Index(rows["time"]).sort_values()
    reach = times.searchsorted(rows["time"], "right") - times.searchsorted(rows["origin"], "right")
    horizons = len(rows) / reach.max()
    # More time gives longer blocks as well as more, since errors may stay alike for long.
    blocks = max(int(math.sqrt(horizons)) + 2, MIN_BLOCKS)
    width = jackknife(times.searchsorted(rows["time"]) * blocks // len(rows))
    if horizons < MIN_BLOCKS:
        width = np.maximum(np.nan_to_num(width), jackknife(rows.get("id", np.zeros(len(rows)))))
    with np.errstate(all="ignore"):
        seeds = [np.log(side[known].mean()) for side in sides]
        # The very same results do not differ, however their seeds scatter.
        if (ratio := np.divide(*totals)) != 1 and (freedom := sum(map(pd.Series.count, seeds)) - 2):
            width = np.hypot(
                width, margin(np.nansum([means.sem() ** 2 for means in seeds]), freedom)
            )
        return Difference(*ratio * np.exp([0, -width, width]) - 1)
