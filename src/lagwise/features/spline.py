"""Coefficients of a spline in time, fitted to each window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Window, Windows
from lagwise.features.basis import BasisBlock
from lagwise.features.windowed import WindowFamily

MAX_DEGREE = 5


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
        self._require_integer("degree", most=MAX_DEGREE)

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
