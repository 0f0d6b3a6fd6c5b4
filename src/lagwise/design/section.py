"""A run of the design matrix's columns that are read in one way."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.design.level import LocalScale
from lagwise.design.reader import Reader
from lagwise.features.base import Column
from lagwise.records import Record

LocalScales = Mapping[str, LocalScale]


@dataclass(frozen=True, eq=False)
class Section(Record, ABC):
    columns: tuple[Column, ...]

    @property
    def history(self) -> int:
        """How many rows back it reads, where that is beyond the window."""
        return 0

    @abstractmethod
    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        """The columns numbered `keep`, as (origins, len(keep)), with NaN where nothing is known."""


def read_sections(
    sections: Sequence[Section], reader: Reader, scales: LocalScales, keep: np.ndarray
) -> np.ndarray:
    """Read columns by their ascending numbers in the sections laid side by side."""
    values, start = np.empty((len(reader.origins), len(keep)), order="F"), 0
    for section in sections:
        own = slice(*np.searchsorted(keep, [start, start + len(section.columns)]))
        if len(keep[own]):
            values[:, own] = section.read(reader, scales, keep[own] - start)
        start += len(section.columns)
    return values
