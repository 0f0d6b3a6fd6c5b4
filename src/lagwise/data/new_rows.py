"""Taking a table of new rows into the series that a model holds."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, listing, quoted
from lagwise.core.notices import Notice, SeriesId, skipped
from lagwise.core.progress import counting
from lagwise.data.events import continued_periods
from lagwise.data.grid import TimeGrid
from lagwise.data.grouping import Groups, OpenTable, require_same_clock
from lagwise.data.ids import (
    key_of,
    plain_spelling,
    respelling,
    series_id,
)
from lagwise.data.ignored import without_ignored
from lagwise.data.ingestion import notes_of, open_extras, open_main
from lagwise.data.joining import Joiner
from lagwise.data.last_rows import LastRows
from lagwise.data.panel import Panel
from lagwise.data.placement import Placement, place
from lagwise.data.rows import Rows, Tally, tallied
from lagwise.data.running_totals import describe_resets
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Channel, Series
from lagwise.data.source import Table
from lagwise.data.summary import describe_gaps, missing_steps
from lagwise.io.frames import releasing_arrow_memory


@releasing_arrow_memory()
def with_new_rows(
    held: Panel, table: Table, *, extra: object = (), reading: Mapping[str, Any] | None = None
) -> Panel:
    """The held series in their order and from the same starts, and then any new ones.

    The messages are about the new rows alone.
    """
    schema, warnings = held.schema, list[Notice]()
    opened = open_main(schema, table, reading, warnings)
    main, ids, timeline, specs = opened.source, opened.ids, opened.timeline, opened.specs
    if schema.ignored_by and schema.ignored_by not in specs:
        specs.append(schema.ignored_by)
    if not ids.columns and len(held.series) > 1:
        raise LagwiseError(f"The new rows need {listing(schema.ids)}, to name their series.")
    new = _by_series(held, opened.continuing(held.series[0].grid, warnings).groups, main.notes)
    joiner, before = Joiner(schema), {series.id: series for series in held.series}
    all_series = _with_main(
        joiner, before, specs, new, in_order=None in (timeline.name, schema.time)
    )
    if joiner.too_old == sum(len(rows.ticks) for rows in new.values()):
        raise LagwiseError(
            "All the rows are older than the history that the model keeps, which begins at "
            f"{before[next(iter(new))].grid.show(0)}. Check their times."
        )

    absent = [spec for spec in specs if not main.find(spec.source)]
    extras, offered = open_extras(schema, extra, opened)
    absent += [spec for spec in schema.channels if spec.table and spec.table not in extras]
    for further in extras.values():
        require_same_clock(timeline, schema.zone, further.timeline, further.source.notes)
        all_series = _with_extra(joiner, all_series, further, warnings)
    if offered:
        raise LagwiseError(
            f"An extra table is none of the model's: it has {listing(offered[0].columns)}."
        )

    all_series = _begun(schema, before, without_ignored(schema, all_series, []), warnings)
    added = [series.between(_length(before, series), series.length) for series in all_series]
    added = [series for series in added if series.length]
    _require_columns(absent, added)
    warnings += _of_joining(joiner, added) + _of_series(before, all_series, new)
    warnings += _holes(schema, before, added, new)
    warnings += describe_gaps(schema, added) if added else []
    warnings += filter(None, [respelling(main, ids.columns)])
    notes = [
        *notes_of(table.source for table in (opened, *extras.values())),
        *_describe(joiner, added),
    ]
    return replace(held, series=all_series, notes=notes, warnings=warnings)


def _by_series(held: Panel, groups: Groups, notes: list[str]) -> dict[SeriesId, Rows]:
    """Rows by series. A new id joins a held one with no rows, if only case or spacing differ."""
    if () in groups or held.schema.id is None:
        return {held.series[0].id: groups[()]}
    given = {series_id(key): rows for key, rows in groups.items()}
    known = {series.id for series in held.series}
    idle = {
        plain_spelling(series.id): series.id for series in held.series if series.id not in given
    }
    alike = {
        id: idle.pop(plain_spelling(id))
        for id in given
        if id not in known and plain_spelling(id) in idle
    }
    if alike:
        notes.append(
            Notice("alike_ids", f"Took {listing(alike)} as the series {listing(alike.values())}.")
        )
    return {alike.get(id, id): rows for id, rows in given.items()}


def _with_main(
    joiner: Joiner,
    before: dict[SeriesId, Series],
    specs: list[ChannelSpec],
    new: dict[SeriesId, Rows],
    in_order: bool,
) -> list[Series]:
    """Rows that are taken `in_order` get their times, in `new`."""
    schema, series = joiner.schema, dict(before)
    first, no_rows = next(iter(before.values())), next(iter(new.values())).take(np.empty(0, int))
    placement = schema.placement
    for id in new:
        if in_order:
            new[id] = _following(schema, before.get(id), new[id], placement)
        if id not in before:
            series[id] = _empty_series(schema, id, new[id], placement, first.grid)
    # In a table of events, a series with no new rows goes on too: it had no events.
    rows_by_id = {id: new.get(id, no_rows) for id in (series if schema.events else new)}
    joined, no_last_rows = {}, LastRows.as_read(no_rows.ticks, no_rows.values, 0)
    for id, rows in rows_by_id.items():
        with _naming(id):
            joined[id] = (series[id].last_rows or no_last_rows).joined(
                rows, schema.events, joiner.tally
            )
    if schema.events:
        periods = continued_periods(
            [last.rows(no_rows) for last in joined.values()],
            first.grid,
            schema.resampled,
            schema.longest_quiet,
        )
        placement = replace(placement, events=periods)
    for id in counting(list(joined), "series"):
        with _naming(id):
            series[id] = joiner.main(series[id], specs, rows_by_id[id], joined[id], placement)
    return list(series.values())


@contextmanager
def _naming(id: SeriesId) -> Iterator[None]:
    try:
        yield
    except LagwiseError as error:
        raise error if id is None else LagwiseError(f"Series {quoted(id)}: {error}") from None


def _following(schema: Schema, series: Series | None, rows: Rows, placement: Placement) -> Rows:
    """Rows with no times, as those that come next."""
    numbers = np.arange(len(rows.ticks))
    if series is None and schema.time is None:
        return replace(rows, ticks=numbers.astype(float), dated=False, zone=None)
    last = series and series.last_rows
    if last and len(last.ticks) and schema.time is None and placement.gathers:
        return replace(rows, ticks=last.ticks[-1] + 1 + numbers, dated=False, zone=None)
    if series is None or placement.gathers:
        raise LagwiseError(f"These rows need their times, in a column such as {schema.time!r}.")
    # Empty rows at the end are the future if there are known columns, and otherwise a gap.
    has_future = any(spec.role == "known" for spec in schema.of_table(0))
    ticks = series.grid.ticks(series.length + series.empty_rows * (not has_future) + numbers)
    return replace(rows, ticks=ticks, dated=series.grid.dated, zone=series.grid.zone)


def _empty_series(
    schema: Schema, id: SeriesId, rows: Rows, placement: Placement, shared: TimeGrid
) -> Series:
    """A series of no steps, that starts with these rows."""
    if schema.events:
        grid = shared.shifted(placement.steps(shared, rows.ticks[:1])[0])
    else:
        with _naming(id):
            grid = place(rows, placement, Tally()).grid
    empty = {
        spec.name: Channel(np.empty(0), known=spec.role == "known") for spec in schema.channels
    }
    return Series(id, grid, 0, empty)


def _with_extra(
    joiner: Joiner, all_series: list[Series], table: OpenTable, warnings: list[Notice]
) -> list[Series]:
    schema, specs, name = joiner.schema, table.specs, table.specs[0].name
    placement = schema.placement_of(specs[0].table)
    part = table.continuing(_grid(all_series[0], name), warnings)
    result, sharing = [], dict[tuple[str, ...], Series]()
    for series in all_series:
        key = part.key_of(key_of(series.id, schema), schema)
        rows, counted_already = part.by_key.get(key), key in sharing
        if series.channels[name].grid is None and counted_already:
            # A new series has the history of those that share its rows.
            shared = {spec.name: sharing[key].channels[spec.name] for spec in specs}
            series = replace(series, channels=series.channels | shared)
        elif rows is not None:
            if series.channels[name].grid is None:
                grid = place(rows, placement, Tally()).grid
                begun = {
                    spec.name: replace(series.channels[spec.name], grid=grid) for spec in specs
                }
                series = replace(series, channels=series.channels | begun)
            if table.timeline.name is None:
                positions = len(series.channels[name].values) + np.arange(len(rows.ticks))
                rows = replace(rows, ticks=_grid(series, name).ticks(positions))
            series = (Joiner(schema) if counted_already else joiner).extra(
                series, specs, rows, placement
            )
        if series.channels[name].grid is not None:
            sharing.setdefault(key, series)
        result.append(series)
    return result


def _grid(series: Series, channel: str) -> TimeGrid:
    return series.channels[channel].grid or series.grid


def _length(before: dict[SeriesId, Series], series: Series) -> int:
    return before[series.id].length if series.id in before else 0


def _begun(
    schema: Schema, before: dict[SeriesId, Series], all_series: list[Series], warnings: list[Notice]
) -> list[Series]:
    """Each new series from its first value on. One that has none yet is left out."""
    kept, empty = [], []
    for series in all_series:
        if series.id in before:
            kept.append(series)
            continue
        for spec in schema.channels:
            if spec.table and series.channels[spec.name].grid is None:
                raise LagwiseError(
                    f"The new series {quoted(series.id)} has no rows of {quoted(spec.source)}: "
                    "give them with data.extra."
                )
        if len(observed := np.flatnonzero(~np.isnan(series.channels[schema.targets[0]].values))):
            kept.append(series.between(int(observed[0]), series.length))
        else:
            empty.append(series.id)
    warnings += skipped(dict.fromkeys(empty, "no value to forecast from yet."))
    return kept


def _require_columns(absent: list[ChannelSpec], added: list[Series]) -> None:
    """A column may be left out only where the model has its values already."""
    for spec in absent:
        if spec.role != "ignore" and any(missing_steps(spec, series)[0] for series in added):
            how = "Give its table with data.extra." if spec.table else "Add that column."
            raise LagwiseError(f"The new rows need values of {quoted(spec.source)}. {how}")


def _describe(joiner: Joiner, added: list[Series]) -> list[Notice]:
    steps = counted(
        sum(series.length for series in added), f"new {joiner.schema.frequency.step_name}"
    )
    if len(added) == 1:
        where = f", {_stretch(added[0], added[0].length)}"
    else:
        where = f", in {len(added):,} series" if added else ""
    notes = [Notice("rows_added", f"Added {steps} to the model's history{where}.")]
    if joiner.too_old:
        text = f"Passed over {counted(joiner.too_old, 'row')} older than the history that is kept."
        notes.append(Notice("rows_too_old", text))
    return notes


def _of_joining(joiner: Joiner, added: list[Series]) -> list[Notice]:
    found = tallied(joiner.tally)
    found += describe_resets(
        joiner.resets, max(sum(series.length for series in added), joiner.resets)
    )
    if counts := [f"{n:,} of {quoted(name)}" for name, n in joiner.corrected.items() if n]:
        found.append(
            Notice("corrections", f"The new rows correct earlier values: {', '.join(counts)}.")
        )
    return found


def _of_series(
    before: dict[SeriesId, Series], all_series: list[Series], new: dict[SeriesId, Rows]
) -> list[Notice]:
    found = []
    if joined := [series.id for series in all_series if series.id not in before]:
        found.append(Notice("new_series", "Series {series} are new to the model.", joined))
    idle = [
        series.id
        for series in all_series
        if series.id not in new and series.length == _length(before, series)
    ]
    if idle:
        found.append(
            Notice("no_new_rows", "Series {series} have no new rows, and end where they did.", idle)
        )
    return found


def _holes(
    schema: Schema,
    before: dict[SeriesId, Series],
    added: Sequence[Series],
    new: dict[SeriesId, Rows],
) -> list[Notice]:
    """Names the time between the end of each series and its first new value."""
    if schema.events:
        # One series may well have no events for a while. A hole is a time when none has.
        times = np.concatenate([rows.ticks[rows.observed] for rows in new.values()])
        if not (len(times) and added and added[0].id in before):
            return []
        steps = int(added[0].grid.containing(times.min(keepdims=True))[0])
        quiet = Notice(
            "hole",
            f"No row lies in {_stretch(added[0], steps)}, before the new ones, so that is 0.",
        )
        return [quiet] if steps > 0 else []
    holes = {}
    for series in added:
        missing = np.isnan(series.channels[schema.targets[0]].values)
        if series.id in before and (steps := int(np.append(missing, False).argmin())):
            where = "" if series.id is None else f" in {quoted(series.id)}"
            holes[series.id] = _stretch(series, steps) + where
    template = (
        "There is a hole between the model's history and the new rows: {holes}. Rows that come "
        "later can fill it."
    )
    return [Notice("hole", template, holes, holes=[*holes.values()])] if holes else []


def _stretch(series: Series, steps: int) -> str:
    """The times of a series' first `steps`, for a message."""
    first = series.grid.show(0)
    return f"{first} to {series.grid.show(steps - 1)}" if steps > 1 else first
