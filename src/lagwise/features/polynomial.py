"""Coefficients of a polynomial in time, fitted to each window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Window, Windows
from lagwise.features.basis import BasisBlock
from lagwise.features.windowed import WindowFamily

# Above this degree, the powers of time are too collinear to give stable coefficients.
MAX_DEGREE = 8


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
        self._require_integer("degree", most=MAX_DEGREE)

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
