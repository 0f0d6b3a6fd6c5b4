"""Totals in words and as a table."""

import pandas as pd

from lagwise.names import quoted
from lagwise.report.accuracy import Accuracy, coverage_in, rows_of
from lagwise.report.findings import Findings
from lagwise.report.headers import spread_columns, time_labels
from lagwise.report.sentences import alike, held, number, percent, too_narrow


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
        span = "from {} to {}".format(*time_labels(pd.Index([row["time"], row["end"]])))
    interval = f"{level:g}% interval {show(low)} to {show(high)}"
    return f"Total{whose} {span}: {show(total)} ({interval})."


def held_out_totals(accuracy: Accuracy) -> str:
    """How the totals did, under the first way of grouping."""
    lines = accuracy.summary.get("totals", [])
    lines = [line for line in lines if line.get("target", accuracy.target) == accuracy.target]
    if not lines:
        return ""
    line, by = lines[0], lines[0].get("by")
    whose = {None: " of single series" * accuracy.many, "all": " of all series"}.get(
        by, f" by {by}"
    )
    share = line["percent_error"]
    off = number(line["mae"]) if share is None else percent(share / 100)
    coverage = coverage_in(line)
    words = f"Held-out totals{whose} were off by {off} on average"
    narrow = ", so they were too narrow" * too_narrow(coverage)
    return words + (f", and the {held(coverage)}{narrow}." if coverage else ".")


def totals_table(findings: Findings, most: int) -> tuple[list[str], list[list[str]]] | None:
    """The headers and the first rows of the totals, unless a sentence says all of it."""
    if findings.totals is None:
        return None
    if len(table := rows_of(findings.totals, target=findings.target).head(most)) < 2:
        return None
    names = table.iloc[:, : table.columns.get_loc("time")].drop(columns="target", errors="ignore")
    names = names[["id"]] if "id" in names else names.drop(columns="by", errors="ignore")
    begun = "observed" in table and table["observed"].any()
    columns = {"observed": ["observed"]} if begun else {}
    columns |= {"total": ["forecast"]} | spread_columns(findings)
    cells = []
    for name, row in zip(names.to_numpy().tolist(), table.to_dict("records"), strict=True):
        show = alike([row[name] for own in columns.values() for name in own])
        label = "/".join(str(part) for part in name if pd.notna(part)) or "all"
        times = dict.fromkeys(time_labels(pd.Index([row["time"], row["end"]])))
        values = (" to ".join(show(row[n]) for n in own) for own in columns.values())
        cells.append([*[label] * findings.many, " to ".join(times), *values])
    return [*["series"] * findings.many, "period", *columns], cells
