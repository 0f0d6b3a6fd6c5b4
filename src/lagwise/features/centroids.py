"""Distances from each window to the typical windows that k-means finds in training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.core.errors import ignoring, require_flag
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.core.threads import limited_threads
from lagwise.features.base import (
    ROWS_AT_ONCE,
    Block,
    Column,
    Window,
    WindowFamily,
    Windows,
    bounded,
    read,
    span_name,
)
from lagwise.regression.problem import Scaling

CLUSTERED_ROWS = 4_000
RESTARTS = 3


@dataclass(frozen=True, eq=False)
class Space(Record, tag="centroids.space"):
    """The space in which windows are clustered: one or more windows, concatenated.

    All lags of a series share one mean and standard deviation, which preserves a window's shape.
    """

    windows: tuple[Window, ...]
    scalings: tuple[Scaling, ...]

    @classmethod
    def learn(cls, windows: tuple[Window, ...], values: Windows, rows: np.ndarray) -> "Space":
        flat = (read(values, window, rows).reshape(-1, 1) for window in windows)
        return cls(windows, tuple(map(Scaling.learn, flat)))

    def points(self, values: Windows, rows: slice | np.ndarray) -> np.ndarray:
        pairs = zip(self.windows, self.scalings, strict=True)
        return bounded(np.hstack([scale.apply(read(values, w, rows)) for w, scale in pairs]))


@dataclass(frozen=True, eq=False)
class CentroidsBlock(Block, tag="block.centroids"):
    """Column i is the distance to `centroids[i]` in the space numbered `space_numbers[i]`."""

    spaces: tuple[Space, ...]
    space_numbers: np.ndarray
    centroids: tuple[np.ndarray, ...]

    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        result = np.empty((len(next(iter(values.values()))), len(keep)))
        numbers = self.space_numbers[keep]
        for number in np.unique(numbers):
            places = numbers == number
            centroids = [self.centroids[column] for column in keep[places]]
            for start in range(0, len(result), ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                result[rows, places] = cdist(self.spaces[number].points(values, rows), centroids)
        return bounded(result)


@dataclass(frozen=True, kw_only=True)
class Centroids(WindowFamily, tag="features.centroids"):
    """Euclidean distances from each window to the k-means centroids of the training windows.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        clusters: The number of centroids.
        joint: Whether to cluster the windows of all series together, instead of one by one.
    """

    clusters: int = 4
    joint: bool = False

    def check(self) -> None:
        super().check()
        self._require_integer("clusters")
        require_flag(f"{self.tag}.joint", self.joint)

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> CentroidsBlock:
        chosen = self._choose(windows)
        groups = [chosen] if self.joint and chosen else [(window,) for window in chosen]
        self._limit_columns(len(groups) * self.clusters)
        rows = sample(len(target), CLUSTERED_ROWS, seed)
        spaces = tuple(Space.learn(group, values, rows) for group in groups)
        columns: list[Column] = []
        centroids: list[np.ndarray] = []
        numbers: list[int] = []
        for number, space in enumerate(spaces):
            found = _cluster(space.points(values, rows), self.clusters, seed)
            columns += _columns(space.windows, len(found))
            centroids.extend(found)
            numbers += [number] * len(found)
        return CentroidsBlock(
            tuple(columns), spaces, np.array(numbers, dtype=np.int64), tuple(centroids)
        )


def _cluster(points: np.ndarray, clusters: int, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    if (points == points[0]).all():
        return points[:0]
    kmeans = KMeans(min(clusters, len(points)), n_init=RESTARTS, random_state=seed % 2**32)
    # Several threads would add in a varying order, and the same seed must give the same result.
    with limited_threads(1), ignoring(ConvergenceWarning):
        # It warns when there are fewer distinct points than clusters; the spare ones are dropped.
        kmeans.fit(points)
    return np.unique(kmeans.cluster_centers_[np.unique(kmeans.labels_)], axis=0)


def _columns(windows: Sequence[Window], count: int) -> list[Column]:
    spans = " and ".join(span_name(w.source, w.first_lag, w.last_lag) for w in windows)
    newest = min(window.first_lag for window in windows)
    return [
        Column(f"distance to centroid {number + 1}/{count} of {spans}", windows[0].source, newest)
        for number in range(count)
    ]
