"""Merging the future values of known columns into series."""

from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import listing, quoted
from lagwise.core.notices import Notice
from lagwise.data.grid import TimeGrid
from lagwise.data.grouping import OpenTable
from lagwise.data.ids import ids_under, key_of, read_ids
from lagwise.data.ingestion import Reading, source_under
from lagwise.data.panel import Panel
from lagwise.data.rows import Rows, Tally, aggregated, closest_rows, one_row_per_time
from lagwise.data.schema import ChannelSpec, Schema, columns_of
from lagwise.data.series import Series
from lagwise.data.source import Table
from lagwise.data.timeline import row_order, timeline_under


def with_future(panel: Panel, future: Table | None, *, reading: Reading = None) -> Panel:
    """The panel with the known columns of any `future` merged in. Values not given stay NaN."""
    if future is None:
        return panel
    schema, all_series, warnings = panel.schema, panel.series, list(panel.warnings)
    source = source_under(schema, future, reading, beside=True)
    known = [spec for spec in schema.channels if spec.role == "known"]
    if not known:
        warnings.append(
            Notice("no_effect", "The future table is not used: the model has no known columns.")
        )
        return replace(panel, warnings=warnings)
    needed = columns_of(known)
    if len(needed) == 1 and source.anonymous and not source.find(needed[0]):
        source.columns[needed[0]] = source.columns[source.value_names[0]]
    specs = [spec for spec in known if source.find(spec.source)]
    if not specs:
        raise LagwiseError(
            f"The future table has none of the known columns {listing(needed)}. "
            f"Its columns are {listing(source.columns)}."
        )
    grid = all_series[0].grid
    ids = read_ids(source, ()) if all_series[0].id is None else ids_under(source, schema)
    timeline = row_order(source.rows) if panel.row_order else timeline_under(source, schema, ids)
    if timeline.name and timeline.dated != grid.dated:
        needs = "dates" if grid.dated else "numbers"
        raise LagwiseError(f"The future table needs {needs} in {quoted(timeline.name)}.")
    part = OpenTable(source, ids, timeline, specs).continuing(grid, warnings)
    merged = []
    for series in all_series:
        rows = part.by_key.get(part.key_of(key_of(series.id, schema), schema))
        if rows is not None and timeline.name is None:
            ticks = series.grid.ticks(series.length + np.arange(len(rows.ticks)))
            rows = replace(rows, ticks=ticks, dated=grid.dated, zone=grid.zone)
        merged.append(series if rows is None else _extended(series, specs, rows, schema))
    return replace(panel, series=merged, warnings=warnings)


def _extended(series: Series, specs: list[ChannelSpec], rows: Rows, schema: Schema) -> Series:
    rows = one_row_per_time(rows, schema.aggregate, Tally())
    channels = dict(series.channels)
    for place, spec in enumerate(specs):
        channel = channels[spec.name]
        column = replace(rows, values=rows.values[:, [place]], roles=("known",))
        grid = channel.grid or series.grid
        gathers = channel.grid is not None or schema.placement.gathers
        method = schema.aggregate if channel.grid is None else None
        by_step = partial(_by_step, grid=grid, gathers=gathers, method=method or "mean")
        upcoming = series.containing(spec.name, [series.length, series.length + limits.MAX_HORIZON])
        reach = min(upcoming[1], len(channel.values) + limits.MAX_SERIES_STEPS)
        # A row with an empty cell extends the channel too, by a gap.
        listed, _ = by_step(column)
        positions, given = by_step(column.take(~np.isnan(column.values[:, 0])))
        wanted = (positions >= 0) & (positions <= reach)
        positions, given = positions[wanted], given[wanted]
        last = listed[listed <= reach].max(initial=len(channel.values) - 1)
        values = np.full(last + 1, np.nan)
        values[: len(channel.values)] = channel.values
        # Never overwrite observed history: write only its gaps and the steps after it.
        writable = (positions >= upcoming[0]) | np.isnan(values[positions])
        values[positions[writable]] = given[writable]
        channels[spec.name] = replace(channel, values=values)
    return replace(series, channels=channels)


def _by_step(
    column: Rows, grid: TimeGrid, gathers: bool, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Assign rows to grid steps, and return the steps' positions and values.

    A step takes its nearest row or, if `gathers`, the aggregate of all rows in its period.
    """
    if not len(column.ticks):
        return np.empty(0, dtype=int), np.empty(0)
    positions = grid.nearest(column.ticks)
    distances = np.abs(column.ticks - grid.ticks(positions))
    near = distances < 0.5 * grid.frequency.span
    if gathers:
        column = column.take(grid.covers(column.ticks)) if grid.frequency.hours else column
        periods = grid.containing(column.ticks)
        return np.unique(periods), aggregated(column, periods, method)[:, 0]
    if grid.frequency.unit == "month":
        near[:] = True  # any day of the month names the month
    elif grid.frequency.on_calendar:
        near |= grid.containing(column.ticks) == positions
    kept = np.flatnonzero(near)[closest_rows(positions[near], distances[near])]
    return positions[kept], column.values[kept, 0]
