"""Standardising columns to mean 0 and variance 1."""

from dataclasses import dataclass

import numpy as np

from lagwise.records import Record

# A spread this small beside the mean is rounding error, not signal.
CONSTANT_SPREAD = 1e-15


@dataclass(frozen=True, eq=False)
class Scaling(Record, tag="scaling"):
    """Each column's mean and standard deviation. A constant column has spread 0 and maps to 0."""

    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray) -> "Scaling":
        """Learn from (rows, columns), ignoring NaN."""
        observed = np.isfinite(values)
        count = np.maximum(observed.sum(axis=0), 1)
        # Sums are taken about a value of the column, so that a large offset costs no precision.
        anchor = np.nan_to_num(values[observed.argmax(axis=0), np.arange(values.shape[1])])
        centred = np.where(observed, values - anchor, 0.0)
        shift = centred.sum(axis=0) / count
        centred -= shift
        centred *= observed
        spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / count)
        mean = anchor + shift
        return cls(mean, np.where(spread > CONSTANT_SPREAD * np.abs(mean), spread, 0.0))

    def apply(self, values: np.ndarray) -> np.ndarray:
        factor = np.divide(1, self.spread, out=np.zeros_like(self.spread), where=self.spread > 0)
        return (values - self.mean) * factor

    def undo(self, values: np.ndarray) -> np.ndarray:
        return values * self.spread + self.mean

    def take(self, columns: np.ndarray) -> "Scaling":
        return Scaling(self.mean[columns], self.spread[columns])
