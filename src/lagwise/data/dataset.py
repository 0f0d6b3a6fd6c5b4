"""From a user's tables to series on a time grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from lagwise.data.assembly import Part, assemble, from_first_values, require_same_clock
from lagwise.data.grouping import grouped_rows
from lagwise.data.groups import listed_levels, with_hierarchy
from lagwise.data.holidays import missing_regional, require_country, years_covered
from lagwise.data.ids import (
    Ids,
    id_places,
    merge_alike,
    read_ids,
    respelling,
)
from lagwise.data.ignored import require_periods, without_ignored
from lagwise.data.names import listing, match_name, quoted
from lagwise.data.panel import Panel
from lagwise.data.rates import chosen_placement, shared_frequency
from lagwise.data.reading.codes import require_codes
from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.date_parts import part_named
from lagwise.data.reading.files import is_file
from lagwise.data.reading.frames import ArrowStream, column_name, releasing_arrow_memory
from lagwise.data.reading.options import WESTERN, Named
from lagwise.data.roles import Use, as_list, channels_for, default_target, named_uses, unnamed_uses
from lagwise.data.running_totals import as_changes
from lagwise.data.schema import Schema
from lagwise.data.series import Series
from lagwise.data.source import Source, Table
from lagwise.data.summary import describe, describe_gaps, require_overlap
from lagwise.data.time.clock import require_zone
from lagwise.data.time.frequency import parse_frequency
from lagwise.data.time.merging import AGGREGATES
from lagwise.data.time.placement import Placement
from lagwise.data.timeline import Timeline, find_timeline
from lagwise.errors import LagwiseError, require_choice, require_flag
from lagwise.records import Record
from lagwise.runtime.progress import begin_stage


@dataclass(frozen=True)
class Dataset(Record, tag="dataset"):
    """One or more series on regular time grids, as `build_dataset` returns them.

    Args:
        schema: The columns, their roles and the frequency.
        series: The series, one for each id.
        notes: Messages that say how the table was interpreted.
        warnings: Messages that say what was filled, dropped or skipped.
        row_order: Whether the table had no time column, so that rows were taken in order.
        is_sample: Whether the series are only one batch of a larger table.
    """

    schema: Schema
    series: list[Series]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    row_order: bool = False
    is_sample: bool = False

    def panel(self) -> Panel:
        """The series concatenated into one `Panel`."""
        return Panel(self.schema, self.series)


@releasing_arrow_memory()
def build_dataset(
    table: Table,
    *,
    target: object = None,
    time: object = None,
    known: object = (),
    past: object = (),
    static: object = (),
    extra: object = (),
    id: object = None,
    country: str | None = None,
    frequency: object = None,
    aggregate: str | None = None,
    events: bool | None = None,
    timezone: str | None = None,
    missing: object = None,
    ignore: object = None,
    cumulative: bool = False,
    hierarchy: object = None,
    reading: Mapping[str, Any] | None = None,
) -> Dataset:
    """Put a table, and any extra tables, on regular time grids. See also docs/data.md.

    Args:
        table: A pandas, polars or Arrow table, a Series, a 1-D array or list, or a file's path.
        target: The column to forecast, or several. None means the only numeric column, or "y" in
            a table that has "ds".
        time: The time column. None detects it, and False takes the rows in order.
        known: Explanatory columns whose values are known in advance.
        past: Explanatory columns that are known only up to the present.
        static: Columns that hold one value for each of many series, as numbers or text.
        extra: Further tables of explanatory series, each at its own frequency.
        id: The column or columns that tell series apart. None means "unique_id", if there is one,
            or the levels of a MultiIndex beside its time.
        country: Whose public holidays are known inputs, such as "PL", or "DE-BY" for a region.
        frequency: The time step, such as "15min", "D" or "MS". None detects it.
        aggregate: How to combine rows that share a time or a step: "mean", "sum", "median", "min",
            "max", "first" or "last".
        events: Under "sum", whether the rows are events, so that a period with none is 0 and no
            gap. None takes them as events if they come at no steady rate.
        timezone: The zone of local times, such as "Europe/Warsaw". Times that have a zone are
            converted to it.
        missing: Numbers or words that stand for a missing value, such as [-200]. None looks for
            such numbers, and [] takes every number as it is.
        ignore: Periods that are no guide to the future, as pairs of their first and last time; or
            the name of a column that marks them with 1.
        cumulative: Whether the target is a running total, whose change in each step is wanted.
        hierarchy: Lists of columns that group the series. One that is no id column is static.
        reading: Keyword arguments of `read_table`, for the main table.

    Returns:
        The series, with NaN in their gaps, and messages on how the table was interpreted.

    Examples:
        >>> import pandas as pd
        >>> from lagwise.data.dataset import build_dataset
        >>> days = ["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-05"]
        >>> dataset = build_dataset(pd.DataFrame({"date": days, "load": [5, 6, 7, 9]}))
        >>> dataset.schema.frequency.label, dataset.series[0].channels["load"].values.tolist()
        ('daily', [5.0, 6.0, 7.0, nan, 9.0])
    """
    begin_stage("reading")
    if aggregate is not None:
        require_choice("data.aggregate", aggregate, AGGREGATES)
    if events is not None:
        require_flag("data.events", events)
    if events and aggregate != "sum":
        raise LagwiseError("data.events=true adds up each period's rows: set data.aggregate=sum.")
    require_flag("data.cumulative", cumulative)
    if cumulative and aggregate in ("sum", "mean", "median"):
        raise LagwiseError(
            "A running total has the last reading of a step: set data.aggregate=last."
        )
    aggregate = aggregate or ("last" if cumulative and frequency is not None else None)
    marks = [ignore] if isinstance(ignore, str) else []
    periods = () if marks or ignore is None else require_periods(ignore)
    chosen = None if frequency is None else parse_frequency(frequency)
    zone = None if timezone is None else require_zone(timezone)
    codes = None if missing is None else require_codes(as_list(missing))
    targets, labels, times = (_names(given) for given in (target, id, time))
    levels = [] if hierarchy is None else listed_levels(hierarchy)
    named_already = (*labels, *_names(static))
    grouping = [name for level in levels for name in level if not match_name(name, named_already)]
    others = (*grouping, *times, *_names(known), *_names(past), *_names(static), *marks)
    named = Named(targets, labels or ("unique_id",), others)
    main = Source(table, reading, None, named, codes)
    # Any column that is asked of an extra table shows that its columns are meant as they stand.
    of_extra = replace(named, targets=(*targets, *_names(known), *_names(past)))
    encoding = main.options.encoding or "utf-8"
    code_page = WESTERN if encoding.lower().startswith("utf") else encoding
    sources = [
        main,
        *(
            Source(one, {"code_page": code_page}, main.dayfirst, of_extra, codes)
            for one in as_tables(extra)
        ),
    ]
    warnings: list[str] = []

    names = {"target": as_list(target), "known": as_list(known), "past": as_list(past)}
    static = [*as_list(static), *(main.require(name, "data.hierarchy") for name in grouping)]
    uses = named_uses(sources, names | {"static": as_list(static), "ignore": marks})
    for role in ("static", "ignore"):
        if apart := [use.column for use in uses if use.role == role and use.table]:
            raise LagwiseError(
                f"data.{role} takes columns of the main table, unlike {listing(apart)}."
            )
    id_columns = [
        main.require(name, "data.id") for name in labels or filter(main.find, named.labels)
    ]
    if id is None and not id_columns and aggregate is None:
        id_columns = _index_ids(main, time, uses)
    ids = [read_ids(one, [*filter(None, map(one.find, id_columns))]) for one in sources]
    timelines = _timelines(sources, time, ids, uses)
    uses = _completed(uses, sources, timelines, ids, warnings)
    specs = channels_for(sources, uses)
    zone = (zone or timelines[0].zone) if timelines[0].dated else None
    if chosen is not None and chosen.dated != timelines[0].dated:
        have = "dates: give a unit, as in 1h" if timelines[0].dated else "no dates: see data.time"
        raise LagwiseError(f"data.frequency={frequency} does not fit a table with {have}.")

    if country is not None and not timelines[0].dated:
        raise LagwiseError("data.country needs a table with dates: see data.time.")

    parts = []
    for number, (source, timeline) in enumerate(zip(sources, timelines, strict=True)):
        own = [spec for spec in specs if spec.table == number]
        if number:
            require_same_clock(timelines[0], zone, timeline, source.notes)
        own_zone = (timeline.zone if number else None) or zone
        own_ids = (
            merge_alike(ids[number], timeline.ticks, source.notes) if timeline.name else ids[number]
        )
        groups = grouped_rows(source, timeline, own_ids, own, own_zone, warnings)
        if number:
            placement = Placement(shared_frequency(groups), aggregate)
        else:
            placement = chosen_placement(groups, chosen, aggregate, events, source.notes)
        parts.append(Part(own, groups, placement, id_places(source, id_columns)))

    rates = [part.placement.frequency for part in parts]
    periods_of_rows = parts[0].placement.events
    ignored_by = next((spec for spec in specs if spec.role == "ignore"), None)
    specs = [spec for spec in specs if spec is not ignored_by]
    schema = Schema(
        time=timelines[0].name,
        id="/".join(id_columns) or None,
        frequency=rates[0],
        targets=tuple(spec.name for spec in specs if spec.role == "target"),
        channels=tuple(replace(s, frequency=rates[s.table]) if s.table else s for s in specs),
        zone=zone,
        aggregate=aggregate,
        resampled=chosen is not None,
        dayfirst=main.dayfirst,
        time_ignored=time is False,
        country=None if country is None else require_country(country),
        ids=ids[0].columns,
        text_ids=ids[0].text_columns,
        layout=main.options.layout,
        missing=codes,
        events=periods_of_rows is not None,
        thinned=parts[0].placement.thinned,
        closes=parts[0].placement.closes,
        cumulative=cumulative,
        code_page=code_page,
        ignored_periods=periods,
        ignored_by=ignored_by,
        longest_quiet=periods_of_rows.longest_quiet if periods_of_rows else 0,
    )
    if hierarchy is not None:
        schema = with_hierarchy(schema, levels)
    series = assembled(schema, parts[0], parts[1:], main.notes, warnings)
    warnings += filter(None, [respelling(main, id_columns)])
    if schema.country is not None:
        warnings += missing_regional(schema.country, years_covered(Panel(schema, series))[-1])
    return described(schema, series, timelines[0], sources, warnings)


def as_dataset(table: Table | Dataset, **columns: Any) -> Dataset:
    """A dataset as it is, or `build_dataset` of a table."""
    return table if isinstance(table, Dataset) else build_dataset(table, **columns)


def assembled(
    schema: Schema, main: Part, extras: list[Part], notes: list[str], warnings: list[str]
) -> list[Series]:
    """The series of all parts, as the schema's models read them."""
    series = assemble(schema, main, extras, warnings)
    if schema.cumulative:
        series = as_changes(schema, series, notes, warnings)
    series = from_first_values(schema, without_ignored(schema, series, notes), warnings)
    require_overlap(schema, series)
    return series


def as_tables(extra: object) -> list[Table]:
    if is_file(extra) or isinstance(extra, pd.DataFrame | pd.Series | ArrowStream | dict):
        return [extra]
    return as_list(extra)


def _names(given: object) -> tuple[str, ...]:
    return () if given is False else tuple(dict.fromkeys(map(column_name, as_list(given))))


def _index_ids(main: Source, time: object, uses: list[Use]) -> list[str]:
    """The levels of a MultiIndex that tell apart the rows of one time."""
    if len(main.index_names) < 2:
        return []
    timeline = _timelines([main], time, [read_ids(main, ())], uses)[0]
    if not pd.Index(timeline.ticks).has_duplicates:
        return []
    taken = {*timeline.columns, *(use.column for use in uses)}
    levels = [name for name in main.index_names if name not in taken]
    return [
        name
        for name in levels
        if not (names_time(name) or part_named(name) or main.kind(name) == "date")
    ]


def _timelines(
    sources: list[Source], time: object, ids: list[Ids], uses: list[Use]
) -> list[Timeline]:
    timelines: list[Timeline] = []
    for number, source in enumerate(sources):
        taken = {use.column for use in uses if use.table == number} | {*ids[number].columns}
        applies = number == 0 or time is False or (time is not None and source.find(time))
        wanted = time if applies else None
        timeline = find_timeline(source, ids[number], wanted, taken)
        if wanted is not None and timeline.columns == (timeline.name,) and timeline.name in taken:
            raise LagwiseError(f"Column {quoted(timeline.name)} is the time; it has no other use.")
        timelines.append(timeline)
    return timelines


def _completed(
    uses: list[Use],
    sources: list[Source],
    timelines: list[Timeline],
    ids: list[Ids],
    warnings: list[str],
) -> list[Use]:
    """The named columns, with the default target and the extra tables' other columns."""
    uses = list(uses)
    for number, source in enumerate(sources):
        own = [use for use in uses if use.table == number]
        if both := [use.column for use in own if use.column in ids[number].columns]:
            raise LagwiseError(f"Column {quoted(both[0])} is data.id; it has no other use.")
        taken = {*timelines[number].columns, *ids[number].columns, *(use.column for use in own)}
        if number == 0 and not any(use.role == "target" for use in uses):
            uses.insert(0, default_target(source, taken))
        elif number and all(use.role == "target" for use in own):
            unnamed = unnamed_uses(source, number, taken, warnings)
            if not own and not unnamed:
                raise LagwiseError(
                    f"An extra table has no numeric column that varies: {listing(source.columns)}."
                )
            uses += unnamed
    if uses[0].table:
        raise LagwiseError(
            f"The first target, {quoted(uses[0].column)}, must be a column of the main table."
        )
    return uses


def described(
    schema: Schema,
    series: list[Series],
    timeline: Timeline,
    sources: list[Source],
    warnings: list[str],
) -> Dataset:
    """With the notes and the warnings that sum up these series."""
    notes = [note for source in sources for note in source.notes]
    notes = list(dict.fromkeys(notes)) + describe(schema, series)
    return Dataset(
        schema, series, notes, warnings + describe_gaps(schema, series), timeline.name is None
    )
