"""Applies a schema to the first table and to every later one, and says how each was read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import Frequency
from lagwise.core.names import column_error, counted, listing, quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.columns import as_list
from lagwise.data.events import Periods, periods_of_events
from lagwise.data.holidays import missing_years, years_covered
from lagwise.data.keys import ids_under, respelling, timeline_under
from lagwise.data.merging import Merger
from lagwise.data.panel import Panel
from lagwise.data.placement import Placement, shared_frequency
from lagwise.data.schema import ChannelSpec, Schema, columns_of
from lagwise.data.series import Series
from lagwise.data.source import Source, Table
from lagwise.data.tables import OpenTable
from lagwise.io.files import is_file
from lagwise.io.frames import is_frame, releasing_arrow_memory
from lagwise.io.reading import Named

Reading = Mapping[str, Any] | None
# For each column, the number of missing steps and of all steps.
Gaps = dict[ChannelSpec, tuple[int, int]]


def applied(
    schema: Schema, tables: list[OpenTable], warnings: list[Notice], periods: Periods | None = None
) -> Panel:
    """The series of the main table and the extra ones, as the schema's models read them.

    `periods` are those of the whole table of events, if this is one batch of it.
    """
    (main, *extras), merger = tables, Merger(schema, warnings)
    merger.add(
        main.groups, main.specs, placement := _placement_under(schema, main, periods), extras
    )
    panel = Panel(
        schema,
        merger.finished(),
        row_order=not main.timeline.name,
        planned=merger.planned,
    )
    if schema.cumulative:
        change = f"The forecast is of the change of {listing(schema.targets)} in each step."
        main.source.note("cumulative", change)
    if schema.ignored_periods or schema.ignored_by:
        main.source.note("ignored", f"data.ignore leaves out {counted(merger.ignored, 'value')}.")
    gaps = missing_steps(schema, panel.series)
    for spec, (missing, total) in gaps.items():
        # That suggests a wrong file.
        if total and missing == total:
            raise column_error(
                spec.source,
                "has no values within the time that the target covers: check its dates.",
            )
    panel.warnings = warnings + respelling(main.source, main.ids) + describe_gaps(panel, gaps)
    panel.notes = notes_of(tables) + _describe(panel)
    panel.compared = compared_in(main, schema, placement)
    return panel


def compared_in(
    main: OpenTable, schema: Schema, placement: Placement
) -> dict[str, Sequence[Series]]:
    """Others' forecasts. Each is read as the target is, so that its rows are combined alike."""
    compared: dict[str, Sequence[Series]] = {}
    for spec in schema.compared:
        if (column := main.source.find(spec.source)) and main.source.kind(column) != "empty":
            specs = [replace(spec, role="target")]
            alone = replace(schema, targets=(spec.name,), channels=(*specs,), ignored_by=None)
            (table,) = OpenTable(main.source, main.ids, main.timeline, specs).parts(
                (), schema.zone, []
            )
            (merger := Merger(alone, [])).add(table.groups, specs, placement)
            compared[spec.name] = merger.finished()
    return compared


def _placement_under(schema: Schema, main: OpenTable, periods: Periods | None) -> Placement:
    """How a main table goes onto the schema's grid, unless only one of the two has times."""
    series, timed = list(main.groups.values()), bool(main.timeline.name)
    if timed != bool(schema.time):
        return Placement(shared_frequency(series) if timed else Frequency())
    if schema.events:
        periods = periods or periods_of_events(series, schema.frequency, schema.resampled)
    return replace(schema.placement, events=periods)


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
    main = open_main(schema, table, reading)
    extras, _ = open_extras(schema, extra, main)
    for number in set(schema.extra_tables) - extras.keys():
        raise LagwiseError(
            f"The model needs an extra table with {listing(columns_of(schema.of_table(number)))}: "
            "give it with data.extra."
        )
    return applied(schema, main.parts(extras.values(), schema.zone, warnings), warnings, periods)


def open_main(schema: Schema, table: Table, reading: Reading, many: bool = False) -> OpenTable:
    """A table with no id columns is one series, unless it is to continue `many`."""
    begin_stage("reading")
    source = source_under(schema, table, {"layout": schema.layout, **(reading or {})})
    specs = schema.of_table(0)
    if marks := schema.ignored_by:
        specs.append(marks)
    ids = ids_under(source, schema)
    if (many or ids.columns) and len(ids.columns) < len(schema.ids):
        raise LagwiseError(f"The rows need {listing(schema.ids)}, to name their series.")
    timeline = timeline_under(source, schema, ids)
    values = [name for name in source.value_names if name not in (*timeline.columns, *ids.columns)]
    if len(values) == 1:
        source.stand_in(values[0], specs[0].source)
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
                ids = ids_under(source, schema, wanted=bool(main.ids.columns))
                timeline = timeline_under(source, schema, ids, extra=True)
                opened[number] = OpenTable(source, ids, timeline, specs)
                break
    return opened, offered


def source_under(schema: Schema, table: Table, reading: Reading, beside: bool = False) -> Source:
    """A later table: the main one, or one `beside` it."""
    reading = {
        "code_page": schema.code_page,
        "usual_decimal": schema.decimal,
        "usual_dayfirst": schema.dayfirst,
        **(reading or {}),
    }
    if beside and reading.get("layout") == "wide":
        reading["layout"] = None  # its columns are inputs, and no series to forecast
    columns = (*columns_of(schema.channels + schema.compared), schema.time or "")
    targets = tuple(spec.source for spec in schema.channels if beside or spec.role == "target")
    categories = (spec.source for spec in schema.channels if spec.texts)
    totals = schema.totals if schema.layout == "wide" else None
    named = Named(targets, (*schema.ids, *categories), columns, schema.time_parts, totals)
    return Source(table, reading, named, schema.missing)


def as_tables(extra: object) -> list[Table]:
    if is_file(extra) or is_frame(extra):
        return [extra]
    return as_list(extra)


def notes_of(tables: Iterable[OpenTable]) -> list[Notice]:
    """The tables' notes, each once. The reader's are plain text, and get the kind "reading"."""
    notes = dict.fromkeys(note for table in tables for note in table.source.facts.notes)
    return [note if isinstance(note, Notice) else Notice("reading", note) for note in notes]


def _describe(panel: Panel) -> list[Notice]:
    schema, first = panel.schema, panel.series[0]
    steps = counted(panel.lengths.sum(), schema.frequency.step_name)
    if schema.id:
        extent = f"{len(panel.series):,} series by {listing(schema.ids)}, {steps} in all"
    else:
        extent = f"{steps} from {first.grid.show_span(0, first.length - 1)}"
    time = f" by {quoted(schema.time)}" if schema.time else ""
    lines = [f"Target {listing(schema.targets)}{time}: {schema.frequency.label}, {extent}."]
    for role, table in product(("known", "past", "static"), (0, *schema.extra_tables)):
        if specs := [spec for spec in schema.of_table(table) if spec.role == role]:
            rate = f" ({specs[0].frequency.label})" if specs[0].frequency else ""
            lines.append(f"{role.capitalize()} columns{rate}: {listing(columns_of(specs))}.")
    if schema.country and not _years_without_holidays(panel):
        lines.append(f"The public holidays of {schema.country} are known inputs.")
    if sparse := columns_of(spec for spec in schema.channels if spec.sparse):
        lines.append(f"An empty cell of {listing(sparse)} is taken as no event.")
    return [Notice("columns", line) for line in lines]


def missing_steps(schema: Schema, all_series: Sequence[Series]) -> Gaps:
    """Within the time that the series cover. The indicators of one text column share their gaps."""
    gaps = {}
    for spec in {(spec.table, spec.source): spec for spec in schema.channels}.values():
        missing = total = 0
        for series in all_series:
            channel, first, stop = series.channels[spec.name], 0, series.length
            if channel.grid:
                first = int(series.containing(spec.name, 0))
                stop = max(int(series.newest(spec.name, stop - 1)) + 1, first)
            within = channel.values[max(first, 0) : max(stop, 0)]
            missing += stop - first - int(np.isfinite(within).sum())
            total += stop - first
        gaps[spec] = missing, total
    return gaps


def describe_gaps(panel: Panel, gaps: Gaps) -> list[Notice]:
    schema, warnings = panel.schema, []
    for spec, (missing, total) in gaps.items():
        template = "{column} is missing at {missing} of {total:{step}}. As inputs, these " + (
            "are estimated from the season and the level before them"
            if schema.gap_seasons(spec.name)
            else "take the last value before them"
        )
        template += "; they are never trained on or scored." if spec.role == "target" else "."
        if missing:
            column, step = quoted(spec.source), schema.frequency_of(spec).step_name
            warnings.append(
                Notice("gaps", template, column=column, missing=missing, total=total, step=step)
            )
    return warnings + _years_without_holidays(panel)


def _years_without_holidays(panel: Panel) -> list[Notice]:
    if panel.schema.country and panel.series and panel.dated:
        return missing_years(panel.schema.country, years_covered(panel))
    return []
