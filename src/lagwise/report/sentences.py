"""Numbers, times and lists as people write them, and the headers and cells of tables."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.names import quoted
from lagwise.evaluation.scores import ROUNDING
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings

INPUTS_NAMED = 3
# A lag with less than this share of the leading one's squared derivatives is not named.
NEGLIGIBLE_LAG = 0.02
# Percentage points by which intervals may miss their level before the reader is told.
COVERAGE_SLACK = 10
# Larger numbers get an exponent.
TRILLION = 1e12

# Each header of a table, with the column that its cells show, or the two of an interval.
Columns = dict[str, list[str]]


def number(value: float | None) -> str:
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 999.5 <= abs(value) < TRILLION else f"{value:.3g}"


def percent(value: float) -> str:
    return f"{value:.2g}%" if value < 10 else f"{value:,.0f}%"


def held(coverage: Mapping[str, float]) -> str:
    """As "80% and 95% intervals held 78% and 96%"."""
    levels = joined(f"{level}%" for level in coverage)
    return f"{levels} intervals held {joined(f'{share:.0f}%' for share in coverage.values())}"


def too_narrow(coverage: Mapping[str, float]) -> str:
    """A clause that says so, if they were."""
    narrow = any(share < float(level) - COVERAGE_SLACK for level, share in coverage.items())
    return ", so they were too narrow" if narrow else ""


def decimals_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Those that give two digits of the distance from `low` to `high`."""
    size = np.maximum(-low, high)
    # Values that differ by rounding alone need no more digits than one of them.
    spread = np.where(high - low > ROUNDING * size, high - low, size)
    return (1 - np.floor(np.log10(np.where(spread > 0, spread, 1)))).clip(0, 20).astype(int)


def alike(values: ArrayLike, sign: str = "") -> Callable[..., str]:
    """A format with the decimals that tell these values apart, however far they lie from 0."""
    low, high = np.nanmin(values), np.nanmax(values)
    decimals = decimals_between(low, high)
    form = f"z,.{decimals}f" if max(-low, high) < TRILLION and decimals < 9 else "z.3g"
    return lambda value: format(value, sign + form)


def joined(words: Iterable[str]) -> str:
    """As "a, b and c"."""
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last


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


def point_name(findings: Findings) -> str:
    return "mean forecast" if findings.request.point == "mean" else "forecast"


def quantile_names(findings: Findings) -> dict[str, str]:
    """The label of each column of a quantile that was asked for."""
    asked = findings.request.quantiles.items()
    return {name: f"{100 * p:g}% quantile" for name, p in asked if name.startswith("quantile_")}


def forecast_columns(findings: Findings, point_header: str = "") -> Columns:
    """The point forecast, each quantile that was asked for, and each interval."""
    columns = {point_header or point_name(findings): ["forecast"]}
    columns |= {label: [name] for name, label in quantile_names(findings).items()}
    for level in findings.shown.levels:
        columns[f"{level:g}% interval"] = [f"lower_{level:g}", f"upper_{level:g}"]
    return columns


def column_names(columns: Columns) -> list[str]:
    return list(chain(*columns.values()))


def row_cells(row: Mapping[str, Any], columns: Columns, show: Callable[..., str]) -> list[str]:
    return [" to ".join(show(row[name]) for name in names) for names in columns.values()]


def timed_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With each `time`, and the `end` of a total, as text."""
    stamps = table.filter(["time", "end"])
    codes, times = pd.factorize(stamps.melt()["value"])
    labels = np.take(time_labels(times), codes).reshape(stamps.T.shape)
    return table.assign(**dict(zip(stamps, labels, strict=True))).to_dict("records")


def telling_lags(findings: Findings) -> str:
    """A sentence, after a space, on the target's lags that the nearest step responds to most."""
    explanation, frequency = findings.explanation, findings.schema.frequency
    if explanation.member is None:
        return ""
    step = min(explanation.selections)
    inputs = explanation.shares.get(step, rows_of(explanation.kept, step=step))
    # A single lag, or the mean of a few. Other inputs, such as features, keep their own names.
    spans = inputs["input"].str.extract(
        rf"^(?:mean of )?{re.escape(findings.target)} (?:over )?lags? (\d+(?: to \d+)?)$"
    )[0]
    if "ssd" in inputs:
        spans = spans[inputs["ssd"] >= NEGLIGIBLE_LAG * inputs["ssd"][spans.notna()].max()]
    if not (names := joined(spans.dropna().head(INPUTS_NAMED))):
        return ""
    whose = "" if explanation.id is None else f" in {quoted(explanation.id)}"
    which = "lags that matter most" if " " in names else "lag that matters most"
    return (
        f" The {which}{whose}, {frequency.duration(step)} ahead: {names} "
        f"(1 is the newest {frequency.step_name.replace('step', 'value')})."
    )
