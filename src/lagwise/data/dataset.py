"""Infers the schema of the tables that a model is to learn from, and applies it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import signature
from itertools import chain
from numbers import Real
from textwrap import indent
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.clock import require_zone
from lagwise.core.errors import LagwiseError, P, T, naming_typos, require_choice, require_flag
from lagwise.core.frequency import DAY, DAYS_A_WEEK, WEEK, Frequency, parse_frequency
from lagwise.core.names import column_error, listing, match_name
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.columns import (
    as_list,
    as_lists,
    channels_for,
    default_inputs,
    default_target,
    named_uses,
)
from lagwise.data.grid import MONTH_END, RARE, grid_of_periods
from lagwise.data.groups import listed_levels, with_hierarchy
from lagwise.data.holidays import require_country, require_years, years_covered
from lagwise.data.ingestion import applied, as_tables
from lagwise.data.keys import find_timeline, read_ids
from lagwise.data.panel import Panel
from lagwise.data.placement import Placement, chosen_placement, shared_frequency, voters_of
from lagwise.data.rows import AGGREGATES, Rows
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Series
from lagwise.data.source import Source, Table
from lagwise.data.tables import OpenTable
from lagwise.io.date_numbers import names_time, part_named, refuse_unnamed_calendar
from lagwise.io.frames import column_name, releasing_arrow_memory
from lagwise.io.numbers import require_code
from lagwise.io.reading import WESTERN, Named, is_autogluon, usual_id


@releasing_arrow_memory()
def build_dataset(
    table: Table,
    *,
    target: object = None,
    time: object = None,
    known: object = (),
    past: object = (),
    static: object = (),
    compare: object = (),
    extra: object = (),
    id: object = None,
    country: str | None = None,
    frequency: object = None,
    aggregate: str | None = None,
    events: bool | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    missing: object = None,
    sparse: object = None,
    ignore: object = None,
    cumulative: bool = False,
    hierarchy: object = None,
    reading: Mapping[str, Any] | None = None,
) -> Panel:
    """Put a table, and any extra tables, on regular time grids. See also docs/data.md.

    Args:
        table: A pandas, polars or Arrow table, a Series, a 1-D array or list, or a file's path.
        target: The column to forecast, or several. None means the only numeric column; "y" in
            a table that has "ds"; or "target" in one that has "item_id" and "timestamp".
        time: The time column, or a list of its parts from the year down. None detects it, and
            False takes the rows in order.
        known: Explanatory columns whose values are known in advance.
        past: Explanatory columns that are known only up to the present.
        static: Columns that hold one value for each of many series, as numbers or text.
        compare: Columns that hold somebody else's forecasts of the first target, each in the row
            that it is for. They are scored beside ours, and are never inputs.
        extra: Further tables of explanatory series, each at its own frequency.
        id: The column or columns that tell series apart. None means "unique_id", if there is one;
            "item_id" beside "timestamp" and "target"; or a MultiIndex's levels beside its time.
        country: Whose public holidays are known inputs, such as "PL", or "DE-BY" for a region.
        frequency: The time step, such as "15min", "D" or "MS". None detects it.
        aggregate: How to combine rows that share a time or a step: "mean", "sum", "median", "min",
            "max", "first" or "last".
        events: Whether a period with no rows has a value and is no gap: 0 under "sum", and the
            value before it under "last". None tells by the rows, and asks if they leave a doubt.
        timezone: The zone of local times, such as "Europe/Warsaw". Times that have a zone are
            converted to it.
        stamps: Whether a row's time is the "start" or the "end" of its period. None means the
            start, but asks if that is in doubt and matters.
        missing: Numbers or words that stand for a missing value, such as [-200]. None looks for
            such numbers, and [] takes every number as it is.
        sparse: Columns whose empty cells are 0, as a discount's are on other days. Other inputs
            keep the value before. None asks if a known column is mostly empty.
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
    if events and aggregate not in ("sum", "last"):
        raise LagwiseError(
            "data.events=true needs data.aggregate=sum, for a period with no rows to be 0, or "
            "data.aggregate=last, for it to keep the last value."
        )
    require_flag("data.cumulative", cumulative)
    if cumulative and aggregate in ("sum", "mean", "median"):
        raise LagwiseError(
            "A running total has the last reading of a step: set data.aggregate=last."
        )
    aggregate = aggregate or ("last" if cumulative and frequency is not None else None)
    events = bool(events) if cumulative else events
    marks = [ignore] if isinstance(ignore, str) else []
    periods = () if marks else _periods(ignore)
    chosen = None if frequency is None else parse_frequency(frequency)
    country = None if country is None else require_country(country)
    zone = None if timezone is None else require_zone(timezone)
    codes = None if missing is None else tuple(map(require_code, as_list(missing)))
    targets, labels, times, statics = map(_names, (target, id, time, static))
    time_parts = times if isinstance(time, list) and times[1:] else ()
    if isinstance(time, list):
        time = "/".join(times) or None
    levels = listed_levels(hierarchy)
    grouping = [name for name in chain(*levels) if not match_name(name, labels + statics)]
    explanatory = _names(known) + _names(past)
    others = (*grouping, *_names(time), *explanatory, *statics, *marks, *_names(compare))
    named = Named(targets, labels or ("unique_id",), others, time_parts)
    main = Source(table, reading or {}, named, codes)
    # Any column that is asked of an extra table shows that its columns are meant as they stand.
    of_extra = replace(named, targets=targets + explanatory)
    encoding = main.options.encoding or WESTERN
    code_page = WESTERN if encoding.lower().startswith("utf") else encoding
    shared = {
        "code_page": code_page,
        "usual_decimal": main.options.decimal,
        "usual_dayfirst": main.facts.dayfirst,
    }
    sources = [main] + [Source(further, shared, of_extra, codes) for further in as_tables(extra)]
    warnings: list[Notice] = []

    static = as_list(static) + [main.require(name, "data.hierarchy") for name in grouping]
    roles = {"target": target, "known": known, "past": past, "static": static, "ignore": marks}
    uses = named_uses(sources, roles | {"compare": compare})
    if time is None and is_autogluon(main.columns):
        time = "timestamp"
    id_columns = [
        main.require(name, "data.id")
        for name in labels or filter(main.find, [usual_id(main.columns)])
    ]
    if id is None and not id_columns and aggregate is None:
        id_columns = _index_ids(main, time, uses)
    tables = [
        _opened(source, number, named, id_columns, time, uses, warnings)
        for number, source in enumerate(sources)
    ]
    if uses[0].table:
        raise column_error(uses[0].source, "is the first target, so must be in the main table.")
    specs = channels_for(sources, uses, [*map(main.find, chain(*levels))], sparse)
    compared = tuple(spec for spec in specs if spec.role == "compare")
    specs = [spec for spec in specs if spec not in compared]
    for spec in specs:
        tables[spec.table].specs.append(spec)
    first, *extras = tables
    dated = first.timeline.dated
    if chosen and chosen.dated != dated:
        raise LagwiseError(
            "data.frequency needs a unit, as in 1h, if the table has dates, and none if it has no "
            "dates: see data.time."
        )

    if country and not dated:
        raise LagwiseError("data.country needs a table with dates: see data.time.")

    first.parts(extras, zone, warnings)
    series = list(first.groups.values())
    placement = chosen_placement(series, chosen, aggregate, events, country, main.note)
    rates = [None, *map(_rate_of_extra, extras)]
    schema = Schema(
        time=first.timeline.name,
        id="/".join(id_columns) or None,
        frequency=placement.frequency,
        targets=tuple(spec.name for spec in specs if spec.role == "target"),
        channels=tuple(
            replace(spec, frequency=rates[spec.table]) for spec in specs if spec.role != "ignore"
        ),
        zone=series[0].zone,
        aggregate=placement.aggregate,
        resampled=placement.resampled,
        dayfirst=main.facts.dayfirst,
        time_ignored=time is False,
        country=country,
        ids=first.ids.columns,
        text_ids=first.ids.text_columns,
        layout=main.options.layout,
        missing=codes,
        events=placement.events is not None,
        thinned=placement.thinned,
        closes=placement.closes,
        closed_days=placement.closed_days,
        days_off=placement.frequency.span == DAY and _omits_days_off(series, placement),
        cumulative=cumulative,
        code_page=code_page,
        decimal=main.facts.decimal,
        time_parts=time_parts,
        totals=tuple(main.facts.totals),
        ignored_periods=periods,
        ignored_by=next((spec for spec in specs if spec.role == "ignore"), None),
        longest_quiet=placement.events.longest_quiet if placement.events else 0,
        closing=stamps == "end",
        moving_holidays=country is not None,
        compared=compared,
    )
    if hierarchy is not None:
        schema = with_hierarchy(schema, levels)
    panel = applied(schema, tables, warnings, placement.events)
    _check_stamps(panel, stamps)
    if sparse is None:
        _refuse_mostly_empty(panel)
    if country:
        require_years(country, years_covered(panel))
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


def _periods(given: object) -> tuple[tuple[str, ...], ...]:
    """From pairs of times, or from one such pair."""
    return tuple(tuple(map(_text, pair)) for pair in as_lists(given) if pair)


def _text(time: object) -> str:
    return f"{time:.15g}" if isinstance(time, Real) else str(time)


def _index_ids(main: Source, time: object, uses: list[ChannelSpec]) -> list[str]:
    """The levels of a MultiIndex that tell apart the rows of one time."""
    if len(main.facts.levels) < 2:
        return []
    taken = [use.source for use in uses if not use.table]
    timeline = find_timeline(main, read_ids(main, ()), time, taken)
    if not pd.Index(timeline.ticks).has_duplicates:
        return []
    taken += timeline.columns
    return [
        name
        for name in filter(main.find, main.facts.levels)
        if not (name in taken or names_time(name) or part_named(name) or main.kind(name) == "date")
    ]


def _opened(
    source: Source,
    number: int,
    named: Named,
    id_columns: list[str],
    time: object,
    uses: list[ChannelSpec],
    warnings: list[Notice],
) -> OpenTable:
    """A table with no channels yet. Its default target or its default inputs join the `uses`."""
    ids = read_ids(source, [*filter(None, map(source.find, id_columns))])
    roles = {use.source: use.role for use in uses if use.table == number}
    if number and time is not False and not source.find(time):
        time = None
    taken = [*roles, *ids.columns]
    timeline = find_timeline(source, ids, time, taken)
    if time is None and not number:
        refuse_unnamed_calendar(source.columns, named, timeline.ticks if timeline.dated else None)
    if time is not None and timeline.columns == (timeline.name,) and timeline.name in taken:
        raise column_error(timeline.name, "is the time; it has no other use.")
    for name in roles.keys() & ids.columns:
        raise column_error(name, "is data.id; it has no other use.")
    taken += timeline.columns
    free = [name for name in source.value_names if name not in taken]
    if not number and all(use.role != "target" for use in uses):
        name = default_target(source, free)
        uses.insert(0, ChannelSpec(name, name, "target"))
    elif number and set(roles.values()) <= {"target"}:
        inputs = default_inputs(source, free, warnings)
        if not (roles or inputs):
            raise LagwiseError(
                f"An extra table has no numeric column that varies: {listing(source.columns)}."
            )
        uses += [ChannelSpec(name, name, "past", table=number) for name in inputs]
    return OpenTable(source, ids, timeline, [])


def _rate_of_extra(table: OpenTable) -> Frequency:
    rate = shared_frequency(table.groups.values())
    # In a list of events, a weekday with no row is no day off.
    listed = rate.unit == "workday" and any(spec.sparse for spec in table.specs)
    return Frequency("day") if listed else rate


def _omits_days_off(series: list[Rows], placement: Placement) -> bool:
    """Whether a day with no value may be closed. It is a gap if the user chose to have that day."""
    observed = np.concatenate([np.trim_zeros(rows.observed) for rows in voters_of(series)])
    chosen = placement.resampled and not placement.aggregate
    return not chosen and bool((~observed).sum() <= RARE * len(observed))


def _refuse_mostly_empty(panel: Panel) -> None:
    """A known amount that is seldom given could hold until the next, or be for its step alone."""
    target = panel.schema.target
    for spec in panel.schema.channels:
        if not spec.known or spec.indicator:
            continue
        parts = []
        for series in panel.series:
            part = series.values(spec.name)
            if not spec.table:
                # A step whose target is 0 or a gap may have had no row.
                part = part[: series.length][abs(series.values(target)) > 0]
            parts.append(part[np.isfinite(part).cumsum() > 0])  # a column may begin late
        values = np.concatenate(parts)
        if np.isnan(values).sum() > len(values) / 2 and not (values == 0).any():
            raise column_error(
                spec.source,
                f"is mostly empty. Set data.sparse=[{spec.source}] if "
                "an empty cell is 0, as of a discount, or data.sparse=[] if the value before it "
                "holds, as of a price.",
            )


def _check_stamps(panel: Panel, stamps: str | None) -> None:
    """Taken for starts, the ends of periods would show finer tables ahead, and move holidays."""
    schema, step = panel.schema, panel.schema.frequency
    if stamps is not None:
        require_choice("data.stamps", stamps, ("start", "end"))
        if schema.closing and schema.placement.gathers:
            raise LagwiseError("data.stamps=end is for rows of one step: leave out data.frequency.")
        return
    finer = [spec for spec in schema.channels if schema.frequency_of(spec).span < step.span]
    weeks = step.unit == "day" and step.count > 1
    for series in panel.series if step.dated and (finer or (weeks and schema.country)) else ():
        if _may_close(series, schema, finer):
            raise LagwiseError(
                f"Does {series.grid.show(series.length - 1)} begin or end its {step.step_name}? "
                "That decides which holidays, and which values of finer tables, belong to it. Set "
                "data.stamps=start or data.stamps=end; pandas stamps a week with its end."
            )


def _may_close(series: Series, schema: Schema, finer: list[ChannelSpec]) -> bool:
    grid, step = series.grid, schema.frequency
    if grid.day == MONTH_END:
        return False
    ticks = grid.ticks(series.length - np.array([2, 1]))
    calendar = grid_of_periods(
        ticks, Frequency("day", DAYS_A_WEEK) if step.span % WEEK == 0 else step, grid.zone
    )
    if (calendar.starts(calendar.containing(ticks)) != ticks).any():
        return True
    # A date plainly names its day, and the 1st its month.
    if schema.placement.gathers or step.span == DAY or step.unit == "month":
        return False
    # A finer table that reaches the last step's stamp, and no further, suggests an end as well.
    channels = (series.channels[spec.name] for spec in finer if not spec.known)
    lasts = (channel.grid.ticks([len(channel.values) - 1]) for channel in channels if channel.grid)
    named = re.search(r"(?<![a-z])end|ending", str(schema.time).lower())
    return bool(named) or any(ticks[0] < last <= ticks[1] for last in lasts)
