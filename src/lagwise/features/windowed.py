"""What the families share: choosing windows, limiting columns and keeping values finite."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.errors import LagwiseError, require_choice, require_integer
from lagwise.features.base import Block, Column, Family, Window, Windows, span_name

MAX_COLUMNS = 5_000
# Values are held within this size, so that their products and sums of squares stay finite.
LARGEST_VALUE = 1e100
# Working on this many rows at a time keeps temporary arrays small.
ROWS_AT_ONCE = 1024


def bounded(values: np.ndarray) -> np.ndarray:
    return values.clip(-LARGEST_VALUE, LARGEST_VALUE)


def read(values: Windows, window: Window, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The values in `window`, which may be only the newest part of its source's window."""
    return bounded(values[window.source][rows, : window.length])


def window_column(quantity: str, window: Window) -> Column:
    """A column that reads a whole window, such as "maximum of load over lags 1 to 24"."""
    span = span_name(window.source, window.first_lag, window.last_lag)
    return Column(f"{quantity} of {span}", window.source, window.first_lag)


@dataclass(frozen=True, kw_only=True)
class WindowFamily(Family):
    """Base of the families that are computed from the newest values of each series.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
    """

    sources: Sequence[str] | None = None
    window: int | None = None

    def check(self) -> None:
        if self.sources is not None:
            self._require_list("sources")
            if not self.sources:
                raise LagwiseError(f"{self.tag}.sources must name at least one series.")
        if self.window is not None:
            self._require_integer("window")

    def _choose(self, windows: Sequence[Window], shortest: int = 1) -> tuple[Window, ...]:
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
        return tuple(window for window in cut if window.length >= shortest)

    def _limit_columns(self, count: int) -> None:
        if count > MAX_COLUMNS:
            raise LagwiseError(
                f"{self.tag} would make more than {MAX_COLUMNS:,} columns. "
                "Name fewer sources or lower its settings."
            )

    def _require_integer(self, setting: str, least: int = 1, most: float = np.inf) -> None:
        require_integer(f"{self.tag}.{setting}", getattr(self, setting), least, most)

    def _require_list(self, setting: str, choices: Collection[str] | None = None) -> None:
        name, items = f"{self.tag}.{setting}", getattr(self, setting)
        if isinstance(items, str) or not isinstance(items, Sequence):
            raise LagwiseError(f"{name} must be a list, in square brackets; got {items!r}.")
        for position, item in enumerate(items):
            if choices is not None:
                require_choice(name, item, choices)
            if item in items[:position]:
                raise LagwiseError(f"{name} lists {item!r} twice.")


@dataclass(frozen=True, eq=False)
class WindowBlock(Block):
    """A block in which each column reads one window, that of the column's source."""

    windows: tuple[Window, ...]

    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        result = np.empty((len(next(iter(values.values()))), len(keep)))
        sources = [self.columns[number].source for number in keep]
        for window in self.windows:
            places = [place for place, source in enumerate(sources) if source == window.source]
            if not places:
                continue
            for start in range(0, len(result), ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                part = self._compute_window(window, read(values, window, rows), keep[places])
                result[rows, places] = bounded(part)
        return result

    @abstractmethod
    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        """Return the columns numbered `keep`, all of which read `window`."""
