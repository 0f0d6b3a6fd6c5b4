"""Applies a schema to tables. The first table and every later one become a panel in this way."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import listing, quoted
from lagwise.core.notices import Notice, skipped
from lagwise.core.progress import begin_stage, counting
from lagwise.data.columns import as_list, categories_of, encoded_columns, one_hot
from lagwise.data.events import Periods
from lagwise.data.grouping import OpenTable, Part
from lagwise.data.ids import (
    Key,
    ids_under,
    matching_key,
    read_ids,
    require_all_or_none,
    respelling,
    series_id,
)
from lagwise.data.ignored import without_ignored
from lagwise.data.last_rows import LastRows
from lagwise.data.panel import Panel
from lagwise.data.placement import Placed, Placement, place
from lagwise.data.rates import placement_under
from lagwise.data.rows import Tally, tallied
from lagwise.data.running_totals import as_changes
from lagwise.data.schema import ChannelSpec, Schema, columns_of
from lagwise.data.series import Channel, Series
from lagwise.data.source import Source, Table
from lagwise.data.summary import describe, describe_gaps, require_overlap
from lagwise.data.timeline import timeline_under
from lagwise.io.files import is_file
from lagwise.io.frames import is_frame, releasing_arrow_memory
from lagwise.io.reading import Named

Reading = Mapping[str, Any] | None


def applied(
    schema: Schema, parts: list[Part], warnings: list[Notice], periods: Periods | None = None
) -> Panel:
    """The series of the main table's part and the extra ones', as the schema's models read them.

    `periods` are those of the whole table of events, if this is one batch of it.
    """
    main = parts[0].table
    series = assemble(schema, parts, placement_under(schema, parts[0], periods), warnings)
    if schema.cumulative:
        series = as_changes(schema, series, main.source.notes, warnings)
    series = from_first_values(schema, without_ignored(schema, series, main.source.notes), warnings)
    require_overlap(schema, series)
    warnings += filter(None, [respelling(main.source, main.ids.columns)])
    notes = notes_of(part.table.source for part in parts)
    warnings += describe_gaps(schema, series)
    return Panel(
        schema, series, [*notes, *describe(schema, series)], warnings, not main.timeline.name
    )


@releasing_arrow_memory()
def conform(
    schema: Schema,
    table: Table,
    *,
    extra: object = (),
    reading: Reading = None,
    periods: Periods | None = None,
) -> Panel:
    """A later table, with the channels and the frequency of training."""
    warnings: list[Notice] = []
    main = open_main(schema, table, reading, warnings)
    extras, _ = open_extras(schema, extra, main)
    for number in set(schema.extra_tables) - extras.keys():
        columns = listing(columns_of(schema.of_table(number)))
        raise LagwiseError(
            f"The model needs an extra table with {columns}: give it with data.extra."
        )
    parts = main.parts(extras.values(), schema.zone, warnings)
    return applied(schema, parts, warnings, periods)


def open_main(schema: Schema, table: Table, reading: Reading, warnings: list[Notice]) -> OpenTable:
    begin_stage("reading")
    source = source_under(schema, table, {"layout": schema.layout, **(reading or {})})
    specs = schema.of_table(0)
    if (marks := schema.ignored_by) and source.find(marks.source):
        specs.append(marks)
    elif marks:
        warnings.append(
            Notice(
                "no_effect", f"There is no column {quoted(marks.source)}, so no period is ignored."
            )
        )
    ids = ids_under(source, schema)
    require_all_or_none(ids, schema)
    timeline = timeline_under(source, schema, ids)
    values = [name for name in source.value_names if name not in (*timeline.columns, *ids.columns)]
    if len(values) == 1 and source.anonymous and not source.find(specs[0].source):
        source.columns[specs[0].source] = source.columns[values[0]]
    if schema.frequency.dated and not timeline.dated and (timeline.name or len(values) > 1):
        raise LagwiseError(f"The model needs dates, in a column such as {quoted(schema.time)}.")
    return OpenTable(source, ids, timeline, specs)


def open_extras(
    schema: Schema, extra: object, main: OpenTable
) -> tuple[dict[int, OpenTable], list[Source]]:
    """Those of the schema's extra tables that are given, by number; and the tables left over."""
    offered = [source_under(schema, table, None, beside=True) for table in as_tables(extra)]
    opened = {}
    for number in schema.extra_tables:
        specs = schema.of_table(number)
        for source in offered:
            if all(source.find(spec.source) for spec in specs):
                offered.remove(source)
                ids = ids_under(source, schema) if main.ids.columns else read_ids(source, ())
                timeline = timeline_under(source, schema, ids, number)
                opened[number] = OpenTable(source, ids, timeline, specs)
                break
    return opened, offered


def source_under(schema: Schema, table: Table, reading: Reading, beside: bool = False) -> Source:
    """A later table: the main one, or one `beside` it."""
    reading = {"code_page": schema.code_page, "usual_decimal": schema.decimal, **(reading or {})}
    if beside and reading.get("layout") == "wide":
        reading["layout"] = None  # its columns are inputs, and no series to forecast
    columns = tuple(spec.source for spec in schema.channels)
    targets = tuple(schema.channel(name).source for name in schema.targets)
    categories = tuple(spec.source for spec in schema.channels if spec.category is not None)
    named = Named(
        columns if beside else targets,
        (*schema.ids, *categories),
        (*columns, schema.time or ""),
        schema.time_parts,
        schema.totals if schema.layout == "wide" else None,
    )
    return Source(table, reading, schema.dayfirst, named, schema.missing)


def notes_of(sources: Iterable[Source]) -> list[Notice]:
    """The sources' notes, each once. The reader's are plain text, and get the kind "reading"."""
    notes = dict.fromkeys(note for source in sources for note in source.notes)
    return [note if isinstance(note, Notice) else Notice("reading", note) for note in notes]


def as_tables(extra: object) -> list[Table]:
    if is_file(extra) or is_frame(extra):
        return [extra]
    return as_list(extra)


def assemble(
    schema: Schema, parts: list[Part], placement: Placement, warnings: list[Notice]
) -> list[Series]:
    """Put each series on its grid. Skip unusable ones with a warning; raise if all are unusable."""
    (main, *extras), tally = parts, Tally()
    placed: dict[Key, Placed] = {}
    faults: dict[Key, LagwiseError] = {}
    extra_faults: dict[Key, LagwiseError] = {}
    shared = [_placed_extra(schema, part, tally, extra_faults) for part in extras]
    for key, rows in counting(list(main.groups.items()), "series"):
        try:
            for part, by_id in zip(extras, shared, strict=True):
                if (extra_key := part.key_of(key, schema)) not in by_id:
                    lacking = listing(columns_of(part.specs))
                    raise extra_faults.get(extra_key) or LagwiseError(
                        f"It has no rows of {lacking}."
                    )
            placed[key] = _from_first_value(place(rows, placement, tally), main.specs[0])
        except LagwiseError as error:
            faults[key] = error
    _report_faults(faults, placed, warnings)
    _require_room([*placed.values(), *(extra for by_id in shared for extra in by_id.values())])
    warnings += tallied(tally)

    extra_channels = [
        {key: _own_rate_channels(part.specs, extra) for key, extra in by_id.items()}
        for part, by_id in zip(extras, shared, strict=True)
    ]
    series = []
    for key, on_grid in placed.items():
        length, channels = _main_channels(main.specs, on_grid, key)
        for part, by_key in zip(extras, extra_channels, strict=True):
            channels |= by_key[part.key_of(key, schema)]
        ordered = {spec.name: channels[spec.name] for spec in schema.channels} | channels
        last = LastRows.of(main.groups[key], placement, on_grid.grid, length)
        empty = on_grid.steps - length
        series.append(Series(series_id(key), on_grid.grid, length, ordered, empty, last_rows=last))
    return series


def from_first_values(schema: Schema, series: list[Series], warnings: list[Notice]) -> list[Series]:
    """Cut each series' leading gap. A series that has no value left is skipped."""
    kept, empty = [], []
    for member in series:
        values = member.channels[schema.targets[0]].values
        if not np.isnan(values[0]):
            kept.append(member)
        elif len(observed := np.flatnonzero(~np.isnan(values))):
            kept.append(member.between(int(observed[0]), member.length))
        else:
            empty.append(member.id)
    options = ["data.cumulative"] if schema.cumulative else []
    if schema.ignored_periods or schema.ignored_by:
        options.append("data.ignore")
    cause = f"value of {quoted(schema.targets[0])} is left under {' and '.join(options)}."
    if not kept:
        raise LagwiseError(f"No {cause}")
    warnings += skipped(dict.fromkeys(empty, f"no {cause}"))
    return kept


def _placed_extra(
    schema: Schema, part: Part, tally: Tally, faults: dict[Key, LagwiseError]
) -> dict[Key, Placed]:
    """Put an extra table's series on their grids, by their `matching_key`."""
    placed: dict[Key, Placed] = {}
    for key, rows in part.groups.items():
        try:
            placed[matching_key(key)] = place(rows, schema.placement_of(part.specs[0].table), tally)
        except LagwiseError as error:
            fault = type(error)(f"In the extra table of {quoted(part.specs[0].source)}: {error}")
            if not key:
                raise fault from None
            faults[matching_key(key)] = fault
    return placed


def _from_first_value(placed: Placed, target: ChannelSpec) -> Placed:
    observed = ~np.isnan(placed.values[:, 0])
    if not observed.any():
        raise LagwiseError(f"Column {quoted(target.source)} has no values.")
    first = int(observed.argmax())
    start = placed.positions[first]
    return Placed(
        placed.grid.shifted(start), placed.positions[first:] - start, placed.values[first:]
    )


def _report_faults(
    faults: dict[Key, LagwiseError], placed: dict[Key, Placed], warnings: list[Notice]
) -> None:
    by_id = {series_id(key): error for key, error in faults.items()}
    if not placed:
        first, error = next(iter(by_id.items()))
        if first is None:
            raise error
        raise LagwiseError(f"No series can be used. Series {quoted(first)}: {error}")
    warnings += skipped(by_id)


def _require_room(placed: list[Placed]) -> None:
    advice = "Set a coarser data.frequency, or use fewer series or columns."
    steps = sum(series.steps for series in placed)
    limits.require_within("The time grid", steps, limits.MAX_GRID_STEPS, "steps", advice)
    cells = sum(series.steps * series.values.shape[1] for series in placed)
    limits.require_within("The time grid", cells, limits.MAX_CELLS, "values", advice)


def _main_channels(
    specs: list[ChannelSpec], placed: Placed, key: Key
) -> tuple[int, dict[str, Channel]]:
    length = int(placed.positions[observed_length(placed.values[:, 0]) - 1]) + 1
    channels: dict[str, Channel] = {}
    for column, spec in enumerate(encoded_columns(specs)):
        if spec.role == "static":
            channels |= static_channels(specs, spec, placed.values[:, column], key, length)
        else:
            values, known = placed.dense(column), spec.role == "known"
            channels[spec.name] = Channel(values if known else values[:length], known=known)
    return length, channels


def static_channels(
    specs: list[ChannelSpec], spec: ChannelSpec, values: np.ndarray, key: Key, length: int
) -> dict[str, Channel]:
    """A static column's channels, each a view of one number."""
    value, categories = np.fmin.reduce(values), categories_of(specs, spec.source)
    # Rows that were averaged can leave a number between those of two categories.
    if value < np.fmax.reduce(values) or (categories and value % 1 > 0):
        series = f"series {quoted(series_id(key))}" if key else "the series"
        raise LagwiseError(
            f"Column {quoted(spec.source)} changes within {series}, so it is not static. "
            "Correct it, or give it as data.known or data.past."
        )
    numbers = one_hot(np.array([value]), len(categories))[0] if categories else [value]
    names = [other.name for other in specs if other.source == spec.source]
    return {
        name: Channel(np.broadcast_to(number, length))
        for name, number in zip(names, numbers, strict=True)
    }


def _own_rate_channels(specs: list[ChannelSpec], placed: Placed) -> dict[str, Channel]:
    channels = {}
    for column, spec in enumerate(specs):
        values, known = placed.dense(column), spec.role == "known"
        kept = values if known else values[: observed_length(values)]
        channels[spec.name] = Channel(kept, placed.grid, known)
    return channels


def observed_length(values: np.ndarray) -> int:
    observed = np.flatnonzero(~np.isnan(values))
    return int(observed[-1]) + 1 if len(observed) else 0
