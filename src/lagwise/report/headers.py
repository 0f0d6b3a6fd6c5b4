"""What heads the columns and the rows of a table of forecasts."""

import numpy as np
import pandas as pd

from lagwise.report.findings import Findings


def point_name(findings: Findings) -> str:
    return "mean forecast" if findings.request.point == "mean" else "forecast"


def quantile_names(findings: Findings) -> dict[str, str]:
    """The label of each column of a quantile that was asked for."""
    asked = findings.request.quantiles.items()
    return {name: f"{100 * p:g}% quantile" for name, p in asked if name.startswith("quantile_")}


def spread_columns(findings: Findings) -> dict[str, list[str]]:
    """The header of each quantile and interval, with the one or two columns that it shows."""
    columns = {label: [name] for name, label in quantile_names(findings).items()}
    for level in findings.shown.levels:
        columns[f"{level:g}% interval"] = [f"lower_{level:g}", f"upper_{level:g}"]
    return columns


def time_labels(times: pd.Index) -> list[str]:
    """Local times, as short as they can be. One that the clocks repeat gets its offset."""
    if not isinstance(times, pd.DatetimeIndex):
        return [f"{time:.15g}" for time in times]
    local = times.tz_localize(None)
    labels = local.astype(str)
    if not (local.second.any() or local.microsecond.any()):
        labels = labels.str[: len("2024-01-31 23:59")]
    labels = labels.tolist()
    for place in np.flatnonzero(local.duplicated(keep=False)):
        labels[place] += f" {times[place]:%z}"
    return labels
