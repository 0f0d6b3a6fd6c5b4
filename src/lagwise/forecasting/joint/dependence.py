"""How one target's errors depend on each other, over the steps and between series."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from lagwise.data.groups import Grouping, group_names
from lagwise.data.panel import Origins, Panel
from lagwise.forecasting.distribution.conditions import Conditions
from lagwise.forecasting.joint.patterns import covariance, persistence
from lagwise.records import Record


@dataclass(frozen=True, eq=False)
class Dependence(Record, tag="dependence"):
    """A Gaussian copula. An error's normal score is a series' own part plus one for each group.

    Each part's covariance over the steps is a mixture of `patterns`.

    Attributes:
        groupings: The ways of grouping series under which a group's members err alike.
        shared: The weights of the patterns for each of those.
        own: Their weights for a series' own part, in each class of series.
        persistences: The typical `persistence` of each class. A series takes the nearest.
        mixing: For a few series, by id, loadings that correlate their own parts.
        paths: How many joint futures a total's interval is taken from.
    """

    target: str
    steps: np.ndarray
    season: int
    groupings: tuple[Grouping, ...]
    shared: np.ndarray
    own: np.ndarray
    persistences: np.ndarray
    mixing: dict[str, np.ndarray]
    paths: int


class Scores:
    """Draws of normal scores for the series of a panel.

    Each series and group has random numbers of its own, which follow from the seed and its name.
    So its draws are the same in any company.
    """

    def __init__(self, dependence: Dependence, panel: Panel, paths: int, seed: int) -> None:
        self.dependence, self.panel, self.paths, self.seed = dependence, panel, paths, seed
        steps, season = dependence.steps, dependence.season
        shared = [covariance(weights, steps, season) for weights in dependence.shared]
        self._groups = [
            (group_names(panel, grouping), _root(part))
            for grouping, part in zip(dependence.groupings, shared, strict=True)
        ]
        self._own = []
        for weights in dependence.own:
            own = covariance(weights, steps, season)
            # Independent noise makes up what is left of a variance of 1.
            noise = (1 - sum(shared, own).diagonal()).clip(1e-6)
            self._own.append(_root(own + np.diag(noise)))

    def at(self, origins: Origins) -> np.ndarray:
        """(origins, steps, paths)."""
        own = self.dependence
        lasting = persistence(Conditions.of(self.panel, origins, own.target, own.steps, own.season))
        classes = np.abs(lasting[:, None] - own.persistences).argmin(axis=1)
        scores = np.empty((len(origins), len(own.steps), self.paths), np.float32)
        for rows, noise in self._own_noise(origins):
            for number in np.unique(classes[rows]):
                scores[rows][classes[rows] == number] = self._own[number] @ noise
        for names, root in self._groups:
            distinct, numbers = np.unique(names[origins.owner], return_inverse=True)
            scores += np.array([root @ self._noise(f"group {name}") for name in distinct])[numbers]
        return scores

    def _own_noise(self, origins: Origins) -> Iterator[tuple[slice, np.ndarray]]:
        mixing = self.dependence.mixing
        mixed = np.array([self._noise(f"series {id}") for id in mixing])
        for owner, rows in origins.by_owner():
            id = str(self.panel.series[owner].id)
            if id in mixing:
                yield rows, np.tensordot(mixing[id], mixed, 1)
            else:
                yield rows, self._noise(f"series {id}")

    def _noise(self, name: str) -> np.ndarray:
        """(steps, paths). Each row is evenly spread, which makes totals' quantiles steadier."""
        text = f"{self.dependence.target} {name}".encode(errors="replace")
        key = int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
        even = np.broadcast_to(_even_scores(self.paths), (len(self.dependence.steps), self.paths))
        return np.random.default_rng([self.seed, key]).permuted(even, axis=1)


def even_probabilities(count: int) -> np.ndarray:
    """The middles of so many equal shares."""
    return (np.arange(count) + 0.5) / count


@cache
def _even_scores(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(p) for p in even_probabilities(count)], np.float32)


def _root(covariances: np.ndarray) -> np.ndarray:
    """What turns independent noise into draws with these covariances, alike on every machine.

    Eigenvectors differ between processors, but the symmetric root does not. The cosine transform
    then lets the first row of noise, which is evenly spread, decide most of a total.
    """
    from scipy.fft import dct

    variances, directions = np.linalg.eigh(covariances)
    symmetric = (directions * np.sqrt(variances.clip(0))) @ directions.T
    return dct(symmetric, norm="ortho").astype(np.float32)
