"""Takes new rows, or the known columns' future, into the series that a model holds."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import column_error, counted, listing, quoted
from lagwise.core.notices import Notice, SeriesId
from lagwise.core.progress import counting
from lagwise.data.columns import encoded_columns
from lagwise.data.events import periods_of_events
from lagwise.data.grid import TimeGrid
from lagwise.data.ingestion import (
    Reading,
    compared_in,
    describe_gaps,
    missing_steps,
    notes_of,
    open_extras,
    open_main,
    source_under,
)
from lagwise.data.keys import ids_under, plain_spelling, respelling, row_order, timeline_under
from lagwise.data.merging import ById, Merger, in_series, overlaid, set_values
from lagwise.data.panel import Panel
from lagwise.data.placement import Placed, Placement, nearest_steps, place
from lagwise.data.rows import (
    Rows,
    Tally,
    aggregated,
    closest_rows,
    distinct,
    observed_times,
    one_row_per_time,
)
from lagwise.data.schema import ChannelSpec, Schema, columns_of
from lagwise.data.series import LastRows, Series, values_at
from lagwise.data.source import Table
from lagwise.data.tables import OpenTable
from lagwise.io.frames import releasing_arrow_memory

PARTLY_COVERED = (
    "incomplete_period",
    "Left out {rows:row} of earlier periods, which they may cover only in part. To correct a "
    "period, give all the rows of it and of the periods on either side.",
)


@releasing_arrow_memory()
def with_new_rows(
    held: Panel, table: Table, *, extra: object = (), reading: Reading = None
) -> Panel:
    """The held series in their order and from the same starts, and then any new ones.

    The messages are about the new rows alone.
    """
    schema, first, warnings = held.schema, held.series[0], list[Notice]()
    main = open_main(schema, table, reading, many=held.many_series)
    merger = Merger(schema, warnings, held.series)
    if not any(main.source.find(spec.source) for spec in main.specs):
        main.require_columns()
    main.split_for(first.grid, warnings)
    new = _by_series(merger, main) if main.ids.columns else {first.id: main.groups[None]}
    if not (main.timeline.name and schema.time):
        new = {id: _following(schema, merger.held.get(id), rows) for id, rows in new.items()}
    too_old = _write_main(merger, main, new, first.grid)
    if too_old == sum(len(rows.ticks) for rows in new.values()):
        raise LagwiseError(
            "All the rows are older than the history that is kept: check their times."
        )
    if too_old:
        main.source.note(
            "rows_too_old",
            f"Passed over {counted(too_old, 'row')} older than the history that is kept.",
        )
    extras, left_over = open_extras(schema, extra, main)
    if left_over:
        raise LagwiseError(
            f"An extra table is none of the model's: it has {listing(left_over[0].columns)}."
        )
    for further in extras.values():
        further.require_clock_of(main.timeline, schema.zone)
        further.split_for(first.grid_of(further.specs[0].name), warnings)
        merger.write_extra(further)

    all_series = merger.finished()
    going_on = [series for series in all_series if series.id in new]
    _drop_old_plans(going_on, main.specs, new)
    for further in extras.values():
        if further.timeline.name:
            _drop_old_plans(
                going_on, further.specs, {id: further.rows_of(id, schema) for id in new}
            )
    parts = zip(all_series, chain(held.lengths.tolist(), repeat(0)), strict=False)
    added = [
        series.between(start, series.length) for series, start in parts if start < series.length
    ]
    gaps = missing_steps(schema, added)
    for spec, (missing, _) in gaps.items():
        # A column may be left out only where the model has its values already.
        if missing and not (spec.table in extras if spec.table else main.source.find(spec.source)):
            raise LagwiseError(
                f"The new rows need values of {quoted(spec.source)}: add that column, or give its "
                "table with data.extra."
            )
    warnings += _describe_changes(merger, added, new) + describe_gaps(Panel(schema, added), gaps)
    warnings += respelling(main.source, main.ids)
    notes = [*notes_of([main, *extras.values()]), _describe(schema, added)]
    planned = [series for series in held.planned if series.id not in new] + merger.planned
    compared = compared_in(main, schema, schema.placement) if main.timeline.name else {}
    return replace(
        held, series=all_series, notes=notes, warnings=warnings, planned=planned, compared=compared
    )


def _by_series(merger: Merger, main: OpenTable) -> ById:
    """A new id joins a held one that has no rows, if only case or spacing differ."""
    given = main.groups
    idle = {plain_spelling(id): id for id in merger.held if id not in given}
    new = {
        id if id in merger.held else idle.pop(plain_spelling(id), id): rows
        for id, rows in given.items()
    }
    if alike := [id for id in new if id not in given]:
        main.source.note("alike_ids", f"Took ids that are spelled alike as {listing(alike)}.")
    return new


def _write_main(merger: Merger, main: OpenTable, new: ById, shared: TimeGrid) -> int:
    """Returns how many rows are too old."""
    schema, held, placement = merger.schema, merger.held, merger.schema.placement
    no_rows, joined = main.no_rows, {}
    if schema.events and schema.aggregate == "sum":
        _require_whole_day(held, new, no_rows)
    for id, series in held.items():
        # In a table of events, a series with no new rows goes on too: it had no events.
        if id in new or schema.events:
            last = series.last_rows or LastRows.as_read(no_rows.ticks, no_rows.values)
            with merger.working_on(id):
                joined[id] = last.joined(new.get(id, no_rows), schema.events, merger.tally)
    beginning = {id: rows for id, rows in new.items() if id not in held}
    if schema.events:
        events = [*(last.rows(no_rows) for last in joined.values()), *beginning.values()]
        periods = periods_of_events(
            events, schema.frequency, schema.resampled, shared, schema.longest_quiet
        )
        placement = replace(placement, events=periods)
    merger.add(beginning, main.specs, placement)
    return sum(
        _write_series(merger, id, main.specs, new.get(id, no_rows), joined[id], placement)
        for id in counting(list(joined), "series")
    )


def _require_whole_day(held: dict[SeriesId, Series], new: ById, like: Rows) -> None:
    """Events with only a date that begin on the last day held must repeat that day's rows.

    Otherwise they could add to those as well as replace them.
    """
    lasts = {id: series.last_rows for id, series in held.items() if series.last_rows}
    times = observed_times([*new.values()])
    last_day = observed_times([like, *(last.rows(like) for last in lasts.values())]).ticks[-1:]
    if not (len(times.ticks) and (day := times.ticks[0]) in last_day and times.only_dates):
        return
    given = {
        id: LastRows.as_read(rows.ticks, rows.values).checks_at(day, like)
        for id, rows in new.items()
    }
    all_alike = len(set().union(*given.values())) == 1
    for id, last in lasts.items():
        if given.get(id) and not _repeats(given[id], last.checks_at(day, like), all_alike):
            raise LagwiseError(
                f"The new rows begin on {times.show(0)}, the last day of the "
                "history, so they could add to its rows or replace them. For either, give all the "
                "rows from an earlier day on."
            )


def _repeats(given: bytes, earlier: bytes, all_alike: bool) -> bool:
    """Whether the earlier rows are the first or the last of those given, in any order."""
    if earlier and all_alike:
        return given == earlier  # a further row would look like a repeat
    return sorted(earlier) in map(sorted, (given[: len(earlier)], given[-len(earlier) :]))


def _drop_old_plans(going_on: list[Series], specs: list[ChannelSpec], given: ById) -> None:
    """If a table plans a known column for some series with new rows, the others lose their plan."""
    for column, spec in enumerate(encoded_columns(specs)):
        if spec.known:
            left_out = [
                series
                for series in going_on
                if not _plans(series, spec.name, given[series.id], column)
            ]
            for series in left_out if left_out != going_on else ():
                past = series.values(spec.name)[: series.elapsed(spec.name, series.length)]
                set_values(series, spec.name, past)


def _plans(series: Series, name: str, rows: Rows, column: int) -> np.bool:
    """Whether the rows have a value of a known channel for after the series' end."""
    last = rows.ticks[rows.seen(column)][-1:]
    return (series.grid_of(name).nearest(last) >= series.elapsed(name, series.length)).any()


def _following(schema: Schema, series: Series | None, rows: Rows) -> Rows:
    """Rows with no times, as those that come next."""
    last, gathers = series and series.last_rows, schema.placement.gathers
    if schema.time is None and series is None:
        return rows.following(TimeGrid(), 0)
    if schema.time is None and gathers and last and len(last.ticks):
        return rows.following(TimeGrid(), last.ticks[-1] + 1)
    if series is None or gathers:
        raise LagwiseError(f"These rows need their times, in a column such as {schema.time!r}.")
    # Empty rows at the end are the future if there are known columns, and otherwise a gap.
    has_future = any(spec.known for spec in schema.of_table(0))
    return rows.following(series.grid, series.length + (0 if has_future else series.empty_rows))


def _write_series(
    merger: Merger,
    id: SeriesId,
    specs: list[ChannelSpec],
    new: Rows,
    joined: LastRows,
    placement: Placement,
) -> int:
    """Returns how many `new` rows are too old. `joined` has them among the series' last rows."""
    series, rows = merger.opened(id), joined.rows(new)
    grid, touched = series.grid, placement.steps(series.grid, new.ticks)
    placement = replace(placement, grid=grid, hours=series.hours)
    with merger.working_on(id):
        placed = place(rows, placement, merger.tally, series.length)
        positions, values = placed.positions, placed.values.copy()
        kept, within = ~np.isin(positions, touched), positions < series.length
        # A row that was kept must not undo a future value that was given since.
        values[np.ix_(kept, rows.columns("known"))] = np.nan
        if placement.holds and len(touched):
            # A change holds to the end, unless it is older than changes that were not given again.
            since = placement.steps(grid, np.array([joined.since]))[0]
            kept &= (positions < touched[0]) | ((positions > touched[-1]) & (positions < since))
        values[kept & within] = np.nan
        if placement.gathers and not placement.holds:
            partial = ~(kept & within) & _in_part(series, new, positions, touched, placement)
            held = values_at(series.values(specs[0].name), positions[partial])
            if not np.allclose(held, values[partial, 0], equal_nan=True):
                merger.tally[PARTLY_COVERED] += np.isin(touched, positions[partial]).sum()
            values[partial, 0] = values[partial & within] = np.nan
        merger.write_main(series, specs, replace(placed, values=values), rows, placement, joined)
    return (touched < 0).sum()


def _in_part(
    series: Series, new: Rows, positions: np.ndarray, touched: np.ndarray, placement: Placement
) -> np.ndarray:
    """The mask of the periods whose other rows were not kept, and that new rows may not fill."""
    grid, last, gaps = series.grid, series.last_rows, np.diff(distinct(new.ticks))
    # If the last period had one reading, the rows come at the rate of the steps.
    if not last or (len(last.ticks) == 1 and not placement.events):
        return np.zeros(len(positions), dtype=bool)
    whole = np.isin(positions - 1, touched) & np.isin(positions + 1, touched)
    if len(gaps) and not placement.events:
        counts = touched.searchsorted(positions, "right") - touched.searchsorted(positions)
        whole |= counts * gaps.min() >= grid.ends(positions) - grid.starts(positions)
    return (positions < grid.containing(np.array([last.since]))) & ~whole


def _describe(schema: Schema, added: list[Series]) -> Notice:
    steps = counted(sum(series.length for series in added), f"new {schema.frequency.step_name}")
    if len(added) == 1:
        where = f", {added[0].grid.show_span(0, added[0].length - 1)}"
    else:
        where = f", in {len(added):,} series" if added else ""
    return Notice("rows_added", f"Added {steps} to the model's history{where}.")


def _describe_changes(merger: Merger, added: Sequence[Series], new: ById) -> list[Notice]:
    held, warnings = merger.held, []
    if counts := [
        f"{count:,} of {quoted(name)}" for name, count in merger.corrected.items() if count
    ]:
        warnings.append(
            Notice("corrections", f"The new rows correct earlier values: {', '.join(counts)}.")
        )
    if joined := [series.id for series in added if series.id not in held]:
        warnings.append(Notice("new_series", "Series {series} are new to the model.", joined))
    return warnings + _holes(merger, [series for series in added if series.id in held], new)


def _holes(merger: Merger, continued: list[Series], new: ById) -> list[Notice]:
    """Names the time between the end of each held series and its first new value."""
    if (schema := merger.schema).events:
        has_zeros = continued and schema.aggregate == "sum"
        return _hole_among_events(merger, continued, new) if has_zeros else []
    holes = {
        series.id: series.grid.show_span(0, steps - 1) + in_series(series.id)
        for series in continued
        if (steps := int(np.append(np.isnan(series.values(schema.target)), False).argmin()))
    }
    template = (
        "There is a hole between the model's history and the new rows: {holes}. Rows that come "
        "later can fill it."
    )
    return [Notice("hole", template, holes, holes=[*holes.values()])] if holes else []


def _hole_among_events(merger: Merger, continued: list[Series], new: ById) -> list[Notice]:
    """One series may well have no events for a while. A hole is a time when none has."""
    schema, first = merger.schema, continued[0]
    resumed = schema.placement.steps(first.grid, observed_times([*new.values()]).ticks[:1])
    hole = np.flatnonzero(_quiet(schema, continued)[: resumed.max(initial=0)])
    if not len(hole):
        return []
    no_row = f"No row lies in {first.grid.show_span(hole[0], hole[-1])}, before the new ones"
    busy = np.flatnonzero(~_quiet(schema, merger.held.values()))
    if len(hole) > 2 * (np.diff(busy).max(initial=1) - 1):
        raise LagwiseError(
            f"{no_row}, and the history was never quiet for nearly so long. Give those rows too "
            f"or, if there were none, a row for {first.grid.show(hole[0])} with an amount of 0."
        )
    return [Notice("hole", f"{no_row}, so that is 0.")]


def _quiet(schema: Schema, all_series: Collection[Series]) -> np.ndarray:
    """The mask of the steps at which all are 0. Series of events end together."""
    quiet = np.ones(max(series.length for series in all_series), dtype=bool)
    for series in all_series:
        quiet[-series.length :] &= series.values(schema.target) == 0
    return quiet


def with_future(
    panel: Panel,
    future: Table | None,
    *,
    reading: Reading = None,
    belonging: Callable[[set[SeriesId]], Iterable[SeriesId]] = set,
    amends: bool = False,
) -> Panel:
    """The panel with the known columns of any `future` merged in.

    A series for which it has no coming value of one of its columns loses any earlier plan of that,
    unless the `future` only `amends` the plan.
    Those that only the `future` has are `planned`, if `belonging` here and not to another batch.
    """
    if future is None:
        return panel
    schema, first, warnings = panel.schema, panel.series[0], list(panel.warnings)
    source = source_under(schema, future, reading, beside=True)
    known = [spec for spec in schema.channels if spec.known]
    needed = columns_of(known)
    if len(needed) == 1:
        source.stand_in(source.value_names[0], needed[0])
    if not (specs := [spec for spec in known if source.find(spec.source)]) and needed:
        raise LagwiseError(
            f"The future table has none of the known columns {listing(needed)}. "
            f"Its columns are {listing(source.columns)}."
        )
    ids = ids_under(source, schema, wanted=first.id is not None)
    timeline = row_order(source.rows) if panel.row_order else timeline_under(source, schema, ids)
    if timeline.name and timeline.dated != first.grid.dated:
        raise column_error(timeline.name, "needs dates or numbers, whichever the history has.")
    table = OpenTable(source, ids, timeline, specs)
    table.split_for(first.grid, warnings)
    begun, planned = (
        [_extended(schema, series, table, amends) if specs else series for series in part]
        for part in (panel.series, panel.planned)
    )
    named = len(ids.columns) == len(schema.ids) and timeline.name and not panel.is_sample
    unknown = set(table.groups) - {series.id for series in begun + planned}
    if named and unknown and (unknown := set(belonging(unknown))):
        table.specs, merger = schema.of_table(0), Merger(schema, warnings)
        table.split_for(first.grid, warnings)
        merger.add(
            {id: rows for id, rows in table.groups.items() if id in unknown},
            table.specs,
            schema.placement,
        )
        planned += merger.series.values()
    elif not needed:
        warnings.append(
            Notice("no_effect", "The future table is not used: the model has no known columns.")
        )
    return replace(panel, series=begun, planned=planned, warnings=warnings)


def _extended(schema: Schema, series: Series, future: OpenTable, amends: bool) -> Series:
    rows = future.rows_of(series.id, schema)
    rows = rows if future.timeline.name else rows.following(series.grid, series.length)
    rows = one_row_per_time(rows, schema.aggregate, Tally())
    for column, spec in enumerate(future.specs):
        grid, held = series.grid_of(spec.name), series.values(spec.name)
        method = "mean" if spec.frequency else schema.aggregate if schema.resampled else None
        cells = replace(rows, values=rows.values[:, [column]], roles=("known",))
        placed = _by_step(cells, grid, method).on(grid)
        upcoming = series.elapsed(spec.name, series.length)
        # A stray time must not stretch the channel. A row with an empty cell does, by a gap.
        ahead = limits.MAX_HORIZON * series.grid.frequency.span / grid.frequency.span
        reach = min(upcoming + ahead, len(held) + limits.MAX_SERIES_STEPS)
        given = placed.dense(0, placed.positions[placed.positions <= reach].max(initial=-1) + 1)
        if not amends and np.isnan(given[upcoming:]).all():
            held = held[:upcoming]
        # Never overwrite observed history: write only its gaps and the steps after it.
        values = overlaid(overlaid(held, given), held[:upcoming])
        if spec.sparse:
            values[upcoming:] = np.nan_to_num(values[upcoming:])
        series = series.with_values({spec.name: values})
    return series


def _by_step(rows: Rows, grid: TimeGrid, method: str | None) -> Placed:
    """A step takes the aggregate of its period's rows or, with no `method`, its nearest row."""
    if method and not grid.closing:
        rows = rows.take(grid.covers(rows.ticks))
        periods = grid.containing(rows.ticks)
        return Placed(grid, distinct(periods), aggregated(rows, periods, method))
    positions, distances = nearest_steps(rows, grid)
    # Any day of a month names the month.
    near = (distances < 0.5) | (grid.containing(rows.ticks) == positions)
    positions, values = positions[near], rows.values[near]
    kept = closest_rows(positions, distances[near], np.isnan(values[:, 0]))
    return Placed(grid, positions[kept], values[kept])
