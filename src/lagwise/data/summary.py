"""The notes and warnings that tell a user how a table was read, and what is missing."""

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, listing, quoted
from lagwise.core.notices import Notice
from lagwise.data.holidays import missing_years, years_covered
from lagwise.data.panel import Panel
from lagwise.data.schema import ChannelSpec, Schema, columns_of
from lagwise.data.series import Series


def describe(schema: Schema, series: list[Series]) -> list[Notice]:
    steps = counted(sum(member.length for member in series), schema.frequency.step_name)
    first = series[0]
    if schema.id is not None:
        extent = f"{len(series):,} series by {listing(schema.ids)}, {steps} in all"
    else:
        extent = f"{steps} from {first.grid.show(0)} to {first.grid.show(first.length - 1)}"
    time = "" if schema.time is None else f" by {quoted(schema.time)}"
    lines = [f"Target {listing(schema.targets)}{time}: {schema.frequency.label}, {extent}."]
    for role in ("known", "past", "static"):
        for table in (0, *schema.extra_tables):
            if specs := [spec for spec in schema.of_table(table) if spec.role == role]:
                rate = f" ({specs[0].frequency.label})" if specs[0].frequency else ""
                columns = listing(columns_of(specs))
                lines.append(f"{role.capitalize()} columns{rate}: {columns}.")
    if schema.country and not _years_without_holidays(schema, series):
        lines.append(f"The public holidays of {schema.country} are known inputs.")
    if sparse := dict.fromkeys(spec.source for spec in schema.channels if spec.sparse):
        lines.append(f"An empty cell of {listing(sparse)} is taken as no event.")
    return [Notice("columns", line) for line in lines]


def describe_gaps(schema: Schema, series: list[Series]) -> list[Notice]:
    # The indicators of one text column share their gaps.
    columns = {(spec.table, spec.source): spec for spec in schema.channels}
    lines = []
    for spec in columns.values():
        missing, total = np.sum([missing_steps(spec, member) for member in series], axis=0).tolist()
        column = quoted(spec.source)
        if missing and spec.role == "target":
            filling = "take the last value before them"
            if schema.gap_seasons(spec.name):
                filling = "are estimated from the season and the level before them"
            template = (
                "{column} is missing at {missing} of {total:{step}}. As inputs, these "
                f"{filling}; they are never trained on or scored."
            )
            step = (spec.frequency or schema.frequency).step_name
            lines.append(
                Notice("gaps", template, column=column, missing=missing, total=total, step=step)
            )
        elif missing:
            template = "Missing values take the last value before them: {missing} of {column}."
            lines.append(Notice("gaps", template, missing=missing, column=column))
    return lines + _years_without_holidays(schema, series)


def _years_without_holidays(schema: Schema, series: list[Series]) -> list[Notice]:
    if schema.country is None or not series[0].grid.dated:
        return []
    return missing_years(schema.country, years_covered(Panel(schema, series)))


def missing_steps(spec: ChannelSpec, series: Series) -> tuple[int, int]:
    """The number of missing steps and of all steps, within the time that the series covers."""
    channel = series.channels[spec.name]
    first, stop = 0, series.length
    if channel.grid is not None:
        first = int(series.containing(spec.name, [0])[0])
        stop = max(int(series.newest(spec.name, [series.length - 1])[0]) + 1, first)
    within = channel.values[max(first, 0) : max(stop, 0)]
    return stop - first - int(np.count_nonzero(~np.isnan(within))), stop - first


def require_overlap(schema: Schema, series: list[Series]) -> None:
    """Raise if a column has no values in the target's time range, which suggests a wrong file."""
    for spec in schema.channels:
        missing, total = np.sum([missing_steps(spec, member) for member in series], axis=0)
        if total and missing == total:
            advice = "Check the dates of data.extra." if spec.table else "Check the file."
            raise LagwiseError(
                f"The {'extra ' if spec.table else ''}column {quoted(spec.source)} has no values "
                f"within the time that the target covers. {advice}"
            )
