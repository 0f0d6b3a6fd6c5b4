"""Forecasts and kept inputs as the tables that users get."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.schema import Schema, with_id_columns
from lagwise.forecasting.fitted import Fitted, PerSeries


def forecast_table(
    panel: Panel, origins: Origins, outputs: Sequence[Output], values: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each origin and output. `values` are its columns, each as (origins, outputs)."""
    columns: dict[str, object] = {}
    if panel.schema.id is not None:
        ids = pd.Index([series.id for series in panel.series])
        columns["id"] = ids[np.repeat(origins.owner, len(outputs))]
    if len(panel.schema.targets) > 1:
        columns["target"] = np.tile([output.target for output in outputs], len(origins))
    columns["time"] = stamps(panel, origins, outputs)
    columns["step"] = np.tile([output.step for output in outputs], len(origins))
    table = pd.DataFrame(columns | {name: array.ravel() for name, array in values.items()})
    return with_id_columns(table, panel.schema)


def stamps(panel: Panel, origins: Origins, outputs: Sequence[Output]) -> pd.Index:
    """The time of each origin's each output. Step 0 is the origin itself."""
    parts, places = [], []
    for target, (columns, steps) in by_target(outputs).items():
        index = panel.newest(target, origins)[:, None] + steps
        for grid, rows, starts in panel.by_grid(origins.owner, target):
            parts.append(grid.stamps(index[rows] + starts[:, None]))
            places.append((rows[:, None] * len(outputs) + columns).ravel())
    if len(parts) == 1:
        return parts[0]
    return parts[0].append(parts[1:])[np.argsort(np.concatenate(places))]


def selection_table(fitted: Fitted, schema: Schema) -> pd.DataFrame:
    rows = []
    sources = {spec.name: spec.source for spec in schema.channels}
    for id, model in fitted.ensembles.items():
        for output, columns in model.used():
            rows += [
                (
                    id,
                    output.target,
                    output.step,
                    column.name,
                    sources.get(column.source, column.source),
                    column.lag,
                    rank,
                )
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
        (
            id,
            member.outputs[0].target,
            member.description,
            *(getattr(member, name) for name in names),
        )
        for id, ensemble in fitted.ensembles.items()
        for group in ensemble.groups
        for member in sorted(group, key=lambda candidate: candidate.validation_error or 0)
    ]
    table = pd.DataFrame(rows, columns=["id", "target", "member", *names])
    return without_idle_keys(table.astype(dict.fromkeys(names, float)), fitted, schema)


def without_idle_keys(table: pd.DataFrame, fitted: Fitted, schema: Schema) -> pd.DataFrame:
    """Drop `id` unless each series has its own model, and `target` unless there are several."""
    idle = {"id": not isinstance(fitted, PerSeries), "target": len(schema.targets) == 1}
    table = table.drop(columns=[name for name, dropped in idle.items() if dropped])
    return with_id_columns(table, schema)
