"""Intermittent demand: the chance of any demand at all, and its size if there is one.

The two parts are Croston's (1972). Each is a regression on the forecast and the series' past. Both
are read without the known columns' exposure, which then multiplies the mean once.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, xlog1py

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions, fading_mean
from lagwise.forecasting.errors import (
    MASSES,
    PROBABILITIES,
    SCORES,
    Regression,
    of_event,
    of_mean,
    probability_of,
    tabulate,
)

# So many demands count as much as their log-normal shape.
PRIOR_SHAPE_DEMANDS = 10.0
# What is believed of each feature's weight before validation, as a mean and a standard deviation:
# in the log-odds of a demand, and in the logarithm of its size.
PRIORS = {
    "constant": ((0.0, 0.2), (0.0, 0.1)),
    "usual odds": ((1.0, 0.3), (0.0, 0.2)),
    "recent odds": ((0.1, 0.3), (0.0, 0.2)),
    "odds at this time of the season": ((0.0, 0.3), (0.0, 0.2)),
    "forecast": ((0.0, 0.5), (0.0, 0.3)),
    "usual demand over the least": ((0.0, 0.2), (0.0, 0.3)),
    "recent demand": ((0.0, 0.2), (0.1, 0.3)),
    "steps ahead": ((0.0, 0.1), (0.0, 0.1)),
    "overdue": ((0.0, 0.3), (0.0, 0.3)),
    "no demand yet": ((-2.0, 1.0), (0.0, 0.3)),
}
CHANCE_PRIOR, SIZE_PRIOR = zip(*PRIORS.values(), strict=True)
# The prior of a demand over its expected size is log-normal, with a mean of 1.
PRIOR_SHAPE = np.exp(0.6 * SCORES - 0.18)
# Demands are few, so two years of days are read.
LONG_RULES = ConditionRules(min_rows=730, max_rows=730)
DRIFT, MAX_RATIO, DOUBT = 0.1, 20.0, 0.005
# A step with under this share of the usual exposure, as a closed day has, says little of the level.
MIN_EXPOSURE = 0.1


@dataclass(frozen=True, eq=False)
class Intermittent(Record, tag="distribution.intermittent"):
    """`shape` holds the quantiles of a demand over its expected size.

    Attributes:
        typical: The expected size in a series that shows no demand yet.
        rules: Those that a forecast's conditions are read by. Fewer rows give a rougher estimate.
        drift: By what share the chance and the size usually depart from their long-run means.
        max_ratio: A series' largest demand counts as at most so many times the next, and in
            validation any demand as so many times the usual.
        doubt: What is added to the share of demands and of zeros, so that no odds are certain.
    """

    chance: Regression
    size: Regression
    shape: np.ndarray
    typical: float
    rules: ConditionRules = RULES
    drift: float = math.inf
    max_ratio: float = math.inf
    doubt: float = 0.03

    @classmethod
    def learn(
        cls, conditions: Conditions, forecast: np.ndarray, truth: np.ndarray, sample_size: float
    ) -> "Intermittent":
        seen = np.append(truth[truth > 0], conditions.values[conditions.values > 0])
        typical = float(np.median(seen)) if len(seen) else 0.0
        share, usual, features = _features(conditions, forecast, typical, DRIFT, MAX_RATIO, DOUBT)
        happened, sizes = _unexposed(*_parts(truth), share, conditions.exposures[1])
        sizes = (sizes / usual).clip(max=MAX_RATIO)
        demands = sample_size * np.nanmean(happened)
        # The more the sizes scatter, the less each says of their mean.
        dispersion = np.mean(np.append(sizes[truth > 0] - 1, 1) ** 2).clip(1)
        size = Regression.learn(of_mean, features, sizes, SIZE_PRIOR, demands / dispersion)
        ratios = (sizes / np.exp(size(features)))[truth > 0]
        shape = tabulate(ratios, demands, PRIOR_SHAPE, PRIOR_SHAPE_DEMANDS).clip(0)
        chance = Regression.learn(of_event, features, happened, CHANCE_PRIOR, sample_size)
        # The few demands of validation give the shape. Its mean is better known from the long run.
        return cls(
            chance,
            size,
            shape / (shape @ MASSES),
            typical,
            conditions.rules,
            DRIFT,
            MAX_RATIO,
            DOUBT,
        )

    def estimates(
        self, conditions: Conditions, forecast: np.ndarray, probabilities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means as (origins, steps), and the quantiles as (probabilities, origins, steps)."""
        chance, size = self._chance_and_size(conditions, forecast)
        among_demands = 1 - (1 - probabilities[:, None, None]) / chance.clip(1e-12)
        demands = size * np.interp(among_demands, PROBABILITIES, self.shape)
        demands[:, conditions.counts] = demands[:, conditions.counts].clip(1)
        return chance * size * (self.shape @ MASSES), np.where(among_demands > 0, demands, 0.0)

    def probabilities(
        self, conditions: Conditions, forecast: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The chance of a demand of at most each of the `values`, as (any, origins, steps).

        Unlike that of `estimates`, this `forecast` has seen the known columns.
        """
        chance, size = self._chance_and_size(conditions, forecast / conditions.exposures[1])
        demanded = values >= conditions.counts[:, None]
        below = np.where(demanded, probability_of(self.shape, values / size.clip(TINY)), 0)
        return np.where(values < 0, 0, 1 - chance + chance * below)

    def _chance_and_size(
        self, conditions: Conditions, forecast: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _, usual, features = _features(
            conditions, forecast, self.typical, self.drift, self.max_ratio, self.doubt
        )
        chance, exposure = expit(self.chance(features)), conditions.exposures[1]
        likelier = _likelier(chance, exposure)
        return chance * likelier, usual * np.exp(self.size(features)) * exposure / likelier


def _parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether there was a demand, and its size. Each is NaN where it was not seen."""
    return np.where(np.isnan(values), np.nan, values > 0), np.where(values > 0, values, np.nan)


def _likelier(chance: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The exposure's factor on the chance, if orders come independently. The size has the rest."""
    chance = chance.clip(TINY, 1)
    return -np.expm1(xlog1py(exposure, -chance)) / chance


def _unexposed(
    happened: np.ndarray, demands: np.ndarray, share: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `_parts` at the usual exposure, at which this `share` of the steps has a demand."""
    likelier = _likelier(share, exposure)
    return happened / likelier, demands * likelier / exposure


def _features(
    conditions: Conditions,
    forecast: np.ndarray,
    typical: float,
    drift: float,
    max_ratio: float,
    doubt: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usual share of steps with a demand, its usual size, and unit-free features."""
    values = conditions.values
    happened, demands = _parts(values)
    never = np.isfinite(demands).sum(axis=1, keepdims=True) == 0
    demands[never[:, 0], 0] = max(typical, TINY)
    largest = np.sort(np.nan_to_num(demands))
    # Of only two demands, either could be the odd one.
    demands = demands.clip(
        max=max_ratio * np.where(largest[:, -3, None], largest[:, -2, None], np.inf)
    )
    least = np.nanmin(demands, axis=1, keepdims=True)
    if conditions.rules.exposure:
        exposure = conditions.exposures[0]
        happened[exposure < MIN_EXPOSURE] = np.nan
        happened, demands = _unexposed(happened, demands, fading_mean(happened, math.inf), exposure)
    usual, share = (_credible(conditions, part, drift) for part in (demands, happened))

    def odds(share: np.ndarray) -> np.ndarray:
        return np.log((share + doubt) / (1 + doubt - share.clip(max=1)))

    forecast = forecast.clip(0) / (conditions.size + 0.03 * usual)
    features = {
        "constant": np.ones(1),
        "usual odds": odds(share),
        "recent odds": odds(conditions.recent(happened)) - odds(share),
        "odds at this time of the season": odds(conditions.at_phase(happened)) - odds(share),
        "forecast": np.log(0.3 + forecast),
        "usual demand over the least": np.log(usual / least),
        "recent demand": np.log(conditions.recent(demands) / usual),
        "steps ahead": np.log(conditions.steps),
        "overdue": np.log1p(np.argmax(values > 0, axis=1)[:, None] * share),
        "no demand yet": never,
    }
    return share, usual, conditions.stacked(*(features[name] for name in PRIORS))


def _credible(conditions: Conditions, values: np.ndarray, drift: float) -> np.ndarray:
    """Their usual mean, shrunk toward the long-run one by how much of the gap could be chance."""
    usual, lasting = conditions.usual(values), fading_mean(values, math.inf).clip(TINY)
    weights = 0.5 ** (np.arange(values.shape[1])[:, None] / conditions.rules.long_half_life)
    count = (2 * np.isfinite(values) @ weights).clip(1)
    noise = fading_mean((values / lasting - 1) ** 2, math.inf) / count
    believed = drift**2 + (np.log(usual.clip(TINY) / lasting) ** 2 - 4 * noise).clip(0)
    return usual + (lasting - usual) * noise / (noise + believed)
