"""What can be known at a set of origins, and each target's level there.

Every candidate input is read through here, a section of the design matrix at a time. Taking a
target relative to its recent level lets bounded networks follow a trend.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lagwise.core.frequency import WEEK
from lagwise.core.records import Record
from lagwise.data.gaps import median, quotient
from lagwise.data.holidays import WEEKS_A_YEAR, weeks_moved
from lagwise.data.panel import Origins, Panel, PanelChannel, transformed, untransformed
from lagwise.features.base import Column

# So many lags are read as recent values, and never moved. That also keeps moves before the origin.
NEWEST_WEEKS = 13
# A week stands out from the median of these weeks, of which it is the first.
NEARBY = np.array([0, -1, 1, -2, 2, -3, 3])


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
        channel, owner = self.channel(source), self.origins.owner
        values = channel.values(owner, self._available(source, index))
        if (moves := self.holiday_moves(lags)).any() and not self.panel.specs[source].frequency:
            # Only what stood out in the other week is taken, so the time of year stays.
            cells = np.nonzero(moves * np.isfinite(values))
            here, there = (
                channel.values(owner[cells[0]], weeks[cells][:, None] + NEARBY)
                for weeks in (index, index + moves)
            )
            effect = np.nan_to_num(there[:, 0] - median(there, axis=1))
            values[cells] = median(here, axis=1) + effect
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
            total = total + running[:, high] - running[:, low]
            count = count + high - low
        return base + quotient(total, count)

    def typical_change(self, source: str, window: int, span: int = 1) -> np.ndarray:
        """The mean absolute change over `span` steps within the window, as (origins, 1).

        It is NaN if the series is too short to show one, and 0 if it is only rounding error.
        """
        changes = self.channel(source).changes(span)
        owner = self.origins.owner
        now = self.panel.newest(source, self.origins)[:, None]
        change = changes.mean(owner, now - window + span + 1, now)
        return np.where(change <= 1e-12 * changes.base[owner, None], 0.0, change)

    def at_steps(self, source: str, steps: Iterable[int]) -> np.ndarray:
        """A known column's values in the periods that hold some steps, whatever its rate."""
        later = (self.origins.later(self.shift + step) for step in steps)
        index = np.column_stack([self.panel.containing(source, moments) for moments in later])
        return self.channel(source).values(self.origins.owner, index)

    def positions(self, steps: np.ndarray) -> np.ndarray:
        """Of the times so many steps ahead, as (origins, steps)."""
        return self.origins.position[:, None] + self.shift + steps

    def channel(self, source: str) -> PanelChannel:
        return self.panel.channel(source, self.transforms.get(source, "none"))

    def holiday_moves(self, lags: np.ndarray) -> np.ndarray:
        """How many rows from each lag of weekly data lay the holidays of its counterpart.

        The counterpart lies a multiple of 52 weeks later, among the NEWEST_WEEKS or after them.
        """
        if not (self.panel.schema.moving_holidays and self.panel.schema.frequency.span == WEEK):
            return np.array(0)
        positions = self.positions(1 - lags)
        years = ((lags - 1 - self.shift - NEWEST_WEEKS) // WEEKS_A_YEAR + 1).clip(0)
        return weeks_moved(self.panel, self.origins, positions, years) * (positions >= 0)

    def _index(self, source: str, lags: np.ndarray) -> np.ndarray:
        """(origins, lags), laid out lag by lag: NumPy is slow along a short axis."""
        return (self.panel.newest(source, self.origins.later(self.shift)) - (lags[:, None] - 1)).T

    def _available(self, source: str, index: np.ndarray) -> np.ndarray:
        if self.panel.specs[source].role == "known":
            return index
        return np.minimum(index, self.panel.newest(source, self.origins)[:, None])

    def _rolled(self, source: str) -> np.ndarray:
        return transformed(self.rolled[source], self.transforms.get(source, "none"))


# Each way, and how many means it reads.
LEVELS = {"none": 0, "subtract": 1, "divide": 2, "standardise": 2}
TRANSFORMS = {"none": "plain values", "sqrt": "square roots", "log": "logarithms"}


@dataclass(frozen=True, eq=False)
class LocalScale:
    """One target's offset and scale at each origin, as (origins, 1)."""

    offset: np.ndarray
    scale: np.ndarray
    transform: str

    def relative(self, values: np.ndarray) -> np.ndarray:
        """Of values from a Reader. Where the window was flat there is no scale, and so NaN."""
        return quotient(values - self.offset, self.scale)

    def from_units(self, values: np.ndarray) -> np.ndarray:
        return self.relative(transformed(values, self.transform))

    def to_units(self, relative: np.ndarray) -> np.ndarray:
        return untransformed(relative * self.scale + self.offset, self.transform)


@dataclass(frozen=True)
class Level(Record, tag="level"):
    """How one target is made relative to its recent values.

    Except under "none", the mean of its last `span` values is subtracted. "divide" then divides by
    the mean of the last `window` values, and "standardise" by their mean absolute change. Nothing
    here is learned, so a model can forecast series that it has never seen.
    """

    mode: str
    transform: str
    span: int
    window: int

    def local_scale(self, reader: Reader, target: str) -> LocalScale:
        shape = (len(reader.origins), 1)
        offset, scale = np.zeros(shape), np.ones(shape)
        if self.mode != "none":
            means = reader.means(target, np.array([1, 1]), np.array([self.span, self.window]))
            offset = means[:, :1]
            if self.mode == "divide":
                scale = np.abs(means[:, 1:])
        if self.mode == "standardise":
            scale = np.nan_to_num(reader.typical_change(target, self.window))
        return LocalScale(offset, scale, self.transform)

    def __str__(self) -> str:
        recent = f"less the mean of the last {self.span}"
        words = {
            "none": "",
            "subtract": f" {recent}",
            "divide": f" {recent}, over the mean of the last {self.window}",
            "standardise": f" {recent}, over the typical change in the last {self.window}",
        }
        return TRANSFORMS[self.transform] + words[self.mode]


LocalScales = Mapping[str, LocalScale]


@dataclass(frozen=True, eq=False)
class Section(Record, ABC):
    columns: tuple[Column, ...]

    @property
    def history(self) -> int:
        """How many rows back it reads, where that is beyond the window."""
        return 0

    def for_step(self, step: int, seasons: Sequence[int]) -> Collection[int]:
        """The numbers of the columns that a step is offered, given the main target's seasons."""
        return range(len(self.columns))

    def at(self, step: int) -> "Section":
        """Where it serves any step: the section for this one alone."""
        return self

    @abstractmethod
    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        """The columns numbered `keep`, as (origins, len(keep)), with NaN where nothing is known."""


def columns_of(sections: Iterable[Section]) -> list[Column]:
    return [column for section in sections for column in section.columns]


def read_sections(
    sections: Sequence[Section], reader: Reader, scales: LocalScales, keep: np.ndarray
) -> np.ndarray:
    """Read columns by their ascending numbers in the sections laid side by side."""
    values = np.empty((len(reader.origins), len(keep)), order="F")
    start = 0
    for section in sections:
        places = slice(*np.searchsorted(keep, [start, start + len(section.columns)]))
        if len(keep[places]):
            values[:, places] = section.read(reader, scales, keep[places] - start)
        start += len(section.columns)
    return values
