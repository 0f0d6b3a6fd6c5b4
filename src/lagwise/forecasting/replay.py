"""Forecasts again from earlier origins, to see how wrong a model has lately been in each series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Panel
from lagwise.records import Record
from lagwise.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class Earlier:
    """The origins that are replayed. The other arrays have a row for each present origin.

    Attributes:
        origins: Each earlier origin once.
        numbers: For each distance, its number among those.
        known_steps: For each distance, how many of that forecast's steps have passed.
        trained_on: For each distance, whether the model was trained on what followed.
    """

    origins: Origins
    numbers: np.ndarray
    known_steps: np.ndarray
    trained_on: np.ndarray

    def known_sums(self, values: np.ndarray) -> np.ndarray:
        """From (earlier origins, steps) to sums over the passed steps, as (origins, distances)."""
        running = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
        return running[self.numbers, self.known_steps]


@dataclass(frozen=True, eq=False)
class Replay(Record, tag="replay"):
    """Origins lie `distances` rows back, and need `history` rows of their own.

    `ends` holds the time up to which the model was trained on each series.
    """

    distances: np.ndarray
    history: int
    ends: Mapping[str, float]

    @classmethod
    def of(cls, steps: np.ndarray, history: int, trained: Panel) -> "Replay":
        """For a model that was `trained` on a panel."""
        rows = np.clip(THRESHOLDS.replay_horizons * steps[-1], *THRESHOLDS.replay_rows)
        count = np.clip(THRESHOLDS.replay_errors // len(steps), *THRESHOLDS.replay_origins)
        count = min(
            count,
            max(
                THRESHOLDS.max_replay_origins // len(trained.series),
                THRESHOLDS.replay_origins[0] // 2,
            ),
        )
        further = (rows - count) * np.linspace(0, 1, count) ** THRESHOLDS.replay_spacing_power
        return cls(steps[0] + np.arange(count) + further.astype(int), history, cls.ends_of(trained))

    @staticmethod
    def ends_of(panel: Panel) -> dict[str, float]:
        ticks = panel.ticks(panel.ends).tolist()
        return {str(one.id): float(tick) for one, tick in zip(panel.series, ticks, strict=True)}

    @property
    def spacing(self) -> np.ndarray:
        """The rows from each replayed origin to the next newer one."""
        return np.diff(self.distances, prepend=self.distances[0] - 1)

    def earlier(self, panel: Panel, origins: Origins, target: str, steps: np.ndarray) -> Earlier:
        """An origin that would lie too near the start is the present one, with no passed step."""
        positions = origins.position[:, None] - self.distances
        positions = np.where(positions >= self.history - 1, positions, origins.position[:, None])
        width = int(panel.lengths.max())
        keys, numbers = np.unique(origins.owner[:, None] * width + positions, return_inverse=True)
        earlier, numbers = Origins(*np.divmod(keys, width)), numbers.reshape(positions.shape)
        passed = panel.newest(target, origins)[:, None] - panel.newest(target, earlier)[numbers]
        owners, places = np.unique(earlier.owner, return_inverse=True)
        ends = np.array([self.ends.get(str(panel.series[n].id), -np.inf) for n in owners.tolist()])
        trained_on = panel.ticks(earlier) < ends[places]
        known_steps = np.searchsorted(steps, passed, side="right")
        return Earlier(earlier, numbers, known_steps, trained_on[numbers])
