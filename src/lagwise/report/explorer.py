"""What the page's main chart needs in the browser: the numbers, plotly.js, and explorer.js."""

import base64
import gzip
import hashlib
import json
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.data.panel import Origins
from lagwise.forecasting.tables import position_table
from lagwise.report.findings import Findings
from lagwise.report.forecast_charts import history_shown
from lagwise.report.sentences import time_labels
from lagwise.report.tables import ForecastTable, Key, column_names

# The chart holds the forecasts of so many series, and so many rows of forecasts, at most.
MOST_SERIES, MOST_ROWS = 30_000, 250_000
# Values of history: in one series, and in all.
MOST_HISTORY, MOST_IN_ALL = 5000, 400_000
SIGNIFICANT_DIGITS = 6


class Script(NamedTuple):
    """`digest` lets the page's content security policy allow this script and no other."""

    text: str
    digest: str


@cache
def plotly_script() -> Script:
    """Packed, from the installed package, which is slow to import and is not imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise LagwiseError("The report's chart needs plotly: pip install plotly")
    source = (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
    return Script(_packed(source), _digest(source))


def page_script() -> Script:
    text = files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")
    return Script(text, _digest(text.encode()))


def explored(findings: Findings) -> list[Key]:
    """The series and targets that the chart offers: the example, then the worst first."""
    ids = dict.fromkeys([findings.example, *reversed(findings.ranked), *findings.forecast_ids])
    most = min(MOST_SERIES, max(MOST_ROWS // len(findings.fitted.outputs), 1))
    return [(id, target) for id in list(ids)[:most] for target in findings.schema.targets]


def chart_data(table: ForecastTable) -> str:
    """Packed JSON. It holds columns, in which `starts` gives the first row of each key."""
    findings, keys = table.findings, table.keys
    parts = {
        "history": (table.numbered(_history(findings, keys)), ["value"]),
        "inSample": (table.numbered(findings.in_sample.table), ["forecast"]),
        "anomalies": (table.numbered(findings.in_sample.anomalies), ["value", "expected"]),
        "forecast": (table.rows, column_names(table.columns)),
    }
    stamps = [rows["time"] for rows, _ in parts.values() if len(rows)]
    times = pd.Index(pd.concat(stamps).unique()).sort_values()
    data: dict[str, Any] = {}
    for name, (rows, columns) in parts.items():
        decimals = table.decimals[rows.index]
        # The browser rounds the forecast for its table, and rounding twice could change a digit.
        cut = np.trunc if name == "forecast" else np.round
        data[name] = {
            column: _shortened(rows[column].to_numpy(), decimals, cut) for column in columns
        }
        data[name]["time"] = times.get_indexer(rows["time"]).tolist()
        data[name]["starts"] = rows.index.searchsorted(np.arange(len(keys) + 1)).tolist()
    data["anomalies"]["kind"] = parts["anomalies"][0]["kind"].tolist()
    targets = {
        target: {"steps": findings.steps(target), "shown": history_shown(findings, target)}
        for target in findings.schema.targets
    }
    data |= {
        "names": [table.name(number) for number in range(len(keys))],
        "targetOf": [target for _, target in keys],
        "targets": list(targets.items()),
        "decimals": table.decimals.tolist(),
        "columns": list(table.columns.items()),
        "labels": time_labels(times),
        "places": _places(times),
        "dated": isinstance(times, pd.DatetimeIndex),
    }
    return _packed(json.dumps(data, separators=(",", ":"), allow_nan=False).encode())


def _history(findings: Findings, keys: list[Key]) -> pd.DataFrame:
    panel, parts = findings.in_sample.panel, {}
    rows, ids = min(MOST_HISTORY, max(MOST_IN_ALL // len(keys), 1)), {id for id, _ in keys}
    panel = panel.only(np.array([series.id in ids for series in panel.series]))
    for target in panel.schema.targets:
        stop = panel.newest(target, panel.ends) + 1
        at = Origins.between((stop - rows).clip(0), stop)
        values = panel.channel(target).observed(at.owner, at.position[:, None])
        index = pd.MultiIndex.from_arrays([at.owner, at.position])
        parts[target] = pd.DataFrame(values, index, ["value"])
    return position_table(panel, parts)


def _places(times: pd.Index) -> list[Any]:
    """Along the axis. plotly knows no zones, so it gets local times that never run backwards."""
    if not isinstance(times, pd.DatetimeIndex):
        return times.tolist()
    return np.datetime_as_string(np.maximum.accumulate(times.tz_localize(None).to_numpy())).tolist()


def _shortened(values: np.ndarray, decimals: np.ndarray, cut: Callable) -> list[float | None]:
    """Finer than the tables' `decimals`, and None in gaps."""
    sizes = np.where(np.abs(values) > 0, np.abs(values), 1)
    digits = np.maximum(SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(sizes)), decimals + 2)
    scale = 10.0 ** digits.clip(max=300)
    rounded = (cut(values * scale) / scale).astype(object)
    rounded[np.isnan(values)] = None
    return rounded.tolist()


def _packed(content: bytes) -> str:
    """A third of the size, and with no character that means anything in HTML."""
    return base64.b64encode(gzip.compress(content, compresslevel=4, mtime=0)).decode()


def _digest(source: bytes) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source).digest()).decode()}'"
