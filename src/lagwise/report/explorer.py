"""The page's many forecasts: as tables, as sketches, and as numbers and scripts for its chart."""

import base64
import gzip
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from importlib.metadata import distribution
from importlib.resources import files
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins
from lagwise.evaluation.explanation import USUAL_LEVEL
from lagwise.forecasting.tables import position_table, recorded_values
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import (
    column_names,
    decimals_between,
    forecast_columns,
    number,
    row_cells,
    time_labels,
    timed_rows,
)

# The chart holds the forecasts of so many series, and so many rows of forecasts, at most.
MOST_SERIES, MOST_ROWS = 30_000, 250_000
# Values of history: in one series, and in all.
MOST_HISTORY, MOST_IN_ALL = 5000, 400_000
SIGNIFICANT_DIGITS = 6
# The page has so many rows as plain HTML, and so many sketches, which cost 600 bytes each.
MOST_LISTED = MOST_SKETCHES = 5000
# A sketch's points, its height in the same units, and the fewest values of history in it.
SKETCH_POINTS, SKETCH_HEIGHT, SKETCH_HISTORY = 80, 30, 40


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
        keys: The number of each series and target.
        rows: Their forecasts, indexed by that number. With no forecast, there are none.
        decimals: For each, those that give the spread of its forecast two digits.
        names: What each is called.
    """

    def __init__(self, findings: Findings) -> None:
        self.findings, targets = findings, findings.schema.targets
        ids = dict.fromkeys([findings.example, *reversed(findings.ranked), *findings.forecast_ids])
        most = min(MOST_SERIES, max(MOST_ROWS // len(findings.fitted.outputs), 1))
        self.keys = {key: place for place, key in enumerate(product(list(ids)[:most], targets))}
        form = "{1}" if not findings.many else "{0}: {1}" if len(targets) > 1 else "{0}"
        self.names = [form.format(*key) for key in self.keys]
        if findings.forecast is None:
            self.rows, self.columns = self._numbered(findings.in_sample.table[:0]), {}
        else:
            self.rows, self.columns = self._numbered(findings.forecast), forecast_columns(findings)
        self.headers = [findings.schema.time or "row", *self.columns]
        by_key = self.rows[column_names(self.columns)].astype(float).groupby(level=0)
        ends = by_key.min().min(axis=1), by_key.max().max(axis=1)
        self.decimals = decimals_between(*(end.reindex(self.keys.values()) for end in ends))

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
        parts = {
            "history": (self._numbered(self._history()), ["value"]),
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
                "starts": rows.index.searchsorted(range(len(self.keys) + 1)).tolist(),
            }
        data["anomalies"]["kind"] = anomalies["kind"].tolist()
        data |= {
            "names": self.names,
            "targetOf": [target for _, target in self.keys],
            "targets": [
                (target, {"steps": findings.steps(target), "shown": findings.rows_shown(target)})
                for target in findings.schema.targets
            ],
            "decimals": self.decimals.tolist(),
            "columns": list(self.columns.items()),
            "labels": time_labels(times),
            "places": _places(times),
            "dated": isinstance(times, pd.DatetimeIndex),
        }
        return _packed(json.dumps(data, separators=(",", ":"), allow_nan=False).encode())

    def _numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that belong to `keys`, indexed and sorted by the number of their key."""
        labels = [
            table[name].tolist() if name in table else [only] * len(table)
            for name, only in zip(("id", "target"), next(iter(self.keys)), strict=True)
        ]
        found = np.array([self.keys.get(key, -1) for key in zip(*labels, strict=True)], int)
        return table.set_axis(found)[found >= 0].sort_index(kind="stable")

    def _history(self) -> pd.DataFrame:
        panel, parts = self.findings.in_sample.panel, {}
        rows = min(MOST_HISTORY, max(MOST_IN_ALL // len(self.keys), 1))
        ids = {id for id, _ in self.keys}
        panel = panel.only(np.array([series.id in ids for series in panel.series]))
        for target in panel.schema.targets:
            stop = panel.newest(target, panel.ends) + 1
            at = Origins.between((stop - rows).clip(0), stop)
            parts[target] = recorded_values(panel, target, at.owner, at.position)
        return position_table(panel, parts)


class SeriesLine(NamedTuple):
    """`history` and `forecast` are the points of SVG polylines."""

    id: object
    error: str
    rival_error: str
    beaten: bool
    first: str
    driver: str
    history: str = ""
    forecast: str = ""


def series_lines(findings: Findings) -> list[SeriesLine]:
    """The worst first, and last those that were not scored."""
    scored = findings.accuracy.by_series[::-1].itertuples() if findings.accuracy else ()
    errors = {id: pair for id, *pair in scored if id in findings.series}
    forecasts, drivers, lines = {}, {}, list[SeriesLine]()
    if findings.forecast is not None:
        rows = rows_of(findings.forecast, target=findings.target)
        forecasts = {id: values.to_numpy() for id, values in rows.groupby("id")["forecast"]}
    if findings.contributions is not None:
        rows = rows_of(findings.contributions, target=findings.target)
        rows = rows[(rows["driver"] != USUAL_LEVEL) & (rows["contribution"] != 0)]
        sizes = rows["contribution"].pow(2).groupby([rows["id"], rows["driver"]]).sum()
        # The largest comes last, and so is the one that the dict keeps.
        drivers = dict(sizes.sort_values(kind="stable").index.tolist())
    for id in errors | findings.series:
        ours, theirs = errors.get(id, (np.nan, np.nan))
        ahead = forecasts.get(id, ())
        past = findings.series[id].channels[findings.target].values
        sketch = _sketch(past, ahead) if len(lines) < MOST_SKETCHES else ()
        first, driver = number(next(iter(ahead), None)), drivers.get(id, "")
        lines.append(
            SeriesLine(id, number(ours), number(theirs), ours > theirs, first, driver, *sketch)
        )
    return lines


def _sketch(past: np.ndarray, ahead: np.ndarray) -> tuple[str, ...]:
    values = np.append(past[-max(2 * len(ahead), SKETCH_HISTORY) :], ahead)
    x = np.unique(np.linspace(0, len(values) - 1, SKETCH_POINTS, dtype=int))
    if not len(x := x[np.isfinite(values[x])]):
        return ()
    y = np.interp(values[x], (values[x].min(), values[x].max()), (SKETCH_HEIGHT, 0))
    places = np.rint([2 * SKETCH_POINTS * x / len(values), y]).astype(int).tolist()
    points, seen = list(map("{},{}".format, *places)), x.searchsorted(len(values) - len(ahead))
    return " ".join(points[:seen]), " ".join(points[max(seen - 1, 0) :])


def _places(times: pd.Index) -> list[Any]:
    """Along the axis. plotly knows no zones, so it gets local times that never run backwards."""
    if not isinstance(times, pd.DatetimeIndex):
        return times.tolist()
    return np.datetime_as_string(np.maximum.accumulate(times.tz_localize(None).to_numpy())).tolist()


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
