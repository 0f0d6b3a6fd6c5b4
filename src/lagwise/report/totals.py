"""Totals in words and as a table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lagwise.core.names import quoted
from lagwise.report.accuracy import Accuracy, coverage_in, rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import alike, held, number, percent, time_labels, too_narrow
from lagwise.report.tables import column_names, forecast_columns, row_cells


def leading_total(findings: Findings) -> str:
    """The one total that leads, with its narrowest interval."""
    if (totals := findings.totals) is None:
        return ""
    if "by" in totals:
        totals = totals[totals["by"] == totals["by"].iloc[0]]
    rows = rows_of(totals, target=findings.target, id=findings.example)
    if len(rows) != 1:
        return ""
    row, level = rows.iloc[0], min(findings.shown.levels)
    total, low, high = row[["forecast", f"lower_{level:g}", f"upper_{level:g}"]]
    show, whose = alike([total, low, high]), ""
    if findings.many:
        whose = f" of {quoted(findings.example)}" if "id" in rows else " of all series"
    span = f"over the {findings.schema.frequency.duration(int(row['step']))}"
    if "observed" in rows:
        span = "from {} to {}".format(*_period(row))
    interval = f"{level:g}% interval {show(low)} to {show(high)}"
    return f"Total{whose} {span}: {show(total)} ({interval})."


def held_out_totals(accuracy: Accuracy) -> str:
    """How the totals did, under the first way of grouping."""
    lines = accuracy.summary.get("totals", [])
    lines = [line for line in lines if line.get("target", accuracy.target) == accuracy.target]
    if not lines:
        return ""
    line, by = lines[0], lines[0].get("by")
    if by is None:
        whose = " of single series" if accuracy.many else ""
    else:
        whose = " of all series" if by == "all" else f" by {by}"
    share = line["percent_error"]
    off = number(line["mae"]) if share is None else percent(share / 100)
    coverage = coverage_in(line)
    words = f"Held-out totals{whose} were off by {off} on average"
    if coverage:
        words += f", and the {held(coverage)}"
    if too_narrow(coverage):
        words += ", so they were too narrow"
    return f"{words}."


def totals_table(findings: Findings, most: int) -> tuple[list[str], list[list[str]]] | None:
    """The headers and the first rows of the totals, unless a sentence says all of it."""
    if findings.totals is None:
        return None
    if len(table := rows_of(findings.totals, target=findings.target).head(most)) < 2:
        return None
    names = table.iloc[:, : table.columns.get_loc("time")].drop(columns="target", errors="ignore")
    names = names[["id"]] if "id" in names else names.drop(columns="by", errors="ignore")
    columns = forecast_columns(findings, "total")
    if "observed" in table and table["observed"].any():
        columns = {"observed": ["observed"]} | columns
    lines = [["series", "period", *columns]]
    for name, row in zip(names.to_numpy(), table.to_dict("records"), strict=True):
        label = "/".join(str(part) for part in name if pd.notna(part)) or "all"
        period = " to ".join(dict.fromkeys(_period(row)))
        show = alike([row[column] for column in column_names(columns)])
        lines.append([label, period, *row_cells(row, columns, show)])
    headers, *rows = lines if findings.many else [line[1:] for line in lines]
    return headers, rows


def _period(total: Mapping[str, Any]) -> list[str]:
    return time_labels(pd.Index([total["time"], total["end"]]))
