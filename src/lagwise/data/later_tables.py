"""Reads tables that are given after training, as the model's schema describes them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lagwise.data.assembly import Part, require_same_clock
from lagwise.data.dataset import Dataset, as_tables, assembled, described
from lagwise.data.future import merge_future
from lagwise.data.grouping import grouped_rows
from lagwise.data.ids import (
    Ids,
    id_places,
    ids_under,
    merge_alike,
    read_ids,
    require_all_or_none,
    respelling,
)
from lagwise.data.names import listing, quoted
from lagwise.data.rates import placement_under, shared_frequency
from lagwise.data.reading.frames import releasing_arrow_memory
from lagwise.data.reading.options import Named
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.source import Source, Table
from lagwise.data.time.frequency import Frequency
from lagwise.data.time.placement import Placement
from lagwise.data.timeline import Timeline, timeline_under
from lagwise.errors import LagwiseError
from lagwise.runtime.progress import begin_stage


@releasing_arrow_memory()
def conform(
    schema: Schema, table: Table, *, extra: object = (), reading: Mapping[str, Any] | None = None
) -> Dataset:
    """Read a new table with the channels and the frequency of a training `schema`."""
    begin_stage("reading")
    warnings: list[str] = []
    main, specs, ids, timeline = main_under(schema, table, reading, warnings)
    offered = [source_under(schema, item, None, beside=True) for item in as_tables(extra)]
    zone = (schema.zone or timeline.zone) if timeline.dated else None
    groups = grouped_rows(main, timeline, ids, specs, zone, warnings)
    if schema.time is None and schema.resampled and not timeline.dated:
        placement = placement_under(schema, groups)
    elif timeline.name is None:
        placement = Placement(Frequency())
    elif schema.time is None:
        placement = Placement(shared_frequency(groups))
    else:
        placement = placement_under(schema, groups)

    extras = []
    for number in schema.extra_tables:
        own = schema.of_table(number)
        source = _claim(offered, [spec.source for spec in own])
        own_ids, own_timeline = extra_under(schema, source, number, bool(ids.columns), main.notes)
        require_same_clock(timeline, zone, own_timeline, main.notes)
        own_groups = grouped_rows(
            source, own_timeline, own_ids, own, own_timeline.zone or zone, warnings
        )
        rate = own[0].frequency or schema.frequency
        places = id_places(source, schema.ids) if ids.columns else ()
        extras.append(Part(own, own_groups, Placement(rate, schema.aggregate), places))
    series = assembled(schema, Part(specs, groups, placement), extras, main.notes, warnings)
    warnings += filter(None, [respelling(main, ids.columns)])
    return described(schema, series, timeline, [main], warnings)


def main_under(
    schema: Schema, table: Table, reading: Mapping[str, Any] | None, warnings: list[str]
) -> tuple[Source, list[ChannelSpec], Ids, Timeline]:
    """A main table given after training, with its channels, its ids and its times."""
    main = source_under(schema, table, {"layout": schema.layout, **(reading or {})})
    specs = schema.of_table(0)
    if (marks := schema.ignored_by) and main.find(marks.source):
        specs.append(marks)
    elif marks:
        warnings.append(f"There is no column {quoted(marks.source)}, so no period is ignored.")
    ids = ids_under(main, schema)
    require_all_or_none(ids, schema)
    timeline = timeline_under(main, schema, ids)
    if timeline.name:
        ids = merge_alike(ids, timeline.ticks, main.notes)
    values = [name for name in main.value_names if name not in (*timeline.columns, *ids.columns)]
    if len(values) == 1 and main.anonymous and not main.find(specs[0].source):
        main.columns[specs[0].source] = main.columns[values[0]]
    if schema.frequency.dated and not timeline.dated and (timeline.name or len(values) > 1):
        raise LagwiseError(f"The model needs dates, in a column such as {quoted(schema.time)}.")
    return main, specs, ids, timeline


def extra_under(
    schema: Schema, source: Source, number: int, by_id: bool, notes: list[str]
) -> tuple[Ids, Timeline]:
    """The ids and the times of an extra table given after training."""
    ids = ids_under(source, schema) if by_id else read_ids(source, ())
    timeline = timeline_under(source, schema, ids, number)
    if timeline.name:
        ids = merge_alike(ids, timeline.ticks, notes)
    return ids, timeline


def with_future(
    dataset: Dataset, future: Table, *, reading: Mapping[str, Any] | None = None
) -> Dataset:
    """The dataset with the known columns of `future` merged in. Values not given stay NaN."""
    warnings = list(dataset.warnings)
    source = source_under(dataset.schema, future, reading, beside=True)
    series = merge_future(dataset.schema, dataset.series, source, dataset.row_order, warnings)
    return replace(dataset, series=series, warnings=warnings)


def source_under(
    schema: Schema, table: Table, reading: Mapping[str, Any] | None, beside: bool = False
) -> Source:
    """A table given after training: the main one, or one `beside` it."""
    if beside and reading and reading.get("layout") == "wide":
        reading = {**reading, "layout": None}  # its columns are inputs, and no series to forecast
    columns = tuple(spec.source for spec in schema.channels)
    targets = tuple(schema.channel(name).source for name in schema.targets)
    categories = tuple(spec.source for spec in schema.channels if spec.category is not None)
    named = Named(
        columns if beside else targets, (*schema.ids, *categories), (*columns, schema.time or "")
    )
    reading = {"code_page": schema.code_page, **(reading or {})}
    return Source(table, reading, schema.dayfirst, named, schema.missing)


def _claim(offered: list[Source], columns: list[str]) -> Source:
    """Remove from `offered`, and return, the first extra table that has all these columns."""
    for source in offered:
        if all(source.find(column) for column in columns):
            offered.remove(source)
            return source
    raise LagwiseError(
        f"The model needs an extra table with {listing(dict.fromkeys(columns))}: "
        "give it with data.extra."
    )
