"""Principal components, as an optional reduction of the candidate inputs."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from lagwise.errors import LagwiseError
from lagwise.records import Record

# A component with less than this share of the variance holds only rounding error.
NEGLIGIBLE_SHARE = 1e-12


def check_components(components: object) -> None:
    """Raise LagwiseError unless `components` is a count or a share of the variance."""
    is_count = isinstance(components, Integral) and int(components) >= 1
    is_share = isinstance(components, Real) and 0 < float(components) <= 1
    if isinstance(components, bool) or not (is_count or is_share):
        raise LagwiseError(
            "pca must be a number of components, such as 10, or a share of the variance, "
            f"such as 0.95; got {components!r}."
        )


@dataclass(frozen=True, eq=False)
class Projection(Record, tag="projection"):
    """A fitted principal component analysis.

    Args:
        mean: The training mean of each column.
        axes: The leading principal axes, of shape (columns, components).
    """

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def learn(cls, x_standardised: np.ndarray, components: int | float) -> "Projection":
        """Keep a number of components, or the fewest that explain a share of the variance.

        Components with no variance are dropped, though one is always kept.
        """
        from sklearn.decomposition import PCA

        check_components(components)
        x = np.asarray(x_standardised, dtype=float)
        rows, columns = x.shape
        if (x == x[0]).all():
            return cls(x[0].copy(), np.eye(columns, 1))
        # Both solvers are exact; the default turns to a randomised one on some shapes.
        pca = PCA(svd_solver="covariance_eigh" if rows > columns else "full").fit(x)
        shares = pca.explained_variance_ratio_
        if isinstance(components, Integral):
            size = int(components)
        else:
            size = int(np.searchsorted(shares.cumsum(), components)) + 1
        size = min(size, int((shares > NEGLIGIBLE_SHARE).sum()))
        return cls(pca.mean_, np.ascontiguousarray(pca.components_[:size].T))

    @property
    def size(self) -> int:
        """The number of components."""
        return self.axes.shape[1]

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The component scores of `x`, of shape (rows, components)."""
        return (x - self.mean) @ self.axes
