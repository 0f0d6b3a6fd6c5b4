"""A series on its time grid, with the explanatory channels that go with it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lagwise.core.records import Record
from lagwise.data.disturbances import Disturbances
from lagwise.data.grid import TimeGrid
from lagwise.data.last_rows import LastRows


@dataclass(frozen=True, eq=False)
class Channel(Record, tag="channel"):
    """One value for each step, NaN where none was observed. `grid=None` means its series' grid."""

    values: np.ndarray
    grid: TimeGrid | None = None
    known: bool = False  # known in advance, so its values may extend past the series' end


@dataclass(frozen=True, eq=False)
class Series(Record, tag="series"):
    """The target and explanatory channels of one series.

    Position 0 is the main target's first observed value, and `length - 1` its last.
    """

    id: str | int | None
    grid: TimeGrid
    length: int
    channels: dict[str, Channel]
    empty_rows: int = 0  # the steps after the last observed value that the table had rows for
    disturbances: dict[str, Disturbances] | None = None  # by target, once they were looked for
    # Two things that only new rows need.
    last_rows: LastRows | None = None
    # The running totals that the targets are the changes of, each with its grid.
    readings: dict[str, Channel] | None = None
    truncated: bool = False  # its older rows were dropped, as in a model file

    def newest(self, name: str, positions: ArrayLike) -> np.ndarray:
        """Index of the channel's newest value available at the end of each position's period.

        An index may lie outside the channel's values.
        """
        positions = np.asarray(positions, dtype=np.int64)
        grid = self.channels[name].grid
        return positions if grid is None else grid.ended(self.grid.ends(positions))

    def containing(self, name: str, positions: ArrayLike) -> np.ndarray:
        """Index of the channel's period that contains each position's time stamp.

        An index may lie outside the channel's values.
        """
        positions = np.asarray(positions, dtype=np.int64)
        grid = self.channels[name].grid
        return positions if grid is None else grid.containing(self.grid.ticks(positions))

    def between(self, start: int, stop: int, extra_history: int | None = None) -> "Series":
        """Positions [start, stop) as a series, holding only what was available at `stop - 1`.

        Known channels run on beyond it. Channels at their own rate keep their values from before
        `start`: all of them, or the last `extra_history`.
        """
        if not 0 <= start <= stop <= self.length:
            raise ValueError(f"[{start}, {stop}) is not within a series of {self.length} steps")
        channels = {}
        for name, channel in self.channels.items():
            first, end = start, stop
            grid = channel.grid
            if grid is not None:
                available = self.newest(name, [start - 1, stop - 1]) + 1
                before, end = np.clip(available, 0, len(channel.values))
                first = 0 if extra_history is None else max(before - extra_history, 0)
                grid = grid.shifted(first)
            values = channel.values[first : None if channel.known else end]
            channels[name] = replace(channel, values=values, grid=grid)
        grid, length = self.grid.shifted(start), int(stop - start)
        if stop < self.length:
            return Series(self.id, grid, length, channels, truncated=self.truncated)
        # Only a series that keeps its end keeps what was learned from that end.
        found = self.disturbances and {
            target: findings.moved(start) for target, findings in self.disturbances.items()
        }
        return replace(self, grid=grid, length=length, channels=channels, disturbances=found)
