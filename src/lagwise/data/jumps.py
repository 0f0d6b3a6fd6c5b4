"""Finds where a series changes by far more than it ever has, after allowing for its season."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from lagwise.core.progress import counting
from lagwise.core.records import Record
from lagwise.data.gaps import lagged, quotient
from lagwise.data.rows import blocks

# Lengths are padded to a multiple of this.
_SIMILAR_LENGTHS = 32


@dataclass(frozen=True)
class JumpRules(Record):
    """What counts as a jump."""

    # Changes are measured between the means of so many values, so that a gradual one shows too.
    spans: tuple[int, ...] = (1, 3, 9)
    # A change is a jump if it is this many times the largest before it,
    jump_ratio: float = 3.0
    # or between means, this many times;
    gradual_ratio: float = 2.0
    # or this many times the largest value.
    value_ratio: float = 100.0
    # A change between means must be twice as large again if only so many spans came before it.
    few_spans: float = 6.0
    # The drop to a series' first zero counts so many times for each zero of a short run.
    first_zero_weight: float = 2.0
    # The usual change is first taken from so many values.
    opening_values: int = 24
    # A new level has at least so many.
    min_lasting_values: int = 3
    # A series that has risen so often, and has never fallen, is taken never to fall.
    min_rises: int = 24

    def exceeded(self, ratios: np.ndarray) -> np.ndarray:
        """Which of these ratios, whose first axis is the spans, are jumps."""
        jumped = ratios > self.gradual_ratio
        jumped[0] = ratios[0] > self.jump_ratio
        return jumped


class Jump(NamedTuple):
    """The mean of the `span` values up to `position` is far from that of as many before them.

    Attributes:
        size: That change, after allowing for the season.
        ratio: Its size over the largest before it. It is infinite if it dwarfs all earlier values.
    """

    position: int
    span: int
    size: float
    ratio: float


class _Measures(NamedTuple):
    """What jumps are told by. The last axis of each is the rows, and the one before the series."""

    values: np.ndarray
    changes: np.ndarray  # plain, and then less that of each earlier season; for each span
    sizes: np.ndarray  # for each span, the least of those
    opening_size: np.ndarray
    usual: np.ndarray
    allowance: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, seasons: tuple[int, ...], rules: JumpRules) -> "_Measures":
        """Each series begins with an observed value, and ends with NaN."""
        # Two seasons, since the last may itself have been disturbed.
        lags = [n * season for season in seasons for n in (1, 2)]
        changes = _changes(
            np.array([values, *(values - lagged(values, lag) for lag in lags)]), rules.spans
        )
        plain = np.nan_to_num(changes[0], copy=False)
        sizes = reduce(np.fmin, map(np.abs, changes))
        weights = np.ones_like(values)
        for row, at in enumerate((values <= 0).argmax(axis=1)):
            if zeros := (values[row, at:][: rules.min_lasting_values] == 0).cumprod().sum():
                # No earlier season has had a zero, so none explains it.
                sizes[0, row, at] = abs(plain[0, row, at])
                weights[row, at] = rules.first_zero_weight * zeros

        series, observed = np.arange(len(values))[:, None], ~np.isnan(values)
        opening = series, (~observed).argsort(kind="stable")[:, : rules.opening_values]
        count = observed[opening].sum(axis=1, keepdims=True)
        opening_size = np.sort(np.abs(values[opening]))[series, count // 2]
        # The four largest of the opening could be the ways to and from two wild values.
        usual = 2 * np.sort(sizes[0][opening])[series, -5]
        # Where most values repeat, as in intermittent demand, a far larger change is ordinary.
        moved = plain[0] != 0
        moves = np.maximum(moved.cumsum(axis=1), moved[opening].sum(axis=1, keepdims=True))
        allowance = ((np.maximum(observed.cumsum(axis=1), count) - 1) / moves.clip(1)) ** 2
        return cls(values, changes, sizes, opening_size, usual, allowance, weights)

    def ratios(self, seasons: tuple[int, ...], rules: JumpRules) -> np.ndarray:
        """For each span, each change's size over the largest before it."""
        values, _, sizes, opening_size, usual, allowance, weights = self
        rows, seasons = np.arange(values.shape[-1]), seasons or (1,)
        size = np.maximum(_largest_before(np.abs(values), 1), opening_size)
        # The changes of a growing series grow too, though seldom as fast as its values.
        growth = np.sqrt(np.fmax(quotient(size, opening_size), 1))
        step, *wider = sizes / growth
        # The first season's swings look like surprises, and must not raise the bar for good.
        np.minimum(step, usual, out=step, where=rows <= seasons[0])
        bars = [np.maximum(_largest_before(step, 1), usual)]
        for span, between_means in zip(rules.spans[1:], wider, strict=True):
            first = seasons[-1] + 2 * span
            # Pure noise moves the means of a span by that of a step over the root of the span.
            moves = np.maximum(between_means, step / span**0.5) * (rows >= first)
            # The largest of only a few spans is soon outdone by chance.
            few = 1 + (rules.few_spans / ((rows - first).clip(1) / span)) ** 2
            few[: first + rules.opening_values // 2 + span] = 0
            bars.append(_largest_before(moves, span) * few)
        ratios = quotient(sizes, np.array(bars) * growth * allowance)
        ratios[0] *= weights
        # A flat series has no changes to go by, but a value can still dwarf all before it.
        ratios[0, (sizes[0] > rules.value_ratio * size) & (size > 0)] = np.inf
        return ratios


class Jumps:
    """Walks through one series, from jump to jump."""

    def __init__(
        self, measures: _Measures, ratios: np.ndarray, seasons: tuple[int, ...], rules: JumpRules
    ) -> None:
        self._measures, self._ratios, self._seasons, self._rules = measures, ratios, seasons, rules
        changes, spans = measures.changes, rules.spans
        least = np.select(abs(changes) == measures.sizes, changes)
        self.changes = dict(zip(spans, changes[0], strict=True))
        self.surprises = dict(zip(spans, least, strict=True))
        self._spans, self._starts = np.array(spans), np.ones(len(spans))

    def __iter__(self) -> Iterator[Jump]:
        """Each that has not been passed by then, over the shortest span that shows it."""
        rows = np.arange(self._ratios.shape[1])[:, None]
        while (ahead := self._rules.exceeded(self._ratios).T & (rows >= self._starts)).any():
            at, n = np.argwhere(ahead)[0].tolist()
            span = self._rules.spans[n]
            self._starts = self._starts.clip(np.where(self._spans < span, at, at + self._spans))
            yield Jump(at, span, self.surprises[span][at], self._ratios[n, at])

    def skip(self, stop: int) -> None:
        """Go on after the change to the value at `stop`."""
        self._starts = self._starts.clip(stop + self._spans)

    def set_aside(self, start: int, stop: int) -> None:
        """Later jumps need not outdo these values, or the changes to and from them."""
        self._measures.values[start:stop] = np.nan
        for span, sizes in zip(self._spans, self._measures.sizes, strict=True):
            sizes[start : stop + 2 * span - 1] = 0
        self._ratios = self._measures.ratios(self._seasons, self._rules)
        self.skip(stop)


def find_jumps(
    parts: Sequence[np.ndarray], seasons: tuple[int, ...], rules: JumpRules
) -> Iterator[tuple[int, Jumps]]:
    """The series that have any, by number. Each must begin with an observed value.

    Most have none, so those of about one length are measured together.
    """
    lengths = np.array([len(part) + 1 for part in parts])
    for numbers, width in counting(blocks(lengths - lengths % -_SIMILAR_LENGTHS), "parts"):
        values = np.full((len(numbers), width), np.nan)
        for padded, number in zip(values, numbers, strict=True):
            padded[: len(parts[number])] = parts[number]
        measures = _Measures.of(values, seasons, rules)
        ratios = measures.ratios(seasons, rules)
        for row in np.flatnonzero(rules.exceeded(ratios).any(axis=(0, 2))):
            alone = _Measures._make(array[..., row, :] for array in measures)
            yield numbers[row], Jumps(alone, ratios[:, row], seasons, rules)


def never_falls(parts: Iterable[np.ndarray], min_rises: int = JumpRules.min_rises) -> bool:
    """Whether no series does, and they rise too often for that to be chance."""
    rises = 0
    for values in parts:
        changes = np.diff(values[~np.isnan(values)])
        if (changes < 0).any():
            return False
        rises += int(np.count_nonzero(changes))
    return rises >= min_rises


def _changes(values: np.ndarray, spans: tuple[int, ...]) -> np.ndarray:
    """Along the last axis, between the means of neighbouring spans. Those are a new second axis."""
    observed, flat = ~np.isnan(values), values.ravel()
    steps = np.diff(flat, prepend=np.nan)
    edges = np.flatnonzero(np.diff(observed.ravel()))
    last, resumed = edges[:-1:2], edges[1::2] + 1
    # Over a gap, a series may wander as far as a random walk would.
    steps[resumed] = (flat[resumed] - flat[last]) / np.sqrt(resumed - last)
    # The series lie end to end, so the step to each one's first value is none of its own.
    np.put_along_axis(observed, observed.argmax(axis=-1, keepdims=True), False, axis=-1)
    steps[~observed.ravel()] = 0
    age = np.arange(values.shape[-1]) - observed.argmax(axis=-1, keepdims=True)
    changes = np.full((len(spans), *values.shape), np.nan)
    for span, of_span in zip(spans, changes, strict=True):
        weights = 1 - np.abs(np.arange(1 - span, span)) / span
        sums = np.convolve(steps, weights)[: len(steps)].reshape(values.shape)
        np.copyto(of_span, sums, where=observed & (age >= 2 * span - 2))
    return changes.swapaxes(0, 1)


def _largest_before(sizes: np.ndarray, steps: int) -> np.ndarray:
    """At each position, the largest of those at least so many steps before it."""
    return np.fmax.accumulate(lagged(sizes, steps, 0), axis=-1)
