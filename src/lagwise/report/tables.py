"""The report's tables: the whole forecast, and a line for each of many series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.evaluation.drivers import USUAL_LEVEL
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import (
    decimals_between,
    number,
    point_name,
    quantile_names,
    time_labels,
)

# The page lists so many rows as plain HTML.
MOST_LISTED = 5000
# Sketches cost about 600 bytes each, so only so many series get one.
MOST_SKETCHES = 5000
# A sketch's points, its height in the same units, and the fewest values of history in it.
SKETCH_POINTS, SKETCH_HEIGHT, SKETCH_HISTORY = 80, 30, 40

# A series' id, and a target.
Key = tuple[object, str]
# Each header of a table, with the column that its cells show, or the two of an interval.
Columns = dict[str, list[str]]


def forecast_columns(findings: Findings, point_header: str = "") -> Columns:
    """The point forecast, each quantile that was asked for, and each interval."""
    columns = {point_header or point_name(findings): ["forecast"]}
    columns |= {label: [name] for name, label in quantile_names(findings).items()}
    for level in findings.shown.levels:
        columns[f"{level:g}% interval"] = [f"lower_{level:g}", f"upper_{level:g}"]
    return columns


def column_names(columns: Columns) -> list[str]:
    return [name for names in columns.values() for name in names]


def row_cells(row: Mapping[str, Any], columns: Columns, show: Callable[..., str]) -> list[str]:
    return [" to ".join(show(row[name]) for name in names) for names in columns.values()]


@dataclass(frozen=True, eq=False)
class ForecastTable:
    """`keys` are the forecasts that the page can show, in its order."""

    findings: Findings
    keys: list[Key]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """With no forecast, there are none."""
        forecast = self.findings.forecast
        if forecast is None:
            forecast = self.findings.in_sample.table[["time", "step", "forecast"]].iloc[:0]
        return self.numbered(forecast)

    @cached_property
    def key_numbers(self) -> dict[Key, int]:
        return {key: place for place, key in enumerate(self.keys)}

    def numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that belong to `keys`, indexed and sorted by the number of their key."""
        numbers = self.key_numbers
        ids = table["id"].tolist() if "id" in table else [self.keys[0][0]] * len(table)
        targets = table["target"].tolist() if "target" in table else [self.keys[0][1]] * len(table)
        found = np.array([numbers.get(key, -1) for key in zip(ids, targets, strict=True)], int)
        return table.set_axis(found)[found >= 0].sort_index(kind="stable")

    @cached_property
    def columns(self) -> Columns:
        return forecast_columns(self.findings) if len(self.rows) else {}

    @property
    def headers(self) -> list[str]:
        return [self.findings.schema.time or "row", *self.columns]

    @cached_property
    def decimals(self) -> np.ndarray:
        """For each key, those that give the spread of its forecast two digits."""
        values = self.rows[column_names(self.columns)].astype(float)
        by_key = values.groupby(level=0)
        low, high = by_key.min().min(axis=1), by_key.max().max(axis=1)
        keys = range(len(self.keys))
        return decimals_between(low.reindex(keys), high.reindex(keys))

    def name(self, key: int) -> str:
        id, target = self.keys[key]
        if not self.findings.many:
            return target
        return f"{id}: {target}" if len(self.findings.schema.targets) > 1 else str(id)

    def cells(self, key: int) -> list[list[str]]:
        """Of the forecast with this number."""
        first, stop = self.rows.index.searchsorted([key, key + 1])
        show = f"{{:z,.{self.decimals[key]}f}}".format
        rows = self._records[first:stop]
        return [[row["time"], *row_cells(row, self.columns, show)] for row in rows]

    def listed(self) -> list[tuple[str, list[list[str]]]]:
        """The name and the cells of as many whole forecasts as fit in `MOST_LISTED` rows."""
        count = self.rows.index[MOST_LISTED] if len(self.rows) > MOST_LISTED else len(self.keys)
        return [(self.name(key), self.cells(key)) for key in range(count)]

    @cached_property
    def _records(self) -> np.ndarray:
        """With the times as text. These are far quicker to slice than a DataFrame."""
        codes, times = pd.factorize(self.rows["time"])
        return np.asarray(self.rows.assign(time=np.take(time_labels(times), codes)).to_records())


class SeriesLine(NamedTuple):
    """`history` and `forecast` are the points of SVG polylines."""

    id: object
    error: str
    rival_error: str
    beaten: bool
    first: str
    driver: str
    history: str
    forecast: str


def series_lines(findings: Findings) -> list[SeriesLine]:
    """The worst first, and last those that were not scored."""
    errors = findings.accuracy.by_series.to_dict("index") if findings.accuracy else {}
    scored = (id for id in reversed(errors) if id in findings.series)
    ids = dict.fromkeys([*scored, *findings.series])
    forecasts, drivers = _forecasts(findings), _main_drivers(findings)
    lines = []
    for place, id in enumerate(ids):
        ours, theirs = (errors.get(id, {}).get(name) for name in ("forecast", "rival"))
        ahead = forecasts.get(id, np.empty(0))
        values = findings.series[id].channels[findings.target].values
        past = values[-max(2 * len(ahead), SKETCH_HISTORY) :]
        lines.append(
            SeriesLine(
                id,
                number(ours),
                number(theirs),
                id in errors and ours > theirs,
                number(ahead[0] if len(ahead) else None),
                drivers.get(id, ""),
                *(_sketch(past, ahead) if place < MOST_SKETCHES else ("", "")),
            )
        )
    return lines


def _forecasts(findings: Findings) -> dict[object, np.ndarray]:
    if findings.forecast is None:
        return {}
    rows = rows_of(findings.forecast, target=findings.target)
    return {id: values.to_numpy() for id, values in rows.groupby("id")["forecast"]}


def _main_drivers(findings: Findings) -> dict[object, str]:
    if findings.contributions is None:
        return {}
    rows = rows_of(findings.contributions, target=findings.target)
    rows = rows[(rows["driver"] != USUAL_LEVEL) & (rows["contribution"] != 0)]
    sizes = rows["contribution"].pow(2).groupby([rows["id"], rows["driver"]]).sum()
    # The largest comes last, and so is the one that the dict keeps.
    return dict(sizes.sort_values(kind="stable").index.tolist())


def _sketch(past: np.ndarray, ahead: np.ndarray) -> tuple[str, str]:
    values = np.append(past, ahead)
    shown = np.unique(np.linspace(0, len(values) - 1, SKETCH_POINTS).round().astype(int))
    shown = shown[np.isfinite(values[shown])]
    if not len(shown):
        return "", ""
    heights = values[shown].max() - values[shown]
    heights = (SKETCH_HEIGHT * heights / (heights.max() or 1)).round().astype(int)
    lefts = (2 * SKETCH_POINTS * shown / len(values)).round().astype(int)
    points = [f"{x},{y}" for x, y in zip(lefts.tolist(), heights.tolist(), strict=True)]
    seen = int((shown < len(past)).sum())
    return " ".join(points[:seen]), " ".join(points[max(seen - 1, 0) :])
