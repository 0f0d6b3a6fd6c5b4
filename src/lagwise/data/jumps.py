"""Finds where a series changes by far more than it ever has, after allowing for its season."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagwise.core.records import Record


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


class Jumps:
    """Walks through `values` that begin with an observed one, from jump to jump."""

    def __init__(self, values: np.ndarray, seasons: tuple[int, ...], rules: JumpRules) -> None:
        self._rules = rules
        self._values, self._seasons = values.copy(), seasons or (1,)
        # Two seasons, since the last may itself have been disturbed.
        lags = [n * season for season in seasons for n in (1, 2) if n * season < len(values)]
        earlier = (np.append(np.full(lag, np.nan), values[:-lag]) for lag in lags)
        steps = [_changes(values), *(_changes(values - lagged) for lagged in earlier)]
        self.changes, self.surprises = {}, {}
        for span in rules.spans:
            plain, *seasonal = (_between_means(step, span) for step in steps)
            least = self.changes[span] = np.nan_to_num(plain)
            for change in seasonal:
                least = np.where(np.abs(change) < np.abs(least), change, least)
            self.surprises[span] = least
        first = int(np.argmax(values <= 0))
        self._first_zero = first if values[first] == 0 else None
        if self._first_zero:
            # No earlier season has had a zero, so none explains it.
            self.surprises[1][first] = self.changes[1][first]
        self._sizes = {span: np.abs(surprise) for span, surprise in self.surprises.items()}
        self._starts = dict.fromkeys(rules.spans, 1)

        observed = ~np.isnan(values)
        opening = np.flatnonzero(observed)[: rules.opening_values]
        self._opening_size = np.sort(np.abs(values[opening]))[len(opening) // 2]
        # The four largest of the opening could be the ways to and from two wild values.
        self._usual = 2 * np.sort(self._sizes[1][opening])[-5]
        # Where most values repeat, as in intermittent demand, a far larger change is ordinary.
        seen, moves = observed.cumsum() - 1, (self.changes[1] != 0).cumsum()
        self._allowance = (
            seen.clip(seen[opening[-1]]) / moves.clip(max(moves[opening[-1]], 1))
        ) ** 2

    def next(self) -> Jump | None:
        """The first jump that has not been passed yet."""
        ratios, rules = self._ratios(), self._rules
        firsts = {}
        for span, start in self._starts.items():
            least = rules.jump_ratio if span == 1 else rules.gradual_ratio
            if (jumped := ratios[span][start:] > least).any():
                firsts[span] = start + int(jumped.argmax())
        if not firsts:
            return None
        span = min(firsts, key=firsts.__getitem__)
        at = firsts[span]
        self._starts = {
            width: max(begin, at + width * (width >= span)) for width, begin in self._starts.items()
        }
        return Jump(at, span, self.surprises[span][at], ratios[span][at])

    def skip(self, stop: int) -> None:
        """Go on after the change to the value at `stop`."""
        self._starts = {span: max(start, stop + span) for span, start in self._starts.items()}

    def set_aside(self, start: int, stop: int) -> None:
        """Later jumps need not outdo these values, or the changes to and from them."""
        self._values[start:stop] = np.nan
        for span, sizes in self._sizes.items():
            sizes[start : stop + 2 * span - 1] = 0
        self.skip(stop)

    def _ratios(self) -> dict[int, np.ndarray]:
        values, rows, rules = self._values, np.arange(len(self._values)), self._rules
        size = _largest_before(np.abs(values), 1).clip(self._opening_size)
        # The changes of a growing series grow too, though seldom as fast as its values.
        growth = np.sqrt(size / self._opening_size) if self._opening_size else 1.0
        step = self._sizes[1] / growth
        # The first season's swings look like surprises, and must not raise the bar for good.
        step = np.where(rows <= self._seasons[0], step.clip(max=self._usual), step)
        bars = {1: _largest_before(step, 1).clip(self._usual)}
        for span in rules.spans[1:]:
            # Pure noise moves the means of a span by that of a step over the root of the span.
            sizes = np.maximum(self._sizes[span] / growth, step / span**0.5)
            first = self._seasons[-1] + 2 * span
            # The largest of only a few spans is soon outdone by chance.
            spans = (rows - first).clip(1) / span
            few = 1 + (rules.few_spans / spans) ** 2
            bars[span] = _largest_before(sizes * (rows >= first), span) * few
            bars[span][: first + rules.opening_values // 2 + span] = 0
        ratios = {
            span: self._sizes[span] / np.where(bar > 0, bar * growth * self._allowance, np.inf)
            for span, bar in bars.items()
        }
        if (zero := self._first_zero) is not None:
            run = np.logical_and.accumulate(values[zero:][: rules.min_lasting_values] == 0)
            ratios[1][zero] *= rules.first_zero_weight * run.sum()
        # A flat series has no changes to go by, but a value can still dwarf all before it.
        ratios[1][(self._sizes[1] > rules.value_ratio * size) & (size > 0)] = np.inf
        return ratios


def never_falls(parts: Iterable[np.ndarray], min_rises: int = JumpRules.min_rises) -> bool:
    """Whether no series does, and they rise too often for that to be chance."""
    rises = 0
    for values in parts:
        changes = np.diff(values[~np.isnan(values)])
        if (changes < 0).any():
            return False
        rises += int(np.count_nonzero(changes))
    return rises >= min_rises


def _changes(values: np.ndarray) -> np.ndarray:
    """From the last observed value to each, and NaN where there is no such pair."""
    at, changes = np.flatnonzero(~np.isnan(values)), np.full(len(values), np.nan)
    # Over a gap, a series may wander as far as a random walk would.
    changes[at[1:]] = np.diff(values[at]) / np.sqrt(np.diff(at))
    return changes


def _between_means(changes: np.ndarray, span: int) -> np.ndarray:
    """From the changes over one step to those between the means of neighbouring spans."""
    if span == 1:
        return changes
    missing = np.isnan(changes)
    weights = 1 - np.abs(np.arange(1 - span, span)) / span
    result = np.convolve(np.where(missing, 0, changes), weights)[: len(changes)]
    result[: missing.argmin() + 2 * span - 2] = np.nan
    result[missing] = np.nan
    return result


def _largest_before(sizes: np.ndarray, steps: int) -> np.ndarray:
    """At each position, the largest of those at least so many steps before it."""
    return np.fmax.accumulate(np.append(np.zeros(steps), sizes))[: len(sizes)]
