"""What a family of generated features receives and returns, and what the families share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, ClassVar, Literal

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.errors import LagwiseError, require_choice
from lagwise.core.records import Component, Record

# For each source, finite float64 values of shape (rows, window length), the newest first.
Windows = Mapping[str, np.ndarray]

MAX_COLUMNS = 5_000
# Values are held within this size, so that their products and sums of squares stay finite.
LARGEST_VALUE = 1e100
# Working on this many rows at a time keeps temporary arrays small.
ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Column(Record, tag="column"):
    """The description of one candidate input.

    Args:
        name: The name shown to the user, such as "load lag 3".
        source: The series that it is computed from.
        lag: The newest lag that it reads. 0 marks a calendar input or a known future value.
        last_lag: The oldest lag of a mean or a sum. None for other columns.
        aggregate: "mean" or "sum" if it is that of lags `lag` to `last_lag`, which lets a linear
            model's weights be restated lag by lag. A plain lag is the mean of one value.
    """

    name: str
    source: str
    lag: int
    last_lag: int | None = None
    aggregate: Literal["mean", "sum"] | None = None

    @property
    def width(self) -> int:
        """How many lags a mean or a sum covers."""
        return 1 if self.last_lag is None else self.last_lag - self.lag + 1


def span_name(source: str, first_lag: int, last_lag: int) -> str:
    """Name a range of lags: "load over lags 1 to 24", or "load lag 3" for one value."""
    if first_lag == last_lag:
        return f"{source} lag {first_lag}"
    return f"{source} over lags {first_lag} to {last_lag}"


def mean_column(source: str, first_lag: int, last_lag: int) -> Column:
    """The `Column` for the mean of series `source` over `first_lag` to `last_lag`, inclusive."""
    return _aggregate_column("mean", source, first_lag, last_lag)


def sum_column(source: str, first_lag: int, last_lag: int) -> Column:
    """Describe the sum of a series over a range of lags.

    Args:
        source: The name of the series.
        first_lag: The newest lag in the sum.
        last_lag: The oldest lag in the sum, inclusive.

    Returns:
        A column named like "sum of load over lags 1 to 7", or the plain lag if the two are equal.
    """
    return _aggregate_column("sum", source, first_lag, last_lag)


def _aggregate_column(
    aggregate: Literal["mean", "sum"], source: str, first_lag: int, last_lag: int
) -> Column:
    # Equal columns get equal names, whichever family makes them, so duplicates can be dropped.
    span = span_name(source, first_lag, last_lag)
    if first_lag == last_lag:
        return Column(span, source, first_lag, last_lag, "mean")
    return Column(f"{aggregate} of {span}", source, first_lag, last_lag, aggregate)


@dataclass(frozen=True)
class Window(Record, tag="window"):
    """The consecutive lags of one series that features are computed from.

    Args:
        source: The name of the series.
        first_lag: The newest lag.
        length: The number of lags.
    """

    source: str
    first_lag: int
    length: int

    @property
    def last_lag(self) -> int:
        """The oldest lag in the window."""
        return self.first_lag + self.length - 1

    @property
    def lags(self) -> range:
        """Its lags, the newest first."""
        return range(self.first_lag, self.last_lag + 1)


@dataclass(frozen=True, eq=False)
class Block(Record, ABC):
    """A fitted feature family, which can compute any subset of its columns.

    Args:
        columns: The description of each column.
    """

    columns: tuple[Column, ...]

    @abstractmethod
    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        """Compute the requested columns only. A row's result must depend on that row alone.

        Args:
            values: For each series, its window as an array of shape (rows, length), newest first.
            keep: The indices in `columns` of the columns to compute.

        Returns:
            A finite array of shape (rows, len(keep)).
        """


class Family(Component, ABC):
    """Base of the feature families. A subclass holds its settings and implements `fit`.

    Attributes:
        relative: Whether the target's window arrives with its recent level removed, when the
            forecaster removes it. A family of functions with a restricted domain, such as
            logarithms, sets this to False to get the original units.
    """

    relative: ClassVar[bool] = True

    @abstractmethod
    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        """Define the columns, and estimate any parameters that they have from training rows.

        Args:
            windows: The lags available of each series. The target's window comes first.
            values: For each series, its window as an array of shape (rows, length), newest first.
            target: Each row's target at the first step ahead.
            seed: Seeds any random choice, such as a sample of rows.

        Returns:
            The block that computes the columns.
        """


def bounded(values: np.ndarray) -> np.ndarray:
    return values.clip(-LARGEST_VALUE, LARGEST_VALUE)


def read(values: Windows, window: Window, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The values in `window`, which may be only the newest part of its source's window."""
    return bounded(values[window.source][rows, : window.length])


def blank_columns(values: Windows, keep: np.ndarray) -> np.ndarray:
    """For `Block.compute` to fill."""
    return np.empty((len(next(iter(values.values()))), len(keep)))


def window_column(quantity: str, window: Window) -> Column:
    """A column that reads a whole window, such as "maximum of load over lags 1 to 24"."""
    span = span_name(window.source, window.first_lag, window.last_lag)
    return Column(f"{quantity} of {span}", window.source, window.first_lag)


@dataclass(frozen=True, eq=False)
class WindowBlock(Block):
    """A block in which each column reads one window, that of the column's source."""

    windows: tuple[Window, ...]

    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        result = blank_columns(values, keep)
        for window in self.windows:
            places = [self.columns[number].source == window.source for number in keep]
            for start in range(0, len(result), ROWS_AT_ONCE) if any(places) else ():
                rows = slice(start, start + ROWS_AT_ONCE)
                part = self._compute_window(window, read(values, window, rows), keep[places])
                result[rows, places] = bounded(part)
        return result

    @abstractmethod
    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        """Return the columns numbered `keep`, all of which read `window`."""


def span_sums(values: np.ndarray, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each row's sum over `widths[i]` positions from `starts[i]`, as (rows, spans).

    A sum reads only its own span and is taken about the span's first value. Subtracting running
    totals would be shorter, but loses precision to large offsets and to spikes outside the span.
    """
    sums = np.empty((len(values), len(starts)))
    for start in np.unique(starts):
        spans = np.flatnonzero(starts == start)
        stretch = values[:, start : start + widths[spans].max()]
        anchor = stretch[:, :1]
        running = np.cumsum(stretch - anchor, axis=1)
        sums[:, spans] = running[:, widths[spans] - 1] + anchor * widths[spans]
    return sums


class SpanBlock(WindowBlock, tag="block.spans"):
    """Means and sums of lags. Each `Column` defines its own, so nothing is fitted."""

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        columns = [self.columns[number] for number in keep]
        starts = np.array([column.lag - window.first_lag for column in columns])
        widths = np.array([column.width for column in columns])
        is_mean = [column.aggregate == "mean" for column in columns]
        return span_sums(values, starts, widths) / np.where(is_mean, widths, 1)


@dataclass(frozen=True, kw_only=True)
class WindowFamily(Family, Checked):
    """Base of the families that are computed from the newest values of each series.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
    """

    # A shorter window gives no columns.
    _shortest: ClassVar[int] = 1

    sources: Sequence[str] | None = field(default=None, metadata={"at_least_one": "series"})
    window: int | None = None

    @property
    def _prefix(self) -> str:
        return self.tag

    def _choose(self, windows: Sequence[Window]) -> tuple[Window, ...]:
        """Check the settings, and return the windows that they ask for, cut to length."""
        self.check()
        available = [window.source for window in windows]
        # A command line reads a column named 2019 as a number.
        wanted = available if self.sources is None else [str(name) for name in self.sources]
        for source in wanted:
            require_choice(f"{self.tag}.sources", source, available)
        cut = (
            replace(window, length=min(window.length, self.window or window.length))
            for window in windows
            if window.source in wanted
        )
        return tuple(window for window in cut if window.length >= self._shortest)

    def _limit_columns(self, count: int) -> None:
        if count > MAX_COLUMNS:
            raise LagwiseError(
                f"{self.tag} would make more than {MAX_COLUMNS:,} columns. "
                "Name fewer sources or lower its settings."
            )

    def _block(self, kind: Callable[..., Block], sources: tuple, entries: Iterable[tuple]) -> Block:
        """A block of a `kind`, from its columns, the `sources` that they read, and further fields.

        Each of the `entries` is a column, and then that column's item of each further field.
        """
        entries = list(islice(entries, MAX_COLUMNS + 1))
        self._limit_columns(len(entries))
        if not entries:
            return SpanBlock((), ())
        columns, *details = zip(*entries, strict=True)
        return kind(columns, sources, *details)


class FixedFamily(WindowFamily):
    """Base of the families whose columns follow from the windows alone, with nothing to learn."""

    _block_type: Any = SpanBlock

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        chosen = self._choose(windows)
        return self._block(self._block_type, chosen, chain(*map(self._entries, chosen)))

    @abstractmethod
    def _entries(self, window: Window) -> Iterator[tuple]:
        """Those of one window, as `_block` takes them."""
