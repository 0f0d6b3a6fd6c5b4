"""Applies a schema to tables. The first table and every later one become a panel in this way."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from lagwise.data.assembly import assemble, from_first_values
from lagwise.data.grouping import OpenTable, Part
from lagwise.data.ids import ids_under, read_ids, require_all_or_none, respelling
from lagwise.data.ignored import without_ignored
from lagwise.data.panel import Panel
from lagwise.data.rates import placement_under
from lagwise.data.reading.files import is_file
from lagwise.data.reading.frames import ArrowStream, releasing_arrow_memory
from lagwise.data.reading.options import Named
from lagwise.data.roles import as_list
from lagwise.data.running_totals import as_changes
from lagwise.data.schema import Schema
from lagwise.data.source import Source, Table
from lagwise.data.summary import describe, describe_gaps, require_overlap
from lagwise.data.time.events import Periods
from lagwise.data.timeline import timeline_under
from lagwise.errors import LagwiseError
from lagwise.names import listing, quoted
from lagwise.notices import Notice
from lagwise.runtime.progress import begin_stage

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
        columns = listing(dict.fromkeys(spec.source for spec in schema.of_table(number)))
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
    reading = {"code_page": schema.code_page, **(reading or {})}
    if beside and reading.get("layout") == "wide":
        reading["layout"] = None  # its columns are inputs, and no series to forecast
    columns = tuple(spec.source for spec in schema.channels)
    targets = tuple(schema.channel(name).source for name in schema.targets)
    categories = tuple(spec.source for spec in schema.channels if spec.category is not None)
    named = Named(
        columns if beside else targets, (*schema.ids, *categories), (*columns, schema.time or "")
    )
    return Source(table, reading, schema.dayfirst, named, schema.missing)


def notes_of(sources: Iterable[Source]) -> list[Notice]:
    """The reader's own are plain text, and all of one kind."""
    notes = dict.fromkeys(note for source in sources for note in source.notes)
    return [note if isinstance(note, Notice) else Notice("reading", note) for note in notes]


def as_tables(extra: object) -> list[Table]:
    if is_file(extra) or isinstance(extra, pd.DataFrame | pd.Series | ArrowStream | dict):
        return [extra]
    return as_list(extra)
