"""What can be known at a set of origins. Every candidate input is read through here."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lagwise.data.panel import Origins, Panel
from lagwise.data.panel_channel import PanelChannel, transformed


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads lags, and never a value recorded after the origin unless its column is known.

    A recursive forecast moves on by `shift` steps, with its own forecasts so far in `rolled`, as
    (origins, shift) in the user's units. `transforms` has "sqrt" or "log" for the columns that are
    read so. `seasons` lets a series that is too short for a lag repeat its first season instead.
    With `strict`, a part of that season which lies after the origin is unknown, and not the last
    value.
    """

    panel: Panel
    origins: Origins
    transforms: Mapping[str, str] = field(default_factory=dict)
    seasons: Mapping[str, int] = field(default_factory=dict)
    shift: int = 0
    rolled: Mapping[str, np.ndarray] = field(default_factory=dict)
    strict: bool = False

    def values(self, source: str, lags: np.ndarray) -> np.ndarray:
        """(origins, lags). A known column may be asked for lag 0, its next value, and beyond."""
        index = self._index(source, lags)
        if source in self.seasons and (early := index.min(axis=1, initial=0) < 0).any():
            repeated = index[early] % self.seasons[source]
            if self.strict:
                repeated[repeated > self.panel.newest(source, self.origins)[early, None]] = -1
            index[early] = np.where(index[early] < 0, repeated, index[early])
        values = self.channel(source).values(self.origins.owner, self._available(source, index))
        if source in self.rolled:
            forecast = lags <= self.shift
            values[:, forecast] = self._rolled(source)[:, self.shift - lags[forecast]]
        return values

    def means(self, source: str, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Means over lags `first` to `last`, of as many of them as the series has."""
        sums = self.channel(source).sums()
        newest = self._available(source, self._index(source, first))
        total, count = sums.between(self.origins.owner, self._index(source, last), newest)
        base = sums.base[self.origins.owner, None]
        if source in self.rolled:
            running = np.pad((self._rolled(source) - base).cumsum(axis=1), ((0, 0), (1, 0)))
            high, low = (self.shift - first + 1).clip(0), (self.shift - last).clip(0)
            total, count = total + running[:, high] - running[:, low], count + high - low
        return base + total / np.where(count > 0, count, np.nan)

    def typical_change(self, source: str, window: int, span: int = 1) -> np.ndarray:
        """The mean absolute change over `span` steps within the window, as (origins, 1).

        It is NaN if the series is too short to show one, and 0 if it is only rounding error.
        """
        changes, owner = self.channel(source).changes(span), self.origins.owner
        now = self.panel.newest(source, self.origins)[:, None]
        change = changes.mean(owner, now - window + span + 1, now)
        return np.where(change <= 1e-12 * changes.base[owner, None], 0.0, change)

    def at_steps(self, source: str, steps: np.ndarray) -> np.ndarray:
        """A known column's values in the periods that hold some steps, whatever its rate."""
        later = (self.origins.later(self.shift + step) for step in steps)
        index = np.column_stack([self.panel.containing(source, own) for own in later])
        return self.channel(source).values(self.origins.owner, index)

    def channel(self, source: str) -> PanelChannel:
        return self.panel.channel(source, self.transforms.get(source, "none"))

    def _index(self, source: str, lags: np.ndarray) -> np.ndarray:
        """(origins, lags), laid out lag by lag: NumPy is slow along a short axis."""
        return (self.panel.newest(source, self.origins.later(self.shift)) - (lags[:, None] - 1)).T

    def _available(self, source: str, index: np.ndarray) -> np.ndarray:
        if self.panel.specs[source].role == "known":
            return index
        return np.minimum(index, self.panel.newest(source, self.origins)[:, None])

    def _rolled(self, source: str) -> np.ndarray:
        return transformed(self.rolled[source], self.transforms.get(source, "none"))
