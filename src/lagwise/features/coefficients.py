"""The coefficients of a polynomial, a spline, sinusoids or a recurrence fitted to each window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lagwise.core.sampling import sample
from lagwise.features.base import (
    Column,
    Window,
    WindowBlock,
    WindowFamily,
    Windows,
    read,
    window_column,
)

# Above this degree, the powers of time are too collinear to give stable coefficients.
MAX_POLYNOMIAL_DEGREE = 8

MAX_SPLINE_DEGREE = 5

PARTS = ("amplitude", "cosine", "sine")
SPECTRUM_ROWS = 4_000
# A frequency with less than this share of the strongest one's power holds only rounding error.
NEGLIGIBLE_POWER = 1e-20

MAX_ORDER = 64
# Added to the normal equations of a window scaled to -1..1. Where many recurrences fit equally
# well, as on a constant or a pure sine, it picks the smallest.
RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class BasisBlock(WindowBlock, tag="block.basis"):
    """Each column is a weighted sum of its window, with precomputed `weights`."""

    weights: tuple[np.ndarray, ...]

    @classmethod
    def solve(cls, bases: Mapping[Window, tuple[Sequence[str], np.ndarray]]) -> "BasisBlock":
        """Build the block from each window's coefficient names and (length, coefficients) basis."""
        columns: list[Column] = []
        weights: list[np.ndarray] = []
        for window, (names, basis) in bases.items():
            columns.extend(window_column(name, window) for name in names)
            weights.extend(np.ascontiguousarray(np.linalg.pinv(basis)))
        return cls(tuple(columns), tuple(bases), tuple(weights))

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        weights = np.stack([self.weights[number] for number in keep], axis=1)
        # Each coefficient's weights sum to exactly 1 or 0, so the level can be subtracted and added
        # back. That keeps a large level from causing rounding error in the slopes.
        anchor = values[:, :1]
        return (values - anchor) @ weights + anchor * weights.sum(axis=0).round()


@dataclass(frozen=True, kw_only=True)
class Polynomial(WindowFamily, tag="features.polynomial"):
    """The coefficients of a least-squares polynomial in time, fitted to each window.

    Time runs from -1 at the oldest value to 0 at the newest, so coefficient 0 is the fitted newest
    value and coefficient 1 the slope there.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        degree: The polynomial's degree, from 1 to 8. A short window gets a lower one.
    """

    window: int | None = 24
    degree: int = 2

    def check(self) -> None:
        super().check()
        self._require_integer("degree", most=MAX_POLYNOMIAL_DEGREE)

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> BasisBlock:
        chosen = self._choose(windows, shortest=2)
        self._limit_columns(sum(min(self.degree + 1, window.length) for window in chosen))
        return BasisBlock.solve({window: self._basis(window.length) for window in chosen})

    def _basis(self, length: int) -> tuple[list[str], np.ndarray]:
        degree = min(self.degree, length - 1)
        names = [f"polynomial coefficient {power} (degree {degree})" for power in range(degree + 1)]
        return names, np.vander(np.linspace(0, -1, length), degree + 1, increasing=True)


@dataclass(frozen=True, kw_only=True)
class Spline(WindowFamily, tag="features.spline"):
    """The coefficients of a least-squares B-spline in time, fitted to each window.

    Coefficient 1 is the fitted newest value. A short window gets fewer pieces or a lower degree.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        pieces: The number of polynomial pieces, of equal length.
        degree: The degree of each piece, from 1 to 5.
    """

    pieces: int = 4
    degree: int = 3

    def check(self) -> None:
        super().check()
        self._require_integer("pieces")
        self._require_integer("degree", most=MAX_SPLINE_DEGREE)

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> BasisBlock:
        chosen = self._choose(windows, shortest=2)
        self._limit_columns(sum(sum(self._shape(window.length)) for window in chosen))
        return BasisBlock.solve({window: self._basis(window.length) for window in chosen})

    def _shape(self, length: int) -> tuple[int, int]:
        """The pieces and degree that a window supports. Their sum counts the coefficients."""
        degree = min(self.degree, length - 1)
        # With under two values a piece, the fit near the ends is ill-conditioned.
        return max(1, min(self.pieces, (length - degree) // 2)), degree

    def _basis(self, length: int) -> tuple[list[str], np.ndarray]:
        from scipy.interpolate import BSpline

        pieces, degree = self._shape(length)
        knots = np.pad(np.linspace(0, 1, pieces + 1), degree, mode="edge")
        count = pieces + degree
        names = [f"spline coefficient {n + 1}/{count} (degree {degree})" for n in range(count)]
        return names, BSpline.design_matrix(np.linspace(0, 1, length), knots, degree).toarray()


@dataclass(frozen=True, eq=False)
class FFTBlock(WindowBlock, tag="block.fft"):
    """For each column, its frequency in cycles per window and its index in `PARTS`."""

    cycles: np.ndarray
    parts: np.ndarray

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        cycles = self.cycles[keep]
        # Scale so that a unit sinusoid has amplitude 1. The Nyquist term is not doubled.
        scale = np.where(2 * cycles == window.length, 1, 2) / window.length
        wave = _spectrum(values)[:, cycles] * scale
        return np.choose(self.parts[keep], (np.abs(wave), wave.real, -wave.imag))


@dataclass(frozen=True, kw_only=True)
class FFT(WindowFamily, tag="features.fft"):
    """The amplitude, cosine and sine coefficients of each window at its dominant frequencies.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        frequencies: How many frequencies to keep: those with the most power in training.
    """

    frequencies: int = 4

    def check(self) -> None:
        super().check()
        self._require_integer("frequencies")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> FFTBlock:
        chosen = self._choose(windows, shortest=2)
        self._limit_columns(
            len(PARTS) * sum(min(self.frequencies, window.length // 2) for window in chosen)
        )
        rows = sample(len(target), SPECTRUM_ROWS, seed)
        columns: list[Column] = []
        numbers = []
        for window in chosen:
            for cycles in self._strongest(read(values, window, rows)):
                period = window.length / cycles
                # At a period of two values the sine is always zero.
                for part, name in enumerate(PARTS[:2] if period == 2 else PARTS):
                    columns.append(window_column(f"{name} at period {period:.6g}", window))
                    numbers.append((cycles, part))
        return FFTBlock(
            tuple(columns), chosen, *np.array(numbers, dtype=np.int64).reshape(-1, 2).T.copy()
        )

    def _strongest(self, values: np.ndarray) -> np.ndarray:
        power = np.square(np.abs(_spectrum(values)[:, 1:])).sum(axis=0)
        strongest = np.argsort(-power, kind="stable")[: self.frequencies]
        return 1 + np.sort(strongest[power[strongest] > NEGLIGIBLE_POWER * power.max()])


def _spectrum(values: np.ndarray) -> np.ndarray:
    # Only frequency 0 depends on the offset, and removing it keeps the others precise.
    return np.fft.rfft(values - values[:, :1], axis=1)


@dataclass(frozen=True, eq=False)
class SSABlock(WindowBlock, tag="block.ssa"):
    """For each column, the order of its recurrence and which coefficient it is, from 0."""

    shift: int
    orders: np.ndarray
    coefficients: np.ndarray

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        order = int(self.orders[keep[0]])
        centred = values - values[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        size = np.abs(centred).max(axis=1, keepdims=True)
        centred /= np.where(size > 0, size, 1)
        hankel = sliding_window_view(centred, order + 1, axis=1)[:, :: self.shift]
        gram = hankel.transpose(0, 2, 1) @ hankel
        solution = np.linalg.solve(gram[:, 1:, 1:] + RIDGE * np.eye(order), gram[:, 1:, :1])
        return solution[:, self.coefficients[keep], 0]


@dataclass(frozen=True, kw_only=True)
class SSA(WindowFamily, tag="features.ssa"):
    """The coefficients of an autoregression fitted to each centred window.

    This is the linear recurrence of singular spectrum analysis, found by least squares.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        order: The number of coefficients, at most 64. A short window gets fewer.
        shift: How many values apart the rows of the window's Hankel matrix lie.
    """

    order: int = 3
    shift: int = 1

    def check(self) -> None:
        super().check()
        self._require_integer("order", most=MAX_ORDER)
        self._require_integer("shift")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> SSABlock:
        chosen = self._choose(windows)
        shifted = f", shift {self.shift}" if self.shift > 1 else ""
        columns: list[Column] = []
        numbers = []
        for window in chosen:
            # A short window gets a lower order, to leave more equations than unknowns.
            order = min(self.order, (window.length - 1) // (self.shift + 1))
            for coefficient in range(order):
                quantity = f"SSA coefficient {coefficient + 1} (order {order}{shifted})"
                columns.append(window_column(quantity, window))
                numbers.append((order, coefficient))
            self._limit_columns(len(columns))
        orders, coefficients = np.array(numbers, dtype=np.int64).reshape(-1, 2).T.copy()
        return SSABlock(tuple(columns), chosen, self.shift, orders, coefficients)
