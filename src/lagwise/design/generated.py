"""Joins feature families and PCA to the design matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.design.pca import Projection
from lagwise.design.reader import Reader
from lagwise.design.section import LocalScales, Section, read_sections
from lagwise.features.base import Block, Column, Family, Window, Windows
from lagwise.regression.scaling import Scaling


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
        fill = {name: float(Scaling.learn(own[:, :1]).mean[0]) for name, own in values.items()}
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
        names = (f"principal component {number + 1}" for number in range(projection.size))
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
        own = reader.values(window.source, np.arange(window.first_lag, window.last_lag + 1))
        local_scale = scales.get(window.source)
        values[window.source] = own if local_scale is None else local_scale.relative(own)
    return values


def _filled(values: Windows, fill: Mapping[str, float]) -> Windows:
    return {name: np.where(np.isnan(own), fill[name], own) for name, own in values.items()}
