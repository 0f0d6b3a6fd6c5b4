"""Forecasts, past values and what a model holds, as the tables that users get."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.schema import Schema, with_id_columns
from lagwise.forecasting.fitted import Fitted, PerSeries


def keyed_table(
    panel: Panel, owner: np.ndarray | None, target: str | np.ndarray, columns: dict[str, Any]
) -> pd.DataFrame:
    """The columns, after each row's `id` and `target` if there are several. Groups have no id."""
    keys: dict[str, object] = {}
    if panel.schema.ids and owner is not None:
        keys["id"] = pd.Index([series.id for series in panel.series])[owner]
    if len(panel.schema.targets) > 1:
        keys["target"] = target
    return with_id_columns(pd.DataFrame(keys | columns), panel.schema)


def stamps(panel: Panel, owner: np.ndarray, positions: Mapping[str, np.ndarray]) -> pd.Index:
    """The times of each target's positions, of which a row has one or several, row after row."""
    # The empty start gives a table with no rows its type of time.
    times, numbers = [panel.series[0].grid.stamps([0])[:0]], [owner[:0]]
    for target, index in positions.items():
        for grid, rows, starts in panel.by_grid(owner, target):
            times.append(grid.stamps(index[rows].reshape(len(rows), -1) + starts[:, None]))
            numbers.append(rows.repeat(index[0].size))
    return times[0].append(times[1:])[np.hstack(numbers).argsort(kind="stable")]


def forecast_table(
    panel: Panel, origins: Origins, outputs: Sequence[Output], values: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each origin and output. `values` are its columns, each as (origins, outputs)."""
    positions = {
        target: panel.newest(target, origins)[:, None] + steps
        for target, (_, steps) in by_target(outputs).items()
    }
    columns = {
        "time": stamps(panel, origins.owner, positions),
        "step": np.tile([output.step for output in outputs], len(origins)),
        **{name: array.ravel() for name, array in values.items()},
    }
    targets = np.tile([output.target for output in outputs], len(origins))
    return keyed_table(panel, origins.owner.repeat(len(outputs)), targets, columns)


def position_table(panel: Panel, parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each target's rows, which are indexed by a series' number and a position, by series."""
    tables = []
    for target, part in parts.items():
        owner, positions = part.index.to_frame().to_numpy(int).T
        columns = {"time": stamps(panel, owner, {target: positions})}
        columns |= {name: part[name].to_numpy() for name in part}
        tables.append(keyed_table(panel, owner, target, columns).set_axis(owner))
    # An empty table's types would spoil those of the others.
    filled = [table for table in tables if len(table)] or tables[:1]
    return pd.concat(filled).sort_index(kind="stable", ignore_index=True)


def recorded_values(
    panel: Panel, target: str, owner: np.ndarray, positions: np.ndarray
) -> pd.DataFrame:
    """A part of a `position_table`, with the `value` at each position."""
    values = panel.channel(target).observed(owner, positions[:, None])
    return pd.DataFrame(values, [owner, positions], ["value"])


def selection_table(fitted: Fitted, schema: Schema) -> pd.DataFrame:
    sources = {spec.name: spec.source for spec in schema.channels}
    rows = [
        (
            id,
            output.target,
            output.step,
            column.name,
            sources.get(column.source, column.source),
            column.lag,
            rank,
        )
        for id, ensemble in fitted.ensembles.items()
        for output, columns in ensemble.used()
        for rank, column in enumerate(columns, start=1)
    ]
    table = pd.DataFrame(rows, columns=["id", "target", "step", "input", "source", "lag", "rank"])
    return without_idle_keys(table, fitted, schema)


def settings_table(fitted: Fitted, schema: Schema) -> pd.DataFrame:
    """What the leading model used at each step, such as its neurons or its neighbours."""
    rows = [
        {"id": id, "target": output.target, "step": output.step} | model.predictor.describe()
        for id, ensemble in fitted.ensembles.items()
        for pipeline in ensemble.leading()
        for output, model, _ in pipeline.steps()
    ]
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=["id", "target", "step"])
    return without_idle_keys(table, fitted, schema)


def leaderboard_table(fitted: Fitted, schema: Schema) -> pd.DataFrame:
    """Each member, the one with the least validation error first."""
    names = ["validation_error", "weight", "seconds"]
    rows = [
        (id, member.outputs[0].target, member.description, *attrgetter(*names)(member))
        for id, ensemble in fitted.ensembles.items()
        for group in ensemble.groups
        for member in sorted(group, key=lambda candidate: candidate.validation_error or 0)
    ]
    table = pd.DataFrame(rows, columns=["id", "target", "member", *names])
    return without_idle_keys(table.astype(dict.fromkeys(names, float)), fitted, schema)


def without_idle_keys(table: pd.DataFrame, fitted: Fitted, schema: Schema) -> pd.DataFrame:
    """Drop `id` unless each series has its own model, and `target` unless there are several."""
    if not isinstance(fitted, PerSeries):
        del table["id"]
    if len(schema.targets) == 1:
        del table["target"]
    return with_id_columns(table, schema)
