"""The page's many forecasts: as tables, and as numbers and scripts for its chart."""

import base64
import gzip
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from importlib.metadata import distribution
from importlib.resources import files
from itertools import product, starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.evaluation.explanation import USUAL_LEVEL
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import (
    column_names,
    decimals_between,
    forecast_columns,
    row_cells,
    time_labels,
    timed_rows,
)

# The chart holds the forecasts of so many series, and so many rows of forecasts, at most.
MOST_SERIES, MOST_ROWS = 30_000, 250_000
# Values of history: in one series, and in all.
MOST_HISTORY, MOST_IN_ALL = 5000, 400_000
SIGNIFICANT_DIGITS = 6
# The page has so many rows as plain HTML.
MOST_LISTED = 5000


class Script(NamedTuple):
    """`digest` lets the page's content security policy allow this script and no other."""

    text: str
    digest: str


@cache
def plotly_script() -> Script:
    """Packed, from the installed package, which is slow to import and is not imported."""
    path: Any = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    source = path.read_bytes()
    return Script(_packed(source), _digest(source))


def page_script() -> Script:
    text = files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")
    return Script(text, _digest(text.encode()))


class ForecastTable:
    """The forecasts that the page can show: the example's, then the worst first.

    Attributes:
        names: What each pair of `ids` and `targets` is called. Its place here is its key.
        rows: Their forecasts, indexed by the key. With no forecast, there are none.
        decimals: For each key, those that give the spread of its forecast two digits.
    """

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        most = min(MOST_SERIES, max(MOST_ROWS // len(findings.fitted.outputs), 1))
        self.ids, self.targets = pd.Index(findings.leading(most)), pd.Index(findings.schema.targets)
        form = "{1}" if not findings.many else "{0}: {1}" if len(self.targets) > 1 else "{0}"
        self.names = list(starmap(form.format, product(self.ids, self.targets)))
        if findings.forecast is None:
            self.rows, self.columns = self._numbered(findings.in_sample.table[:0]), {}
        else:
            self.rows, self.columns = self._numbered(findings.forecast), forecast_columns(findings)
        self.headers = [findings.schema.time or "row", *self.columns]
        by_key = self.rows[column_names(self.columns)].astype(float).groupby(level=0)
        ends = by_key.min().min(axis=1), by_key.max().max(axis=1)
        self.decimals = decimals_between(*(end.reindex(range(len(self.names))) for end in ends))

    def listed(self) -> list[tuple[str, list[list[str]]]]:
        """The name and the cells of the first, and of as many more as fit in `MOST_LISTED` rows."""
        rows, tables = self.rows, defaultdict(list)
        if len(rows) > MOST_LISTED:
            rows = rows[rows.index < max(rows.index[MOST_LISTED], 1)]
        for key, row in zip(rows.index, timed_rows(rows), strict=True):
            show = f"{{:z,.{self.decimals[key]}f}}".format
            tables[key].append([row["time"], *row_cells(row, self.columns, show)])
        return list(zip(self.names, tables.values(), strict=False))

    def chart_data(self) -> str:
        """Packed JSON. It holds columns, in which `starts` gives the first row of each key."""
        findings, anomalies = self.findings, self._numbered(self.findings.in_sample.anomalies)
        most = min(MOST_HISTORY, max(MOST_IN_ALL // len(self.names), 1))
        parts = {
            "history": (self._numbered(findings.recent(self.ids, most)), ["value"]),
            "inSample": (self._numbered(findings.in_sample.table), ["forecast"]),
            "anomalies": (anomalies, ["value", "expected"]),
            "forecast": (self.rows, column_names(self.columns)),
        }
        stamps = [rows["time"] for rows, _ in parts.values() if len(rows)]
        times = pd.Index(pd.concat(stamps).unique()).sort_values()
        data: dict[str, Any] = {}
        for name, (rows, columns) in parts.items():
            # The browser rounds the forecast for its table. Rounding twice could change a digit.
            cut = np.trunc if name == "forecast" else np.round
            data[name] = {
                **{key: _shortened(rows[key], self.decimals[rows.index], cut) for key in columns},
                "time": times.get_indexer(rows["time"]).tolist(),
                "starts": rows.index.searchsorted(range(len(self.names) + 1)).tolist(),
            }
        data["anomalies"]["kind"] = anomalies["kind"].tolist()
        data |= {
            "names": self.names,
            "targets": [
                {
                    "target": target,
                    "steps": findings.steps(target),
                    "shown": findings.rows_shown(target),
                }
                for target in self.targets
            ],
            "decimals": self.decimals.tolist(),
            "columns": self.columns,
            "labels": time_labels(times),
        }
        return _packed(json.dumps(data, separators=(",", ":"), allow_nan=False).encode())

    def _numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of these series, indexed and sorted by their keys."""
        # A table leaves out a column that has only one value.
        series = self.ids.get_indexer(table.get("id", self.ids))
        target = self.targets.get_indexer(table.get("target", self.targets))
        keys = np.broadcast_to(series * len(self.targets) + target, len(table))
        return table.set_axis(keys)[keys >= 0].sort_index(kind="stable")


def series_lines(findings: Findings) -> pd.DataFrame:
    """The ranked series, each with its `first` forecast and its main `driver`, if it has any."""
    first = driver = None
    if findings.forecast is not None:
        first = rows_of(findings.forecast, target=findings.target).groupby("id")["forecast"].first()
    if findings.contributions is not None:
        rows = rows_of(findings.contributions, target=findings.target)
        rows = rows[(rows["driver"] != USUAL_LEVEL) & (rows["contribution"] != 0)]
        sizes = rows["contribution"].pow(2).groupby([rows["id"], rows["driver"]]).sum()
        driver = sizes.sort_values(ascending=False).reset_index().groupby("id")["driver"].first()
    return findings.ranked.assign(first=first, driver=driver)


def _shortened(values: pd.Series, decimals: np.ndarray, cut: Callable) -> list[float | None]:
    """Finer than the tables' `decimals`, and None in gaps."""
    exponents = np.floor(np.log10(values.abs().replace(0, 1)))
    scale = 10 ** np.maximum(SIGNIFICANT_DIGITS - 1 - exponents, decimals + 2).clip(upper=300)
    return (cut(values * scale) / scale).to_numpy(object, na_value=None).tolist()


def _packed(content: bytes) -> str:
    """A third of the size, and with no character that means anything in HTML."""
    return base64.b64encode(gzip.compress(content, compresslevel=4, mtime=0)).decode()


def _digest(source: bytes) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source).digest()).decode()}'"
