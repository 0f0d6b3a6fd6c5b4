"""How one target's errors depend on each other, over the steps and between series.

It is learned from the normal scores of the validation errors. Any mixture of the patterns over
the steps is a covariance.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.data.groups import Grouping, group_names, grouped, grouping_columns
from lagwise.data.panel import Origins, Panel
from lagwise.data.rows import places_of_equals
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions, fading_mean

# The errors of at most so many steps are read.
DEPENDENCE_STEPS = 48
# Series fall into classes by how long their departures last, around these quantiles of that.
PERSISTENCE_QUANTILES = (0.1, 0.5, 0.9)
# A series counts by the size of its errors, up to this quantile of the sizes.
MAX_SIZE_QUANTILE = 0.95
# Up to so many series also get a correlation for each pair,
MAX_PAIRED_SERIES = 100
# if those exceed chance by so many standard errors, since they are slow to draw from.
PAIR_STANDARD_ERRORS = 2.0
# A total's interval is taken from as many futures as hold so many values over all series.
SAMPLED_VALUES, MIN_PATHS, MAX_PATHS = 20_000_000, 200, 2000
# A model file holds a weight for each pattern, so these are part of its format.
FADING_STEPS = (1.5, 5.0, 20.0, 80.0)
# The steps after which a wandering level, or a wrong slope, errs as much as the noise does.
WALK_STEPS = (0.0, 8.0, 64.0)
SLOPE_STEPS = (4.0, 32.0)


def patterns(steps: np.ndarray, season: int) -> Iterator[np.ndarray]:
    """Covariances as (steps, steps). The first is that of independent noise."""
    step, other_step = steps[:, None], steps[None]
    lag = np.abs(step - other_step)
    yield (lag == 0).astype(float)
    # What one step lacks comes at the next.
    yield (lag == 0) - (lag == 1) / 2
    # A wrong level, and a wrong season.
    yield np.ones(lag.shape)
    yield (lag % season == 0).astype(float)
    for span in FADING_STEPS:
        yield np.exp(-lag / span)
    for span in WALK_STEPS:
        yield np.minimum(step, other_step) / np.sqrt((span + step) * (span + other_step))
    for span in SLOPE_STEPS:
        yield step * other_step / (np.hypot(span, step) * np.hypot(span, other_step))


def covariance(weights: np.ndarray, steps: np.ndarray, season: int) -> np.ndarray:
    return reduce(np.add, map(np.multiply, weights, patterns(steps, season)))


def persistence(conditions: Conditions) -> np.ndarray:
    """How long each series' departures from its earlier values last, from 0 for noise to 1.

    It is the correlation of neighbouring changes over whole seasons, worked out from mean sizes.
    """
    rules = conditions.rules
    span = conditions.season * -(-rules.min_drift_steps // conditions.season)
    changes = conditions.values[:, span:] - conditions.values[:, :-span]
    size, step = (
        fading_mean(np.abs(differences), 2 * rules.long_half_life)[:, 0]
        for differences in (changes, np.diff(changes))
    )
    return (1 - (step / size.clip(TINY)).clip(max=2) ** 2 / 2) * (size > 0)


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
    rules: ConditionRules = RULES


class Scores:
    """Draws of normal scores for the series of a panel.

    Each series and group has random numbers of its own, which follow from the seed and its name.
    So its draws do not depend on which other series are in the panel.
    """

    def __init__(self, dependence: Dependence, panel: Panel, paths: int, seed: int) -> None:
        self.dependence, self.panel, self.seed = dependence, panel, seed
        steps, season = dependence.steps, dependence.season
        self._even = np.tile(ndtri(even_probabilities(paths)).astype(np.float32), (len(steps), 1))
        shared = [covariance(weights, steps, season) for weights in dependence.shared]
        self._groups = [
            (group_names(panel, grouping), _root(part))
            for grouping, part in zip(dependence.groupings, shared, strict=True)
        ]
        own = [covariance(weights, steps, season) for weights in dependence.own]
        # Independent noise makes up what is left of a variance of 1.
        self._own = np.array(
            [_root(part + np.diag((1 - sum(shared, part).diagonal()).clip(1e-6))) for part in own]
        )

    def at(self, origins: Origins) -> np.ndarray:
        """(origins, steps, paths)."""
        dependence = self.dependence
        lasting = persistence(
            dependence.rules.conditions(
                self.panel, origins, dependence.target, dependence.steps, dependence.season
            )
        )
        classes = _classes(lasting, dependence.persistences)
        scores = np.empty((len(origins), *self._even.shape), np.float32)
        mixing = dependence.mixing
        mixed = np.array([self._noise(f"series {id}") for id in mixing])
        for owner, rows in origins.by_owner():
            id = str(self.panel.series[owner].id)
            noise = (
                np.tensordot(mixing[id], mixed, 1) if id in mixing else self._noise(f"series {id}")
            )
            scores[rows] = (self._own @ noise)[classes[rows]]
        for names, root in self._groups:
            distinct, numbers = np.unique(names[origins.owner], return_inverse=True)
            scores += np.array([root @ self._noise(f"group {name}") for name in distinct])[numbers]
        return scores

    def _noise(self, name: str) -> np.ndarray:
        """(steps, paths). Each row is evenly spread, which makes totals' quantiles steadier."""
        text = f"{self.dependence.target} {name}".encode(errors="replace")
        key = int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
        return np.random.default_rng([self.seed, key]).permuted(self._even, axis=1)


def even_probabilities(count: int) -> np.ndarray:
    """The middles of so many equal shares."""
    return (np.arange(count) + 0.5) / count


def _root(covariances: np.ndarray) -> np.ndarray:
    """What turns independent noise into draws with these covariances, alike on every machine.

    Eigenvectors differ between processors, but the symmetric root does not. The cosine transform
    then lets the first row of noise, which is evenly spread, decide most of a total.
    """
    from scipy.fft import dct

    variances, directions = np.linalg.eigh(covariances)
    symmetric = (directions * np.sqrt(variances.clip(0))) @ directions.T
    return dct(symmetric, norm="ortho").astype(np.float32)


class Errors(NamedTuple):
    """Validation errors, with a row for each origin.

    Attributes:
        ids: Each origin's series.
        times: Its time.
        sizes: The size of its errors, in the target's units.
        persistences: Its series' `persistence`.
        scores: (origins, steps): the errors' normal scores, and 0 where nothing was observed.
        information: The share of each score's variance that its value reveals. That is 1 for a
            continuous value, and less for a whole number, which stands for a range of scores.
    """

    ids: np.ndarray
    times: np.ndarray
    sizes: np.ndarray
    persistences: np.ndarray
    scores: np.ndarray
    information: np.ndarray

    @classmethod
    def joined(cls, parts: "Sequence[Errors]") -> "Errors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def learned_steps(count: int) -> np.ndarray:
    """The places of the steps whose errors are read: the first, and a sample of the others."""
    return np.append(0, 1 + sample(count - 1, DEPENDENCE_STEPS - 1))


def learn_dependence(
    errors: Errors, panel: Panel, target: str, steps: np.ndarray, season: int
) -> Dependence:
    """Mixtures of the patterns are fitted to the scores' mean products, by least squares."""
    numbers = {str(series.id): number for number, series in enumerate(panel.series)}
    owner = np.array([numbers[id] for id in errors.ids.tolist()])
    shapes = np.array([*patterns(steps[learned_steps(len(steps))], season)])

    groupings = _telling_groupings(panel)
    codes = [groups[owner] for groups in groupings.values()]
    # Large series count for more, as they do in a total.
    sizes = errors.sizes.clip(max=np.quantile(errors.sizes, MAX_SIZE_QUANTILE))
    sizes = sizes[:, None] / max(sizes.mean(), TINY)
    shared = _shared(sizes * errors.scores, sizes * errors.information, errors.times, codes, shapes)
    common = np.tensordot(shared.sum(axis=0), shapes, 1)

    means = pd.Series(errors.persistences).groupby(owner).transform("mean").to_numpy()
    persistences = np.unique(np.quantile(means, PERSISTENCE_QUANTILES, method="nearest"))
    own = [
        _own(errors.scores[rows], errors.information[rows], common, shapes)
        for rows in places_of_equals(_classes(means, persistences))
    ]
    used = shared.sum(axis=1) > 0
    return Dependence(
        target,
        steps,
        season,
        tuple(compress(groupings, used)),
        shared[used],
        np.array(own),
        persistences,
        _mixing(errors, codes, shared @ shapes[:, 0, 0]),
        int(np.clip(SAMPLED_VALUES // (len(numbers) * len(steps)), MIN_PATHS, MAX_PATHS)),
    )


def _telling_groupings(panel: Panel) -> dict[Grouping, np.ndarray]:
    """The distinct groupings that join some series, with each series' group under them."""
    found: dict[bytes, tuple[Grouping, np.ndarray]] = {}
    for grouping in [(), *zip(grouping_columns(panel.schema))]:
        codes, keys = grouped(panel, grouping)
        if len(keys) < len(codes):
            found.setdefault(codes.tobytes(), (grouping, codes))
    return dict(found.values())


def _pair_products(values: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """(steps, steps): products summed over the pairs of different rows that have the same keys."""
    sums = pd.DataFrame(values).groupby(list(keys), sort=False).sum().to_numpy()
    return sums.T @ sums - values.T @ values


def _shared(
    scores: np.ndarray,
    information: np.ndarray,
    times: np.ndarray,
    codes: Sequence[np.ndarray],
    shapes: np.ndarray,
) -> np.ndarray:
    """(groupings, patterns), from the pairs of series that lie in one group at one time.

    Such a pair may lie in one group of another grouping too, so all are fitted together.
    """
    sizes = information.sum(axis=1, keepdims=True)
    overlaps = [[_pair_products(sizes, times, a, b).item() for b in codes] for a in codes]
    columns, wanted = [], []
    for number, (groups, overlap) in enumerate(zip(codes, np.array(overlaps), strict=True)):
        pairs, products = (
            _pair_products(values, times, groups) for values in (information, scores)
        )
        # Rounding leaves a trace where there is no pair.
        seen = pairs > 1e-9 * np.square(sizes).sum()
        if seen.any():
            shares = np.kron(overlap / overlap[number], shapes[:, seen].T)
            columns.append(np.sqrt(pairs[seen])[:, None] * shares)
            wanted.append(products[seen] / np.sqrt(pairs[seen]))
    if not columns:
        return np.zeros((len(codes), len(shapes)))
    return _nonnegative_weights(np.vstack(columns), np.hstack(wanted)).reshape(len(codes), -1)


def _own(
    scores: np.ndarray, information: np.ndarray, common: np.ndarray, shapes: np.ndarray
) -> np.ndarray:
    """The weights of the patterns in what `common` leaves of the correlations between steps."""
    pairs, products = information.T @ information, scores.T @ scores
    correlations = (products / pairs.clip(TINY)).clip(-1, 1)
    np.fill_diagonal(correlations, 1)
    counts = np.sqrt(pairs).ravel()
    columns = shapes.reshape(len(shapes), -1) * counts
    return _nonnegative_weights(columns.T, (correlations - common).ravel() * counts)


def _nonnegative_weights(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    # A slight ridge, as the patterns coincide over few steps.
    ridge = 1e-4 * np.linalg.norm(columns) * np.eye(columns.shape[1])
    return nnls(np.vstack([columns, ridge]), np.append(wanted, np.zeros(len(ridge))))[0]


def _classes(persistences: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """For each, the class whose `typical` one is nearest."""
    return np.abs(persistences[:, None] - typical).argmin(axis=1)


def _mixing(
    errors: Errors, codes: Sequence[np.ndarray], shared: np.ndarray
) -> dict[str, np.ndarray]:
    """Among a few series, loadings for the correlations that no group accounts for.

    They are read at the first step, whose errors are nearly independent from one time to the next.
    """
    ids, first, series = np.unique(errors.ids, return_index=True, return_inverse=True)
    if not 1 < len(ids) <= MAX_PAIRED_SERIES:
        return {}
    _, moments = np.unique(errors.times, return_inverse=True)
    table = np.zeros((2, moments.max() + 1, len(ids)))
    table[:, moments, series] = errors.scores[:, 0], errors.information[:, 0]
    # A series whose intervals are a little narrow must not seem more correlated for that.
    table[0] *= np.sqrt(table[1].sum(axis=0) / np.square(table[0]).sum(axis=0).clip(TINY))
    products, pairs = table.mT @ table
    alike = (
        share * (groups[first, None] == groups[first])
        for share, groups in zip(shared, codes, strict=True)
    )
    apart = ~np.eye(len(ids), dtype=bool) & (pairs > 0)
    left = np.where(apart, products / pairs.clip(TINY) - sum(alike), 0)
    count = apart.sum() / 2
    if (pairs * left**2).sum() / 2 <= count + PAIR_STANDARD_ERRORS * np.sqrt(2 * count):
        return {}
    loadings = _root(np.eye(len(ids)) + left / max(1 - shared.sum(), 0.1))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return dict(zip(ids.tolist(), loadings, strict=True))
