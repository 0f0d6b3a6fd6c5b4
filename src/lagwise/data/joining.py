"""Writing new rows into one series. A value replaces the one held; an empty cell replaces none."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.data.columns import encoded_columns
from lagwise.data.grid import TimeGrid, refuse_stray_stamps
from lagwise.data.ids import key_of
from lagwise.data.ingestion import observed_length, static_channels
from lagwise.data.last_rows import LastRows
from lagwise.data.placement import Placement, place
from lagwise.data.rows import Rows, Tally
from lagwise.data.running_totals import readings_of
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Channel, Series

PARTLY_COVERED = (
    "incomplete_period",
    "Left out {rows:row} of earlier periods, which they may cover only in part. To correct a "
    "period, give all the rows of it and of the periods on either side.",
)


@dataclass
class Joiner:
    """Counts what it does, for the messages: `corrected` by column."""

    schema: Schema
    tally: Tally = field(default_factory=Tally)
    corrected: Counter[str] = field(default_factory=Counter)
    too_old: int = 0
    resets: int = 0

    def main(
        self,
        series: Series,
        specs: list[ChannelSpec],
        new: Rows,
        joined: LastRows,
        placement: Placement,
    ) -> Series:
        """With the main table's `new` rows. `joined` has them among the series' last rows."""
        rows = joined.rows(new)
        grid, touched = series.grid, placement.steps(series.grid, new.ticks)
        self.too_old += int((touched < 0).sum())
        positions, values = self._placed(rows, placement, grid, series.length)
        beyond = positions >= series.length
        wanted = np.isin(positions, touched) | beyond
        if placement.gathers:
            partial = wanted & _in_part(series, new, positions, touched, bool(placement.events))
            if not np.allclose(
                self._held(series, specs[0], positions[partial]), values[partial, 0], equal_nan=True
            ):
                self.tally[PARTLY_COVERED] += int(np.isin(touched, positions[partial]).sum())
            values[partial & beyond, 0] = np.nan
            wanted &= ~partial | beyond
        positions, values = positions[wanted], values[wanted]
        observed = positions[~np.isnan(values[:, 0])]
        length = int(observed.max(initial=series.length - 1)) + 1
        end = int(positions.max(initial=series.length + series.empty_rows - 1)) + 1

        for spec, column in zip(encoded_columns(specs), values.T, strict=True):
            if spec.role == "static":
                series = self._static(series, specs, spec, column, length)
            elif spec.role == "known":
                # A kept row must not undo a future value that was given since.
                column = np.where(np.isin(positions, touched), column, np.nan)
                series = self._written(series, spec, positions, column, end)
            else:
                series = self._written(series, spec, positions, column, length)
        last = LastRows.of(rows, placement, grid, length, joined)
        return replace(series, length=length, empty_rows=end - length, last_rows=last)

    def extra(
        self, series: Series, specs: list[ChannelSpec], rows: Rows, placement: Placement
    ) -> Series:
        """With the rows of an extra table, whose channels have their own grid."""
        for number, spec in enumerate(specs):
            channel = series.channels[spec.name]
            assert channel.grid is not None
            # Each channel was cut where it had to be, but a table's rows are counted once.
            joiner = Joiner(self.schema) if number else self
            positions, values = joiner._placed(rows, placement, channel.grid, len(channel.values))
            column = values[:, number]
            reached = positions if channel.known else positions[: observed_length(column)]
            size = int(reached.max(initial=len(channel.values) - 1)) + 1
            series = self._written(series, spec, positions, column, size)
        return series

    def _placed(
        self, rows: Rows, placement: Placement, grid: TimeGrid, held: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions from 0 on, and their values, on a grid that has `held` so many."""
        steps = placement.steps(grid, rows.ticks)
        refuse_stray_stamps(grid, np.union1d(np.arange(max(held, 1)), steps[steps >= 0]))
        placed = place(rows, replace(placement, grid=grid), self.tally)
        positions = placed.positions + placed.grid.first - grid.first
        return positions[positions >= 0], placed.values[positions >= 0]

    def _is_total(self, spec: ChannelSpec) -> bool:
        return self.schema.cumulative and spec.role == "target"

    def _held(self, series: Series, spec: ChannelSpec, positions: np.ndarray) -> np.ndarray:
        """A column's values as the table had them, and NaN beyond them."""
        if self._is_total(spec):
            values = readings_of(series, spec.name).values[1:]
        else:
            values = series.channels[spec.name].values
        return np.append(values, np.nan)[positions.clip(max=len(values))]

    def _written(
        self, series: Series, spec: ChannelSpec, positions: np.ndarray, given: np.ndarray, size: int
    ) -> Series:
        """With a channel of at least this `size`, in which these values stand."""
        channel = series.channels.get(spec.name, Channel(np.empty(0)))
        series = replace(series, channels=series.channels | {spec.name: channel})
        values = _padded(channel.values, size)
        held = self._held(series, spec, positions)
        differs = ~np.isclose(held, given, rtol=1e-12, atol=0) & ~np.isnan(given)
        differs &= positions < len(values)
        past = positions <= series.newest(spec.name, series.length - 1) if channel.known else True
        self.corrected[spec.source] += int((differs & past & ~np.isnan(held)).sum())
        positions, given, totals = positions[differs], given[differs], series.readings
        if self._is_total(spec):
            readings = readings_of(series, spec.name)
            readings = replace(readings, values=_padded(readings.values, len(values) + 1))
            readings.values[positions + 1] = given
            totals = (totals or {}) | {spec.name: readings}
            # A reading ends one change and begins the next.
            positions = np.union1d(positions, positions[positions + 1 < len(values)] + 1)
            changes = np.diff(readings.values)[positions]
            self.resets += int((changes < 0).sum())
            positions, changes = positions[~np.isnan(changes)], changes[~np.isnan(changes)]
            given = np.where(changes < 0, np.nan, changes)
        values[positions] = given
        channels = series.channels | {spec.name: replace(channel, values=values)}
        return replace(series, channels=channels, readings=totals)

    def _static(
        self,
        series: Series,
        specs: list[ChannelSpec],
        spec: ChannelSpec,
        column: np.ndarray,
        length: int,
    ) -> Series:
        key, channels = key_of(series.id, self.schema), dict(series.channels)
        for name, given in static_channels(specs, spec, np.append(column, np.nan), key, 1).items():
            values = np.append(channels[name].values[:1], given.values)
            if np.fmin.reduce(values) < np.fmax.reduce(values):
                raise LagwiseError(
                    f"The static column {spec.source!r} has another value than before. "
                    "Correct it, or fit again."
                )
            channels[name] = Channel(np.broadcast_to(np.fmin.reduce(values), length))
        return replace(series, channels=channels)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.append(values, np.full(max(size - len(values), 0), np.nan))


def _in_part(
    series: Series, new: Rows, positions: np.ndarray, touched: np.ndarray, events: bool
) -> np.ndarray:
    """The mask of the periods whose other rows were not kept, and that new rows may not fill."""
    grid = series.grid
    first_kept = grid.containing(np.array([series.last_rows.since]))[0] if series.last_rows else 0
    whole = np.isin(positions - 1, touched) & np.isin(positions + 1, touched)
    ticks = new.distinct_ticks
    if not events:
        if series.last_rows and len(series.last_rows.ticks) == 1:
            # The last period had one row, so the rows come at the rate of the steps.
            return np.zeros_like(whole)
        if len(ticks) > 1:
            counts = np.searchsorted(touched, positions, "right") - np.searchsorted(
                touched, positions
            )
            lengths = grid.ends(positions) - grid.starts(positions)
            whole |= counts * np.diff(ticks).min() >= lengths
    return (positions < first_kept) & ~whole
