"""Infers the schema of the tables that a model is to learn from, and applies it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import signature
from textwrap import indent
from typing import Any

import pandas as pd

from lagwise.core.clock import require_zone
from lagwise.core.errors import LagwiseError, P, T, naming_typos, require_choice, require_flag
from lagwise.core.frequency import parse_frequency
from lagwise.core.names import listing, match_name, quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.columns import (
    Use,
    as_list,
    channels_for,
    default_target,
    named_uses,
    unnamed_uses,
)
from lagwise.data.grouping import OpenTable
from lagwise.data.groups import listed_levels, with_hierarchy
from lagwise.data.holidays import missing_regional, require_country, years_covered
from lagwise.data.ids import (
    Ids,
    read_ids,
)
from lagwise.data.ignored import require_periods
from lagwise.data.ingestion import applied, as_tables
from lagwise.data.panel import Panel
from lagwise.data.rates import chosen_placement, shared_frequency
from lagwise.data.rows import AGGREGATES
from lagwise.data.schema import Schema
from lagwise.data.source import Source, Table
from lagwise.data.timeline import Timeline, find_timeline
from lagwise.io.date_numbers import names_time, part_named, refuse_unnamed_calendar
from lagwise.io.frames import column_name, releasing_arrow_memory
from lagwise.io.numbers import require_codes
from lagwise.io.reading import WESTERN, Named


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
) -> Panel:
    """Put a table, and any extra tables, on regular time grids. See also docs/data.md.

    Args:
        table: A pandas, polars or Arrow table, a Series, a 1-D array or list, or a file's path.
        target: The column to forecast, or several. None means the only numeric column, or "y" in
            a table that has "ds".
        time: The time column, or a list of its parts from the year down. None detects it, and
            False takes the rows in order.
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
    time_parts = times if isinstance(time, list) and times[1:] else ()
    if isinstance(time, list):
        time = "/".join(times) or None
    levels = [] if hierarchy is None else listed_levels(hierarchy)
    named_already = (*labels, *_names(static))
    grouping = [name for level in levels for name in level if not match_name(name, named_already)]
    explanatory = (*_names(known), *_names(past))
    others = (*grouping, *_names(time), *explanatory, *_names(static), *marks)
    named = Named(targets, labels or ("unique_id",), others, time_parts)
    main = Source(table, reading, None, named, codes)
    # Any column that is asked of an extra table shows that its columns are meant as they stand.
    of_extra = replace(named, targets=targets + explanatory)
    encoding = main.options.encoding or "utf-8"
    code_page = WESTERN if encoding.lower().startswith("utf") else encoding
    shared = {"code_page": code_page, "usual_decimal": main.options.decimal}
    sources = [
        main,
        *(
            Source(extra_table, shared, main.dayfirst, of_extra, codes)
            for extra_table in as_tables(extra)
        ),
    ]
    warnings: list[Notice] = []

    names = {"target": as_list(target), "known": as_list(known), "past": as_list(past)}
    static = [*as_list(static), *(main.require(name, "data.hierarchy") for name in grouping)]
    uses = named_uses(sources, names | {"static": static, "ignore": marks})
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
    ids = [read_ids(source, [*filter(None, map(source.find, id_columns))]) for source in sources]
    timelines = _timelines(sources, time, ids, uses)
    if time is None:
        refuse_unnamed_calendar(
            main.columns, named, timelines[0].ticks if timelines[0].dated else None
        )
    uses = _completed(uses, sources, timelines, ids, warnings)
    specs = channels_for(sources, uses)
    dated = timelines[0].dated
    zone = (zone or timelines[0].zone) if dated else None
    if chosen is not None and chosen.dated != dated:
        have = "dates: give a unit, as in 1h" if dated else "no dates: see data.time"
        raise LagwiseError(f"data.frequency={frequency} does not fit a table with {have}.")

    if country is not None and not dated:
        raise LagwiseError("data.country needs a table with dates: see data.time.")

    main_table, *extras = (
        OpenTable(source, ids[n], timelines[n], [spec for spec in specs if spec.table == n])
        for n, source in enumerate(sources)
    )
    parts = main_table.parts(extras, zone, warnings)
    placement = chosen_placement(parts[0].groups, chosen, aggregate, events, main.notes)
    rates = [placement.frequency, *(shared_frequency(part.groups) for part in parts[1:])]
    periods_of_rows = placement.events
    ignored_by = next((spec for spec in specs if spec.role == "ignore"), None)
    specs = [spec for spec in specs if spec is not ignored_by]
    schema = Schema(
        time=timelines[0].name,
        id="/".join(id_columns) or None,
        frequency=rates[0],
        targets=tuple(spec.name for spec in specs if spec.role == "target"),
        channels=tuple(
            replace(spec, frequency=rates[spec.table]) if spec.table else spec for spec in specs
        ),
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
        thinned=placement.thinned,
        closes=placement.closes,
        cumulative=cumulative,
        code_page=code_page,
        decimal=main.decimal,
        time_parts=time_parts,
        totals=main.totals,
        ignored_periods=periods,
        ignored_by=ignored_by,
        longest_quiet=periods_of_rows.longest_quiet if periods_of_rows else 0,
    )
    if hierarchy is not None:
        schema = with_hierarchy(schema, levels)
    panel = applied(schema, parts, warnings, periods_of_rows)
    if schema.country is not None:
        panel.warnings += missing_regional(schema.country, years_covered(panel)[-1])
    return panel


# The options that describe a table are declared above, and only there.
TABLE_OPTIONS = {
    name: parameter
    for name, parameter in signature(build_dataset).parameters.items()
    if name not in ("table", "target")
}


def takes_table_options(method: Callable[P, T]) -> Callable[P, T]:
    """For a method that passes its `**table_options` on. `help` then shows each of them."""
    checked, described = naming_typos(method, *TABLE_OPTIONS.values()), build_dataset.__doc__ or ""
    options = described[described.find("        time: ") : described.find("\n\n    Returns:")]
    checked.__doc__ = f"{method.__doc__ or ''}\n\n        Table options:\n{indent(options, '    ')}"
    return checked


def as_panel(table: Table | Panel, **options: Any) -> Panel:
    """A panel as it is, or `build_dataset` of a table."""
    return table if isinstance(table, Panel) else build_dataset(table, **options)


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
    return [
        name
        for name in main.index_names
        if not (name in taken or names_time(name) or part_named(name) or main.kind(name) == "date")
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
    warnings: list[Notice],
) -> list[Use]:
    """The named columns, with the default target and the extra tables' other columns."""
    uses = list(uses)
    for number, source in enumerate(sources):
        table_uses = [use for use in uses if use.table == number]
        if both := [use.column for use in table_uses if use.column in ids[number].columns]:
            raise LagwiseError(f"Column {quoted(both[0])} is data.id; it has no other use.")
        taken = {
            *timelines[number].columns,
            *ids[number].columns,
            *(use.column for use in table_uses),
        }
        if number == 0 and not any(use.role == "target" for use in uses):
            uses.insert(0, default_target(source, taken))
        elif number and all(use.role == "target" for use in table_uses):
            unnamed = unnamed_uses(source, number, taken, warnings)
            if not table_uses and not unnamed:
                raise LagwiseError(
                    f"An extra table has no numeric column that varies: {listing(source.columns)}."
                )
            uses += unnamed
    if uses[0].table:
        raise LagwiseError(
            f"The first target, {quoted(uses[0].column)}, must be a column of the main table."
        )
    return uses
