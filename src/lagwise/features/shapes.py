"""The shape of each window: as fitted coefficients, or as its distances to typical windows."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lagwise.core.errors import ignoring
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.core.threads import limited_threads
from lagwise.features.base import (
    Block,
    Column,
    FixedFamily,
    Window,
    WindowBlock,
    WindowFamily,
    Windows,
    blank_columns,
    bounded,
    read,
    span_name,
    window_column,
)
from lagwise.regression.problem import Scaling

# Spectra and centroids are learnt from so many training windows at most.
SAMPLED_ROWS = 4_000
KMEANS_RESTARTS = 3

PARTS = ("amplitude", "cosine", "sine")
# A frequency with less than this share of the strongest one's power holds only rounding error.
NEGLIGIBLE_POWER = 1e-20

# Added to the normal equations of a window scaled to -1..1. Where many recurrences fit equally
# well, as on a constant or a pure sine, it picks the smallest.
RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class BasisBlock(WindowBlock, tag="block.basis"):
    """Each column is a weighted sum of its window, with precomputed `weights`."""

    weights: tuple[np.ndarray, ...]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        weights = np.stack([self.weights[number] for number in keep], axis=1)
        # Each coefficient's weights sum to exactly 1 or 0, so the level can be subtracted and added
        # back. That keeps a large level from causing rounding error in the slopes.
        anchor = values[:, :1]
        return (values - anchor) @ weights + anchor * weights.sum(axis=0).round()


@dataclass(frozen=True, kw_only=True)
class BasisFamily(FixedFamily):
    """The least-squares coefficients of each window in a basis of polynomials of some `degree`."""

    _block_type = BasisBlock
    _shortest = 2

    degree: int

    def _entries(self, window: Window) -> Iterator[tuple]:
        degree = min(self.degree, window.length - 1)
        names = self._names(window.length, degree)
        self._limit_columns(len(names))
        solver = np.linalg.pinv(self._basis(window.length, degree, len(names)))
        for name, weights in zip(names, solver, strict=True):
            yield window_column(f"{name} (degree {degree})", window), weights

    @abstractmethod
    def _names(self, length: int, degree: int) -> list[str]:
        """Of the coefficients that a window supports."""

    @abstractmethod
    def _basis(self, length: int, degree: int, count: int) -> np.ndarray:
        """(length, count), the newest value first."""


@dataclass(frozen=True, kw_only=True)
class Polynomial(BasisFamily, tag="features.polynomial"):
    """The coefficients of a least-squares polynomial in time, fitted to each window.

    Time runs from -1 at the oldest value to 0 at the newest, so coefficient 0 is the fitted newest
    value and coefficient 1 the slope there.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        degree: The polynomial's degree, from 1 to 8. A short window gets a lower one.
    """

    window: int | None = 24
    # Above that degree, the powers of time are too collinear to give stable coefficients.
    degree: int = field(default=2, metadata={"most": 8})

    def _names(self, length: int, degree: int) -> list[str]:
        return [f"polynomial coefficient {power}" for power in range(degree + 1)]

    def _basis(self, length: int, degree: int, count: int) -> np.ndarray:
        return np.vander(np.linspace(0, -1, length), count, increasing=True)


@dataclass(frozen=True, kw_only=True)
class Spline(BasisFamily, tag="features.spline"):
    """The coefficients of a least-squares B-spline in time, fitted to each window.

    Coefficient 1 is the fitted newest value. A short window gets fewer pieces or a lower degree.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        pieces: The number of polynomial pieces, of equal length.
        degree: The degree of each piece, from 1 to 5.
    """

    pieces: int = 4
    degree: int = field(default=3, metadata={"most": 5})

    def _names(self, length: int, degree: int) -> list[str]:
        # With under two values a piece, the fit near the ends is ill-conditioned.
        count = degree + max(1, min(self.pieces, (length - degree) // 2))
        return [f"spline coefficient {number + 1}/{count}" for number in range(count)]

    def _basis(self, length: int, degree: int, count: int) -> np.ndarray:
        from scipy.interpolate import BSpline

        knots = np.pad(np.linspace(0, 1, count - degree + 1), degree, mode="edge")
        return BSpline.design_matrix(np.linspace(0, 1, length), knots, degree).toarray()


@dataclass(frozen=True, eq=False)
class FFTBlock(WindowBlock, tag="block.fft"):
    """For each column, its frequency in cycles per window and its index in `PARTS`."""

    cycles: Sequence[int]
    parts: Sequence[int]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        cycles = np.take(self.cycles, keep)
        # Scale so that a unit sinusoid has amplitude 1. The Nyquist term is not doubled.
        scale = np.where(2 * cycles == window.length, 1, 2) / window.length
        wave = _spectrum(values)[:, cycles] * scale
        return np.choose(np.take(self.parts, keep), (np.abs(wave), wave.real, -wave.imag))


@dataclass(frozen=True, kw_only=True)
class FFT(WindowFamily, tag="features.fft"):
    """The amplitude, cosine and sine coefficients of each window at its dominant frequencies.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        frequencies: How many frequencies to keep: those with the most power in training.
    """

    _shortest = 2

    frequencies: int = 4

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        chosen = self._choose(windows)
        self._limit_columns(
            len(PARTS) * sum(min(self.frequencies, window.length // 2) for window in chosen)
        )
        rows = sample(len(target), SAMPLED_ROWS, seed)
        entries = []
        for window in chosen:
            power = np.square(abs(_spectrum(read(values, window, rows))[:, 1:])).sum(axis=0)
            strongest = np.argsort(-power, kind="stable")[: self.frequencies]
            for count in sorted(1 + strongest[power[strongest] > NEGLIGIBLE_POWER * power.max()]):
                period = window.length / count
                # At a period of two values the sine is always zero.
                for part, name in enumerate(PARTS[:2] if period == 2 else PARTS):
                    column = window_column(f"{name} at period {period:.6g}", window)
                    entries.append((column, count, part))
        return self._block(FFTBlock, chosen, entries)


def _spectrum(values: np.ndarray) -> np.ndarray:
    # Only frequency 0 depends on the offset, and removing it keeps the others precise.
    return np.fft.rfft(values - values[:, :1], axis=1)


@dataclass(frozen=True, eq=False)
class SSABlock(WindowBlock, tag="block.ssa"):
    """For each column, the order of its recurrence and which coefficient it is, from 0."""

    orders: Sequence[int]
    coefficients: Sequence[int]
    shift: int

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        order = self.orders[keep[0]]
        centred = values - values[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        size = np.abs(centred).max(axis=1, keepdims=True)
        centred /= np.where(size > 0, size, 1)
        hankel = sliding_window_view(centred, order + 1, axis=1)[:, :: self.shift]
        gram = hankel.transpose(0, 2, 1) @ hankel
        solution = np.linalg.solve(gram[:, 1:, 1:] + RIDGE * np.eye(order), gram[:, 1:, :1])
        return solution[:, np.take(self.coefficients, keep), 0]


@dataclass(frozen=True, kw_only=True)
class SSA(FixedFamily, tag="features.ssa"):
    """The coefficients of an autoregression fitted to each centred window.

    This is the linear recurrence of singular spectrum analysis, found by least squares.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        order: The number of coefficients, at most 64. A short window gets fewer.
        shift: How many values apart the rows of the window's Hankel matrix lie.
    """

    order: int = field(default=3, metadata={"most": 64})
    shift: int = 1

    @property
    def _block_type(self) -> Callable[..., Block]:
        return partial(SSABlock, shift=self.shift)

    def _entries(self, window: Window) -> Iterator[tuple]:
        # A short window gets a lower order, to leave more equations than unknowns.
        order = min(self.order, (window.length - 1) // (self.shift + 1))
        shifted = f", shift {self.shift}" if self.shift > 1 else ""
        for coefficient in range(order):
            quantity = f"SSA coefficient {coefficient + 1} (order {order}{shifted})"
            yield window_column(quantity, window), order, coefficient


@dataclass(frozen=True, eq=False)
class Space(Record, tag="centroids.space"):
    """The space in which windows are clustered: one or more windows, concatenated.

    All lags of a series share one mean and standard deviation, which preserves a window's shape.
    """

    windows: tuple[Window, ...]
    scalings: tuple[Scaling, ...]

    def points(self, values: Windows, rows: slice | np.ndarray) -> np.ndarray:
        pairs = zip(self.windows, self.scalings, strict=True)
        return bounded(np.hstack([scale.apply(read(values, w, rows)) for w, scale in pairs]))


@dataclass(frozen=True, eq=False)
class CentroidsBlock(Block, tag="block.centroids"):
    """Column i is the distance to `centroids[i]` in the space numbered `space_numbers[i]`."""

    spaces: tuple[Space, ...]
    space_numbers: Sequence[int]
    centroids: tuple[np.ndarray, ...]

    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        result, numbers = blank_columns(values, keep), np.take(self.space_numbers, keep)
        for number in np.unique(numbers):
            places = numbers == number
            centroids = [self.centroids[column] for column in keep[places]]
            result[:, places] = cdist(self.spaces[number].points(values, slice(None)), centroids)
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

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        chosen = self._choose(windows)
        groups = [chosen] if self.joint and chosen else [(window,) for window in chosen]
        self._limit_columns(len(groups) * self.clusters)
        rows = sample(len(target), SAMPLED_ROWS, seed)
        spaces, entries = [], []
        for number, group in enumerate(groups):
            scalings = (Scaling.learn(read(values, w, rows).reshape(-1, 1)) for w in group)
            spaces.append(space := Space(group, tuple(scalings)))
            found = _cluster(space.points(values, rows), self.clusters, seed)
            spans = " and ".join(span_name(w.source, w.first_lag, w.last_lag) for w in group)
            for place, centroid in enumerate(found, start=1):
                name = f"distance to centroid {place}/{len(found)} of {spans}"
                column = Column(name, group[0].source, min(w.first_lag for w in group))
                entries.append((column, number, centroid))
        return self._block(CentroidsBlock, tuple(spaces), entries)


def _cluster(points: np.ndarray, clusters: int, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    if (points == points[0]).all():
        return points[:0]
    kmeans = KMeans(min(clusters, len(points)), n_init=KMEANS_RESTARTS, random_state=seed % 2**32)
    # Several threads would add in a varying order, and the same seed must give the same result.
    with limited_threads(1), ignoring(ConvergenceWarning):
        # It warns when there are fewer distinct points than clusters; the spare ones are dropped.
        kmeans.fit(points)
    return np.unique(kmeans.cluster_centers_[np.unique(kmeans.labels_)], axis=0)
