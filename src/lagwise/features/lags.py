"""Inputs from the window: lags, their means, the traits of its series, and known values ahead."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.data.gaps import quotient
from lagwise.features.base import Column, mean_column
from lagwise.features.reader import LocalScales, Reader, Section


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
        if first < 1:
            return Column(f"{source} at step {step or 1 - first}", source, 0)
        if stride > 1 and last > first:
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
            Column(term.source, term.source, 0) if term.source in static else term.column()
            for term in terms
        )
        return cls(tuple(columns), numbers)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        result = np.empty((len(reader.origins), len(keep)), order="F")
        alike = defaultdict(list)
        for place, number in enumerate(keep.tolist()):
            alike[self._kinds[number]].append(place)
        for (source, *_), places in alike.items():
            values = _read_alike(reader, source, self.terms[keep[places]])
            result[:, places] = scales[source].relative(values) if source in scales else values
        return result

    @cached_property
    def _kinds(self) -> list[tuple[str, int, int, int]]:
        """Equal for columns that one look-up can read together. The source comes first."""
        pairs = zip(self.columns, self.terms.tolist(), strict=True)
        return [
            (column.source, step, stride, last - first if stride > 1 else last > first)
            for column, (first, last, stride, step) in pairs
        ]


def _read_alike(reader: Reader, source: str, terms: np.ndarray) -> np.ndarray:
    first, last, stride, step = terms[0]
    if step:
        return reader.at_steps(source, np.array([step]))
    if first == last:
        return reader.values(source, terms[:, 0])
    if stride == 1:
        return reader.means(source, terms[:, 0], terms[:, 1])
    lags = terms[:, :1] + np.arange(0, last - first + 1, stride)
    values = reader.values(source, lags.T.ravel()).T.reshape(*lags.T.shape, -1)
    seen = ~np.isnan(values)
    return quotient(values.sum(axis=0, where=seen), seen.sum(axis=0)).T


# Added to each ratio before its logarithm is taken, as an exact cycle has a ratio of 0.
LEAST_RATIO = 0.02


@dataclass(frozen=True, eq=False)
class Traits(Section, tag="section.traits"):
    """Of the newest `window` values: their share of zeros, and their size and changes over `spans`.

    The size and the changes are measured in changes over one step, and so have no unit. The last
    trait may be the series' age. That stops at the window, so it needs none of the older rows.
    """

    target: str
    window: int
    spans: tuple[int, ...]

    @classmethod
    def of(cls, target: str, window: int, seasons: tuple[int, ...], age: bool) -> "Traits":
        spans = tuple(span for span in seasons or (window // 4,) if 1 < span < window)
        names = [f"share of zeros in {target}", f"steadiness of {target}"]
        names += [f"typical change of {target} over {span} steps" for span in spans]
        if age:
            names.append(f"age of {target}")
        return cls(tuple(Column(name, target, 1) for name in names), target, window, spans)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        plain = Reader(reader.panel, reader.origins)
        channel = plain.channel(self.target)
        now = reader.panel.newest(self.target, reader.origins)[:, None]
        zeros, mean = (
            sums.mean(reader.origins.owner, now - self.window + 1, now)
            for sums in (channel.zeros(), channel.sums())
        )
        step, *changes = (
            plain.typical_change(self.target, self.window, span) for span in (1, *self.spans)
        )
        step[step == 0] = np.nan
        ratios = [np.log(LEAST_RATIO + np.abs(size) / step) for size in (mean, *changes)]
        return np.hstack([zeros, *ratios, np.log1p(now.clip(0, self.window))])[:, keep]
