"""Joins feature families and PCA to the design matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.data.scaling import Scaling
from lagwise.features.base import Block, Column, Family, Window, Windows
from lagwise.features.pca import Projection
from lagwise.features.reader import Reader
from lagwise.features.section import Frames, Section, read_sections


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
        frames: Frames,
        target: np.ndarray,
        seed: int,
    ) -> "Generated":
        values = _windows(windows, reader, frames, family.relative)
        fill = {name: float(Scaling.learn(own[:, :1]).mean[0]) for name, own in values.items()}
        block = family.fit(windows, _filled(values, fill), target, seed)
        return cls(block.columns, block, tuple(windows), family.relative, fill)

    def read(self, reader: Reader, frames: Frames, keep: np.ndarray) -> np.ndarray:
        values = _windows(self.windows, reader, frames, self.relative)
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
        frames: Frames,
        components: float,
    ) -> "Components":
        values = read_sections(sections, reader, frames, reduced)
        scaling = Scaling.learn(values)
        projection = Projection.learn(np.nan_to_num(scaling.apply(values)), components)
        names = (f"principal component {number + 1}" for number in range(projection.size))
        columns = tuple(Column(name, "pca", 1) for name in names)
        return cls(columns, tuple(sections), reduced, scaling, projection)

    def read(self, reader: Reader, frames: Frames, keep: np.ndarray) -> np.ndarray:
        values = read_sections(self.sections, reader, frames, self.reduced)
        return self.projection.apply(np.nan_to_num(self.scaling.apply(values)))[:, keep]


def _windows(windows: Sequence[Window], reader: Reader, frames: Frames, relative: bool) -> Windows:
    if not relative:
        reader, frames = replace(reader, roots=()), {}
    values = {}
    for window in windows:
        own = reader.values(window.source, np.arange(window.first_lag, window.last_lag + 1))
        frame = frames.get(window.source)
        values[window.source] = own if frame is None else frame.relative(own)
    return values


def _filled(values: Windows, fill: Mapping[str, float]) -> Windows:
    return {name: np.where(np.isnan(own), fill[name], own) for name, own in values.items()}
