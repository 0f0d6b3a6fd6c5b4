"""Joins feature families to the design matrix, or principal components in place of its lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.records import Record
from lagwise.features.base import Block, Column, Family, Window, Windows
from lagwise.features.reader import LocalScales, Reader, Section, read_sections
from lagwise.regression.problem import Scaling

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
    def learn(cls, x: np.ndarray, components: int | float) -> "Projection":
        """Keep a number of components, or the fewest that explain a share of the variance.

        Components with no variance are dropped, though one is always kept.
        """
        from sklearn.decomposition import PCA

        rows, columns = x.shape
        if (x == x[0]).all():
            return cls(x[0].copy(), np.eye(columns, 1))
        # Both solvers are exact; the default turns to a randomised one on some shapes.
        pca = PCA(svd_solver="covariance_eigh" if rows > columns else "full").fit(x)
        shares = pca.explained_variance_ratio_
        if not isinstance(components, Integral):
            components = shares.cumsum().searchsorted(components) + 1
        axes = pca.components_[shares > NEGLIGIBLE_SHARE][:components]
        return cls(pca.mean_, axes.T.copy())

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The component scores of `x`, of shape (rows, components)."""
        return (x - self.mean) @ self.axes


@dataclass(frozen=True, eq=False)
class Generated(Section, tag="section.generated"):
    """A fitted family. `fill` stands in for each source's values before its first."""

    block: Block
    windows: tuple[Window, ...]
    relative: bool
    fill: dict[str, float]

    @classmethod
    def learn(
        cls,
        family: Family,
        windows: Sequence[Window],
        reader: Reader,
        scales: LocalScales,
        target: np.ndarray,
        seed: int,
    ) -> "Generated":
        values = _windows(windows, reader, scales, family.relative)
        fill = {name: float(Scaling.learn(lags[:, :1]).mean[0]) for name, lags in values.items()}
        block = family.fit(windows, _filled(values, fill), target, seed)
        return cls(block.columns, block, tuple(windows), family.relative, fill)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        values = _windows(self.windows, reader, scales, self.relative)
        return self.block.compute(_filled(values, self.fill), keep)


@dataclass(frozen=True, eq=False)
class Components(Section, tag="section.components"):
    """Principal components of the columns `reduced` of other sections."""

    sections: tuple[Section, ...]
    reduced: np.ndarray
    scaling: Scaling
    projection: Projection

    @classmethod
    def learn(
        cls,
        sections: Sequence[Section],
        reduced: np.ndarray,
        reader: Reader,
        scales: LocalScales,
        components: float,
    ) -> "Components":
        values = read_sections(sections, reader, scales, reduced)
        scaling = Scaling.learn(values)
        projection = Projection.learn(np.nan_to_num(scaling.apply(values)), components)
        names = (f"principal component {number + 1}" for number in range(projection.axes.shape[1]))
        columns = tuple(Column(name, "pca", 1) for name in names)
        return cls(columns, tuple(sections), reduced, scaling, projection)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        values = read_sections(self.sections, reader, scales, self.reduced)
        return self.projection.apply(np.nan_to_num(self.scaling.apply(values)))[:, keep]


def _windows(
    windows: Sequence[Window], reader: Reader, scales: LocalScales, relative: bool
) -> Windows:
    if not relative:
        reader, scales = replace(reader, transforms={}), {}
    values = {}
    for window in windows:
        lags = reader.values(window.source, np.array(window.lags))
        local_scale = scales.get(window.source)
        values[window.source] = lags if local_scale is None else local_scale.relative(lags)
    return values


def _filled(values: Windows, fill: Mapping[str, float]) -> Windows:
    return {name: np.where(np.isnan(lags), fill[name], lags) for name, lags in values.items()}
