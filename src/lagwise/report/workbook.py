"""The sheets that follow the long table in a workbook, for a reader who works in one."""

import pandas as pd

from lagwise.core.limits import MAX_SHEET_COLUMNS
from lagwise.data.schema import with_id_columns
from lagwise.io.writing import Sheets
from lagwise.report.accuracy import method_name
from lagwise.report.findings import Findings
from lagwise.report.sentences import time_labels

MEASURES = ["mae", "wape", "percent_bias", "mase"]


def sheets(findings: Findings) -> Sheets:
    """Those that there is something to put in."""
    found = {"by period": _by_period(findings), "totals": findings.totals}
    if backtest := findings.backtest:
        methods = {
            method_name(method): backtest.scores_by(of=method).filter(["target", *MEASURES])
            for method in ("forecast", *backtest.rivals)
        }
        found["accuracy"] = pd.concat(methods, names=["method"]).reset_index(0)
        if backtest.compared:
            found["comparison"] = backtest.comparison.loc[:, :"high"]
        if findings.many:
            rivals = [f"{rival}_mae" for rival in backtest.rivals]
            table = backtest.by_series.filter(["id", "target", *MEASURES, *rivals])
            found["accuracy by series"] = with_id_columns(table, findings.schema)
    return {title: table for title, table in found.items() if table is not None}


def _by_period(findings: Findings) -> pd.DataFrame | None:
    """A row for each series: as many of its newest values as there are steps, then its forecast."""
    forecast, ids = findings.outlook.forecast, set(findings.ranked.index)
    actual = findings.recent(ids, len(findings.steps(findings.target))).assign(kind="actual")
    both = pd.concat([actual, forecast.assign(kind="forecast", value=forecast["forecast"])])
    if both.groupby(["kind", "time"]).ngroups + len(both.columns) > MAX_SHEET_COLUMNS:
        return None
    both["target"] = both.get("target", findings.target)
    keys = list(both.filter(["id", "target"]))
    table = both.pivot(index=keys, columns=["kind", "time"], values="value").sort_index(axis=1)
    table.columns = [
        f"{kind}\n{label}"
        for kind in table.columns.unique("kind")
        for label in time_labels(table[kind].columns)
    ]
    return with_id_columns(table.reset_index(), findings.schema)
