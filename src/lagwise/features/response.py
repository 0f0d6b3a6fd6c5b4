"""How a target answers to the known columns, with one curve and one delay for all its series.

The effect is a weighted sum of a few terms. Means of a column's newest 1, 2, 3, ... values span
every delay and window, as the cumulative sums of Hido and Morimura (2012) do. A value that is cut
off from below bends the line.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from lagwise.core.records import Record
from lagwise.data.gaps import quotient
from lagwise.data.panel import Origins, Panel, transformed
from lagwise.features.base import Column
from lagwise.features.reader import LocalScales, Reader, Section

FITTED_ROWS = 10_000
# The most values that a term averages.
LONGEST_REACH = 36
# Of two counts with such a sum, one may well be 0 by chance.
SMALL_COUNTS = range(20)
# Changes are taken over a season if a series holds so many, and else over a step.
SEASONS_FOR_CHANGES = 8
# A column, how many of its values are averaged, and the two limits of their mean.
ResponseTerm = tuple[str, int, float, float]


def known_on_grid(panel: Panel, targets: Sequence[str]) -> tuple[str, ...]:
    """The known columns of the main table, unless a target at its own rate lacks that grid."""
    if any(panel.specs[name].frequency for name in targets):
        return ()
    return tuple(spec.name for spec in panel.schema.of_table(0) if spec.role == "known")


@dataclass(frozen=True)
class Response(Record, tag="response"):
    """The `logarithms` are read as such. If there are any, the target is one, and effects multiply.

    The `weights` of the `terms` are fitted to changes over `span` steps, which leave out the level.
    """

    target: str
    logarithms: tuple[str, ...]
    span: int
    terms: tuple[ResponseTerm, ...]
    weights: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, panel: Panel, target: str, logarithms: tuple[str, ...], season: int, reach: int
    ) -> Self:
        """With all terms to choose from: means of up to `reach` values, and some bends."""
        terms: list[ResponseTerm] = []
        for name in known_on_grid(panel, [target]):
            low, high = panel.channel(name, "log" if name in logarithms else "none").range()
            bends = np.linspace(low, high, reach // 3)[1:-1].tolist()
            # As any input, it is read up to a whole range beyond its values in training.
            low, high = 2 * low - high, 2 * high - low
            terms += [(name, older + 1, low, high) for older in range(reach)]
            terms += [(name, 1, bend, high) for bend in bends]
        span = season if np.median(panel.lengths) >= SEASONS_FOR_CHANGES * season else 1
        return cls(target, logarithms, span, tuple(terms))

    def groups(self, panel: Panel, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Many groups of so many rows, each `span` steps before the other.

        Gives their series, the terms as (groups, rows, terms), and the target as (groups, rows).
        """
        # A series' first rows answer to values from before its start, which nobody knows.
        first = np.minimum(panel.lengths // 8, LONGEST_REACH)
        origins = Origins.between(first, panel.lengths, most=FITTED_ROWS)
        back = self.span * np.arange(size)
        x = np.dstack([*self._terms_at(Reader(panel, origins), 1 + back)])
        y = panel.observed(self.target, origins, -back)
        return origins.owner, x, y

    def changes(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Of the terms and of the target, going `span` steps back from each of many rows."""
        _, x, pairs = self.groups(panel, 2)
        now, before = pairs.T
        y, total = before - now, abs(before) + abs(now)
        if self.logarithms:
            # Leaving out the zeros of small counts would hide much of an effect. Their difference
            # over their mean is, on average, nearly the log-ratio of their rates.
            ratio = transformed(quotient(before, now), "log")
            y = np.where(np.isin(total, SMALL_COUNTS), 2 * quotient(y, total), ratio)
        seen = np.isfinite(y)
        return x[seen, 1], y[seen]

    def fitted(self, panel: Panel) -> Self:
        x, y = self.changes(panel)
        # With an intercept, or a column that drifts would be credited with the trend.
        weights = np.linalg.lstsq(np.insert(x, 0, 1, axis=1), y)[0]
        return replace(self, weights=tuple(weights[1:].tolist()))

    def effects(self, reader: Reader, lags: np.ndarray) -> np.ndarray:
        """(origins, lags): how far each lies from the effect at lag 1."""
        return reduce(np.add, map(np.multiply, self.weights, self._terms_at(reader, lags)))

    def moved(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return values * np.exp(effects) if self.logarithms else values + effects

    def _terms_at(self, reader: Reader, lags: np.ndarray) -> Iterator[np.ndarray]:
        reader = replace(reader, transforms=dict.fromkeys(self.logarithms, "log"))
        lags = np.append(1, lags)
        if any(term[1] > 1 for term in self.terms):
            # The windows of nearby origins overlap, so each moment's means are worked out once.
            moments, numbers = reader.origins.distinct_after(1 - lags)
        for source, width, low, high in self.terms:
            if width > 1:
                window = np.array([[1], [width]])
                values = replace(reader, origins=moments).means(source, *window)[numbers, 0]
            else:
                # Single values follow a holiday that moves, as the target's do.
                values = reader.values(source, lags)
            values = values.clip(low, high)
            moves = values[:, 1:] - values[:, :1]
            moves[np.isnan(moves)] = 0
            yield moves


@dataclass(frozen=True, eq=False)
class Expected(Section, tag="section.expected"):
    """The mean of the target's last `span` values, under the known columns of each of `steps`."""

    response: Response
    steps: np.ndarray
    span: int

    @classmethod
    def of(cls, response: Response, steps: Sequence[int], span: int) -> "Expected":
        """Its source is that of the strongest term."""
        columns = (
            Column(f"effect of the known columns at step {n}", response.terms[0][0], 0)
            for n in steps
        )
        return cls(tuple(columns), response, np.array(steps), span)

    def for_step(self, step: int, seasons: Sequence[int]) -> np.ndarray:
        return np.flatnonzero(self.steps == step)

    @property
    def history(self) -> int:
        return self.span + LONGEST_REACH

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        response, recent = self.response, np.arange(self.span) + 1
        level = replace(reader, transforms={}).means(response.target, recent[:1], recent[-1:])
        past = response.effects(reader, recent).mean(axis=1, keepdims=True)
        ahead = response.effects(reader, 1 - self.steps[keep])
        return scales[response.target].from_units(response.moved(level, ahead - past))
