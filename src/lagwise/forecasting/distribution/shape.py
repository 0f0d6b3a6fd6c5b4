"""The shape of a distribution, as a table of its quantiles."""

from statistics import NormalDist

import numpy as np

# A table holds the quantiles at these normal scores, which puts more of them in the tails.
SCORES = np.linspace(-4, 4, 65)
MIDDLE = len(SCORES) // 2
PROBABILITIES = np.array([NormalDist().cdf(score) for score in SCORES])
_EDGES = np.concatenate([[0], [NormalDist().cdf(s) for s in (SCORES[1:] + SCORES[:-1]) / 2], [1]])
MASSES = np.diff(_EDGES)


def quantile(table: np.ndarray, probability: np.ndarray | float) -> np.ndarray:
    """Of one table, or of each of (tables, quantiles), at any probabilities."""
    place = np.interp(probability, PROBABILITIES, np.arange(len(SCORES)))
    below = np.minimum(place.astype(int), len(SCORES) - 2)
    return table[..., below] + (place - below) * (table[..., below + 1] - table[..., below])


def probability_of(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The inverse of `quantile`, for one table."""
    return np.interp(values, table, PROBABILITIES)


def sample_weight(sample_size: float, half: float) -> float:
    """The weight of a sample against a prior. It nears 1 quickly, so that no bias lingers."""
    return sample_size**2 / (sample_size**2 + half**2)


def tabulate(sample: np.ndarray, sample_size: float, prior: np.ndarray, half: float) -> np.ndarray:
    """The sample's quantiles, shrunk toward the `prior` table.

    A sample worth `sample_size` independent values says nothing of rarer ones. There, each tail
    goes on as the prior's does.
    """
    if not len(sample):
        return prior
    # Weibull's positions leave a new value outside as often as they claim to.
    table = np.interp(
        PROBABILITIES * (len(sample) + 1) - 1, np.arange(len(sample)), np.sort(sample)
    )
    edge = min(int(np.searchsorted(PROBABILITIES, 2 / (sample_size + 2))), MIDDLE - 2)
    for tail, last in ((slice(0, edge), edge), (slice(len(SCORES) - edge, None), -1 - edge)):
        inner = (last % len(SCORES) + MIDDLE) // 2
        stretch = (table[last] - table[inner]) / (prior[last] - prior[inner])
        table[tail] = table[last] + stretch * (prior[tail] - prior[last])
    return prior + sample_weight(sample_size, half) * (table - prior)
