"""Lags, means of lags, and the future values of known columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.design.reader import Reader
from lagwise.design.section import LocalScales, Section
from lagwise.features.base import Column, mean_column


class Term(NamedTuple):
    """The mean of a source's lags `first`, `first + stride`, ... `last`.

    Lags below 1 are a known column's future: lag 0 is at step 1. A known column at another rate
    has no such lags, and is read in the period that holds `step`.
    """

    source: str
    first: int
    last: int
    stride: int = 1
    step: int = 0

    def column(self) -> Column:
        source, first, last, stride, step = self
        if step or last == first < 1:
            return Column(f"{source} at step {step or 1 - first}", source, 0)
        if first < 1:
            start = f"step {1 - last}" if last < 1 else f"lag {last}"
            return Column(f"mean of {source} from {start} to step {1 - first}", source, 0)
        if stride > 1:
            name = f"mean of {source} over lags {first} to {last} in steps of {stride}"
            return Column(name, source, first)
        return mean_column(source, first, last)


@dataclass(frozen=True, eq=False)
class Lags(Section, tag="section.lags"):
    """`terms` holds each column's first, last, stride and step."""

    terms: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], static: Collection[str] = ()) -> "Lags":
        """The `static` sources have one value, so their columns name no lag."""
        numbers = np.array([term[1:] for term in terms], dtype=int).reshape(-1, 4)
        columns = (
            Column(t.source, t.source, 0) if t.source in static else t.column() for t in terms
        )
        return cls(tuple(columns), numbers)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        result = np.empty((len(reader.origins), len(keep)), order="F")
        kinds = self._kinds[keep]
        for kind in np.unique(kinds):
            places = np.flatnonzero(kinds == kind)
            source = self.columns[keep[places[0]]].source
            values = _read_alike(reader, source, self.terms[keep[places]])
            result[:, places] = scales[source].relative(values) if source in scales else values
        return result

    @cached_property
    def _kinds(self) -> np.ndarray:
        """Equal for columns that one look-up can read together."""
        numbers: dict[tuple[object, ...], int] = {}
        kinds = []
        for column, (first, last, stride, step) in zip(
            self.columns, self.terms.tolist(), strict=True
        ):
            count = (last - first) // stride + 1
            key = (column.source, step, stride, count if stride > 1 else count > 1)
            kinds.append(numbers.setdefault(key, len(numbers)))
        return np.array(kinds, dtype=int)


def _read_alike(reader: Reader, source: str, terms: np.ndarray) -> np.ndarray:
    first, last, stride, step = terms[0]
    if step:
        return reader.at_steps(source, np.array([step]))
    if first == last:
        return reader.values(source, terms[:, 0])
    if stride == 1:
        return reader.means(source, terms[:, 0], terms[:, 1])
    lags = terms[:, :1] + np.arange(0, last - first + 1, stride)
    return reader.values(source, lags.T.ravel()).T.reshape(*lags.T.shape, -1).mean(axis=0).T
