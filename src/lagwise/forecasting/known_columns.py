"""Known columns that leave their range in training, or that mark a long interruption.

A long spell, such as a lockdown, is no guide to the steps at which the column is back at its usual
value. Those steps are forecast from the series as it would have been without it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from lagwise.core.names import quoted
from lagwise.core.notices import Notice, gathered
from lagwise.core.records import Record
from lagwise.data import gaps
from lagwise.data.jumps import JumpRules
from lagwise.data.panel import Origins, Output, Panel, absolute_changes
from lagwise.data.series import Series
from lagwise.features.reader import Reader
from lagwise.features.response import known_on_grid

Ranges = Mapping[str, tuple[float, float]]


def beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """How far values lie outside a range, in widths of it. Any change of a constant counts as 1."""
    distance = np.nan_to_num(np.maximum(low - values, values - high)).clip(0)
    return distance / (high - low) if low < high else np.sign(distance)


def furthest_out(ranges: Ranges, panel: Panel, origins: Origins, steps: np.ndarray) -> np.ndarray:
    """At each of (origins, steps), how far any known column lies `beyond` its range."""
    reader, furthest = Reader(panel, origins), np.zeros((len(origins), len(steps)))
    for name, (low, high) in ranges.items():
        if panel.specs[name].role == "known":
            furthest = np.maximum(furthest, beyond(reader.at_steps(name, steps), low, high))
    return furthest


SEARCHED_SERIES = 100
# An interruption lasts over this many times as long as its column's usual spell, and moves the
# target by over this many times its usual change.
INTERRUPTION_RATIO = 2.0
# A spell that raises the target for fewer steps is a promotion, however seldom it comes.
SHORTEST_RISE = 15


@dataclass(frozen=True)
class Interruptions(Record, tag="interruptions"):
    """For each column of two values: its usual one, and the fewest steps of a long spell."""

    columns: tuple[tuple[str, float, int], ...] = ()

    @classmethod
    def of(cls, panel: Panel) -> "Interruptions":
        """Those columns whose spells move the main target."""
        panel, columns = panel.sample(SEARCHED_SERIES), []
        for name in known_on_grid(panel, panel.schema.targets):
            parts = [gaps.filled(series.values(name)[: series.length]) for series in panel.series]
            values, counts = np.unique(np.hstack(parts), return_counts=True)
            if np.isfinite(values).sum() != 2:
                continue
            usual = float(values[counts[:2].argmax()])
            marked = [np.abs(part - usual) > 0 for part in parts]
            if abs(effect := _effect(panel, marked)) > INTERRUPTION_RATIO:
                lengths = np.hstack([np.diff(_spells(mask)).ravel() for mask in marked])
                # The models have learned what follows a spell of the usual length, if there is one.
                familiar = np.median(lengths) if len(lengths) > 2 * len(parts) else 0
                shortest = SHORTEST_RISE if effect > 0 else JumpRules.min_lasting_values
                columns.append((name, usual, max(int(INTERRUPTION_RATIO * familiar) + 1, shortest)))
        return cls(tuple(columns))

    def removed(self, panel: Panel) -> Panel:
        """With a gap in the targets, and the usual value in the column, for each long spell."""
        return Panel(panel.schema, [self._without(panel, series) for series in panel.series])

    def over(self, panel: Panel, origins: Origins, outputs: Sequence[Output]) -> np.ndarray:
        """Which of (origins, outputs) have a long spell behind them, and are in none themselves."""
        over = np.zeros((len(origins), len(outputs)), dtype=bool)
        for number, rows in origins.by_owner() if self.columns else ():
            starts = [start for _, _, start, _ in self._long_spells(panel.series[number])]
            over[rows] = (origins.position[rows] >= min(starts, default=np.inf))[:, None]
        steps = np.array([output.step for output in outputs])
        for name, usual, _ in self.columns if over.any() else ():
            over &= Reader(panel, origins).at_steps(name, steps) == usual
        return over

    def warnings(self, panel: Panel) -> list[Notice]:
        """Names the spells that are behind the end of each series."""
        return gathered(
            Notice(
                "interruption",
                "{column} marks a long interruption: {spells}. Steps at which it has its usual "
                "value are forecast as if there had been none.",
                column=quoted(panel.specs[name].source),
                spells=[
                    quoted(
                        series.grid.show_span(start, stop - 1)
                        + ("" if series.id is None else f" in {series.id}")
                    )
                ],
            )
            for series in panel.series
            for name, _, start, stop in self._long_spells(series)
            if start < series.length
        )

    def _long_spells(self, series: Series) -> Iterator[tuple[str, float, int, int]]:
        for name, usual, least in self.columns:
            spells = _spells(np.abs(gaps.filled(series.values(name)) - usual) > 0)
            # Before a spell that opens a series, nothing says what it would have been.
            for start, stop in spells.tolist():
                if start > 0 and stop - start >= least:
                    yield name, usual, start, stop

    def _without(self, panel: Panel, series: Series) -> Series:
        for name, usual, start, stop in self._long_spells(series):
            columns = {key: series.values(key).copy() for key in (*panel.schema.targets, name)}
            for key, values in columns.items():
                values[start:stop] = usual if key == name else np.nan
            series = series.with_values(columns)
        return series


def _spells(marked: np.ndarray) -> np.ndarray:
    """The first position of each run of True, and the one after its last, as (runs, 2)."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _effect(panel: Panel, marked: Sequence[np.ndarray]) -> float:
    """How far the main target lies, in the marked rows, from its estimate for a gap there.

    That is measured in its usual change over a season.
    """
    target = panel.schema.target
    seasons, departures = panel.schema.gap_seasons(target), list[float]()
    for values, mask in zip(panel.channel(target).parts, marked, strict=True):
        mask = np.pad(mask, (0, len(values) - len(mask)))
        usual = np.where(mask, np.nan, values)
        changes = absolute_changes(usual, min(seasons, default=1))
        if np.nansum(changes):
            moves = (values - panel.schema.filled(target, usual)) / np.nanmean(changes)
            departures.extend(moves[mask & np.isfinite(moves)])
    return fmean(departures or [0])
