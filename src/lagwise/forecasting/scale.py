"""How large a forecast's error is expected to be.

The scale is a weighted sum of sizes in the series' own units. So it cannot outgrow them all, and
one that happens to be near zero cannot take the others with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.forecasting.conditions import Conditions, fading_mean
from lagwise.forecasting.errors import MAX_ERRORS_FITTED, posterior_mode

# Each size's weight before validation, give or take a factor of e.
PRIOR_WEIGHTS = {
    "long-run change": 0.25,
    "recent change": 0.15,
    "change at this time of the season": 0.08,
    "a time of the season that was never seen": 0.3,
    "change in proportion to the forecast": 0.3,
    "disagreement of the members": 0.3,
}
# The power of the step by which errors grow, before validation: a mean and a standard deviation.
PRIOR_GROWTH = (0.2, 0.15)
# An error of over so many scales is a change of regime, such as a return from tiny values. Its size
# has nothing to do with the scale before it, so it must not teach a factor for the scale after it.
SURPRISE = 20.0


@dataclass(frozen=True, eq=False)
class Scale(Record, tag="distribution.scale.sum"):
    """It grows as the step to the power `growth`. Validation had errors up to step `furthest`."""

    weights: np.ndarray
    growth: float
    furthest: float

    @classmethod
    def learn(
        cls,
        sizes: np.ndarray,
        errors: np.ndarray,
        steps: np.ndarray,
        units: np.ndarray,
        sample_size: float,
    ) -> "Scale":
        """The weights with the least quantile loss, if the errors had a logistic shape.

        The `errors` are (origins, steps), and count as `sample_size` independent ones. Each
        origin's loss is divided by its `units`, so that large series do not decide for all.
        """
        origin, step = np.nonzero(np.isfinite(errors))
        furthest, drawn = float(steps[step.max()]), sample(len(step), MAX_ERRORS_FITTED)
        origin, step = origin[drawn], step[drawn]
        x, y, ahead = sizes[origin, step] + TINY, np.abs(errors[origin, step]), np.log(steps[step])
        # The growth, a factor that all weights share, and the weights, the last two as logarithms.
        prior = np.array([PRIOR_GROWTH[0], 0, *np.log([*PRIOR_WEIGHTS.values()])])
        precision = np.diag([PRIOR_GROWTH[1] ** -2, *np.ones(len(prior) - 1)])

        def derivatives(found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            terms = x * np.exp(found[0] * ahead[:, None] + found[1] + found[2:])
            scale = terms.sum(axis=1)
            slopes = np.column_stack([ahead, np.ones_like(y), terms / scale[:, None]])
            counts = scale / units[origin, 0] + TINY
            counts *= (y < SURPRISE * scale) / counts.sum() * min(sample_size, len(y))
            return slopes, counts * _shortfall(y / scale), counts

        found = posterior_mode(derivatives, prior, precision, tolerance=0.01, longest_step=1)
        return cls(np.exp(found[1] + found[2:]), float(found[0]), furthest)

    def __call__(
        self, conditions: Conditions, forecast: np.ndarray, disagreement: np.ndarray
    ) -> np.ndarray:
        sizes = sizes_of(conditions, forecast, disagreement)
        return sizes @ self.weights * conditions.steps**self.growth


def _shortfall(ratio: np.ndarray) -> np.ndarray:
    """How the CRPS falls as the scale grows, for errors of so many scales. It is bounded both ways.

    That is 1 less twice the entropy of the logistic chance of a larger error. Doubled, it is about
    the logarithm of the factor that the scale lacks.
    """
    larger = 1 / (1 + 4 ** ratio.clip(max=50))
    return 2 - 4 * (entr(larger) + entr(1 - larger))


def sizes_of(conditions: Conditions, forecast: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
    """Those of `PRIOR_WEIGHTS`, as (origins, steps, sizes)."""
    over_step, over_season = conditions.step_changes, conditions.seasonal_changes
    seasons = np.isfinite(over_season).sum(axis=1, keepdims=True)

    def least_change(half_life: float) -> np.ndarray:
        # The lesser is nearer to pure noise, but a few changes over a season can be small by luck.
        step, season = fading_mean(over_step, half_life), fading_mean(over_season, half_life)
        return np.minimum(step, (seasons * season + 2 * step) / (seasons + 2))

    long_run = least_change(np.inf)
    level = fading_mean(np.abs(conditions.values), np.inf) + long_run
    return conditions.stacked(
        long_run,
        least_change(conditions.rules.short_half_life),
        conditions.at_phase(over_season),
        # What it may bring lies between the series' changes so far and its whole level.
        np.sqrt(long_run * level)
        * (conditions.at_phase(np.isfinite(conditions.values) * 1.0) == 0),
        np.abs(forecast) * (long_run / level.clip(TINY)),
        disagreement,
    )
