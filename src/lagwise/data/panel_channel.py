"""One channel of many series laid end to end, so that any windows are one vectorised look-up."""

import threading
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lagwise.data.gaps import filled

VALUES_AT_ONCE = 30_000
# Threads that need the same large array wait for one of them to make it.
_MAKING = threading.RLock()


@dataclass(frozen=True, eq=False)
class RunningSums:
    """Gives sums over any windows of values that have no gap after each series' `first`.

    They are taken about `base`, which is that first value, so an offset costs no precision.
    """

    totals: np.ndarray
    start: np.ndarray
    size: np.ndarray
    first: np.ndarray
    base: np.ndarray

    def between(
        self, owner: np.ndarray, oldest: np.ndarray, newest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum about `base` of the values from `oldest` to `newest`, and their count."""
        start, before = self.start[owner, None], self.first[owner, None] - 1
        last = self.size[owner, None] - 1
        high = np.minimum(np.maximum(newest, before), last)
        low = np.minimum(np.maximum(oldest - 1, before), high)
        return self.totals[start + high] - self.totals[start + low], high - low

    def mean(self, owner: np.ndarray, oldest: np.ndarray, newest: np.ndarray) -> np.ndarray:
        """The mean of the values from `oldest` to `newest`, and NaN if there are none."""
        total, count = self.between(owner, oldest, newest)
        return self.base[owner, None] + total / np.where(count > 0, count, np.nan)


class _Storage:
    """The large arrays, each made when it is first read. Its square roots share them."""

    def __init__(self, parts: Sequence[np.ndarray], seasons: tuple[int, ...]) -> None:
        self.parts, self.seasons = parts, seasons
        self.size = np.array([len(part) for part in parts])
        # A NaN before each series is its index -1.
        self.start = np.cumsum(self.size + 1) - self.size
        self.sums: dict[tuple[bool, str], RunningSums] = {}

    @property
    def filled_and_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        with _MAKING:
            return self._filled_and_gaps

    @cached_property
    def _filled_and_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([piece for part in self.parts for piece in ([np.nan], part)])
        gaps = np.isnan(values)
        for number in np.flatnonzero(np.add.reduceat(gaps, self.start - 1, dtype=int) > 1):
            rows = slice(self.start[number], self.start[number] + self.size[number])
            values[rows] = filled(values[rows], self.seasons)
        return values, gaps

    def running_sums(
        self, function: Callable[[np.ndarray], np.ndarray], dtype: type
    ) -> RunningSums:
        """Running sums of a function of the filled values, which it is given as (series, rows)."""
        whole = self.filled_and_gaps[0]
        totals: np.ndarray = np.zeros(len(whole), dtype)
        first, base = self.size.copy(), np.zeros(len(self.size))
        # Each series has a running sum of its own, or a huge one would swamp a tiny neighbour.
        for numbers in self._of_one_size():
            places = self.start[numbers, None] + np.arange(self.size[numbers[0]])
            values = function(whole[places])
            first[numbers] = absent = np.isnan(values).sum(axis=1)
            firsts = values[np.arange(len(values)), absent.clip(max=values.shape[1] - 1)]
            base[numbers] = np.where(absent < values.shape[1], firsts, 0)
            values = values - base[numbers, None]
            values[np.arange(values.shape[1]) < absent[:, None]] = 0
            totals[places] = values.cumsum(axis=1)
        return RunningSums(totals, self.start, self.size, first, base)

    def _of_one_size(self) -> Iterator[np.ndarray]:
        """The numbers of the series that have any values, a few of equal length at a time."""
        order = np.argsort(self.size, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(self.size[order])) + 1):
            if size := self.size[alike[0]]:
                step = max(VALUES_AT_ONCE // size, 1)
                yield from (alike[start : start + step] for start in range(0, len(alike), step))


class PanelChannel:
    """One channel of every series. Indexes count from each series' start and may lie outside it.

    Gaps are filled from the `seasons`, and with none, by the last value.
    """

    def __init__(self, parts: Sequence[np.ndarray], seasons: tuple[int, ...] = ()) -> None:
        self._storage = _Storage(parts, seasons)
        self._root = False
        self.start, self.size = self._storage.start, self._storage.size

    def roots(self) -> "PanelChannel":
        """A view of the signed square roots."""
        view = copy(self)
        view._root = True
        return view

    def logarithms(self) -> "PanelChannel":
        """The logarithms of the positive values. Any other value is a gap."""
        parts = [transformed(part, "log") for part in self.parts]
        return PanelChannel(parts, self._storage.seasons)

    @property
    def parts(self) -> Sequence[np.ndarray]:
        """Each series' values as recorded."""
        parts = self._storage.parts
        return [signed_root(part) for part in parts] if self._root else parts

    def range(self) -> tuple[float, float]:
        """The least and the greatest value, or NaN if there is none."""
        least = np.fmin.reduce([np.fmin.reduce(part, initial=np.nan) for part in self.parts])
        most = np.fmax.reduce([np.fmax.reduce(part, initial=np.nan) for part in self.parts])
        return float(least), float(most)

    def has_more_values_than(self, count: int) -> bool:
        """Whether it takes more than so many different values."""
        seen: set[float] = set()
        for part in self.parts:
            seen.update(np.unique(part[~np.isnan(part)])[: count + 1].tolist())
            if len(seen) > count:
                return True
        return False

    def values(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        """A gap holds its estimate. Before the first value there is NaN."""
        return self._shown(self._storage.filled_and_gaps[0][self._places(owner, index)])

    def observed(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Values as recorded: NaN in a gap and past the end."""
        (values, gaps), places = self._storage.filled_and_gaps, self._places(owner, index)
        absent = gaps.take(places) | (index >= self.size[owner, None])
        return np.where(absent, np.nan, self._shown(values.take(places)))

    def sums(self) -> RunningSums:
        """Running sums of the filled values."""
        return self._sums("values", np.asarray)

    def changes(self, span: int) -> RunningSums:
        """Running sums of the filled values' absolute changes over `span` steps."""
        return self._sums(f"changes over {span}", partial(_padded_changes, span=span))

    def zeros(self) -> RunningSums:
        """Running counts of the zeros."""
        return self._sums(
            "zeros", lambda values: np.where(np.isnan(values), np.nan, values == 0), np.int32
        )

    def _sums(
        self, name: str, function: Callable[[np.ndarray], np.ndarray], dtype: type = float
    ) -> RunningSums:
        storage, key = self._storage, (self._root, name)
        with _MAKING:
            if key not in storage.sums:
                storage.sums[key] = storage.running_sums(
                    lambda values: function(self._shown(values)), dtype
                )
        return storage.sums[key]

    def _shown(self, values: np.ndarray) -> np.ndarray:
        return signed_root(values) if self._root else values

    def _places(self, owner: np.ndarray, index: np.ndarray) -> np.ndarray:
        series = (owner, None) if len(self.size) > 1 else 0
        places = np.minimum(index, self.size[series] - 1)
        np.maximum(places, -1, out=places)
        places += self.start[series]
        return places


def signed_root(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.sqrt(np.abs(values)), values)


def transformed(values: np.ndarray, transform: str) -> np.ndarray:
    """By "none", "sqrt" or "log". Only a positive value has a logarithm: any other gives NaN."""
    if transform == "log":
        return np.log(np.where(values > 0, values, np.nan))
    return signed_root(values) if transform == "sqrt" else values


def untransformed(values: np.ndarray, transform: str) -> np.ndarray:
    if transform == "log":
        return np.exp(values)
    return values * np.abs(values) if transform == "sqrt" else values


def absolute_changes(values: np.ndarray, span: int) -> np.ndarray:
    """Over `span` steps, along the last axis. Every typical change is a mean of these."""
    changes = values[..., span:] - values[..., :-span]
    return np.abs(changes, out=changes)


def _padded_changes(values: np.ndarray, span: int) -> np.ndarray:
    changes = np.full(values.shape, np.nan)
    changes[:, span:] = absolute_changes(values, span)
    return changes
