"""How the records of older model files become today's."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lagwise.app.earlier_releases import (
    AdaptationByRatios,
    AddedEffects,
    HolidaysByName,
    Intervals,
    InTrainingRange,
)
from lagwise.core.notices import Notice
from lagwise.data.disturbances import DisturbanceRules, Disturbances, PossibleShift
from lagwise.data.panel import Panel
from lagwise.data.schema import Schema
from lagwise.data.series import LastRows
from lagwise.features.inputs import Inputs
from lagwise.features.reader import Level
from lagwise.features.special_days import Holidays
from lagwise.forecasting.blend import Replay, Weighting
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Ensemble, PerSeries
from lagwise.forecasting.member import Member
from lagwise.forecasting.repairs import Repairs
from lagwise.models.smoothing.grid import Grid
from lagwise.models.smoothing.local import Local

FIRST_GRID = Grid(
    ((0.0, 0.0, 2), (0.0, 1.0, 3), (0.06, 0.98, 4), (0.2, 0.92, 4), (0.5, 0.85, 4)),
    power=2,
    memory=1.0,
    half_life=math.inf,
)


def _first_ensemble(blend: dict[str, Any], candidates: dict[str, Any], **fields: Any) -> Ensemble:
    bounds = {target: (floor, math.inf) for target, floor in blend["floors"].items()}
    return _ensemble_4(
        members=blend["members"], bounds=bounds, lookbacks=candidates["reaches"], **fields
    )


def _inputs(framing: Any, **fields: Any) -> Inputs:
    return Inputs(framing, **fields)


def _level(root: bool, **fields: Any) -> Level:
    return Level(transform="sqrt" if root else "none", **fields)


def _state(trained: Any, history: Any) -> dict[str, Any]:
    return {"fitted": trained, "history": history}


def _ensemble(relative_changes: dict[str, float] | None = None, **fields: Any) -> Ensemble:
    ranges = fields.get("ranges")
    weighting = InTrainingRange(ranges, relative_changes or {}) if ranges else Weighting()
    return _ensemble_4(**fields, weighting=weighting)


def _member(**fields: Any) -> Member:
    member = Member(**fields)
    return replace(member, model=member.description.split()[0]) if member.trained else member


def _distribution(replay: dict[str, Any], spread: float, **fields: Any) -> Distribution:
    origins = Replay(*map(replay.pop, ("distances", "history", "ends")))
    return Distribution(
        replay=origins, adaptation=AdaptationByRatios(**replay, spread=spread), **fields
    )


def _disturbances(doubts: tuple[int, ...] = (), **fields: Any) -> Disturbances:
    if shift := fields.get("possible_shift"):
        fields["possible_shift"] = PossibleShift(shift[0], shift[1:])
    fields.setdefault("settled", max(doubts, default=0))
    return Disturbances(**fields)


def _with_notices(kind: Callable[..., Any], **fields: Any) -> Any:
    """Messages were plain text."""
    for name in fields.keys() & {"notes", "warnings"}:
        fields[name] = [Notice("earlier_release", text) for text in fields[name]]
    return kind(**fields)


def _ensemble_4(intervals: dict[str, Any], **fields: Any) -> Ensemble:
    for target, errors in intervals.items():
        if isinstance(errors, dict):
            lookback = fields["lookbacks"][target]
            level = Level("standardise", "none", lookback.span, lookback.window)
            intervals[target] = Intervals(**errors, level=level)
    repairs = Repairs(DisturbanceRules() if fields.get("ranges") else None)
    return _with_notices(Ensemble, intervals=intervals, repairs=repairs, **fields)


def _local(lasting: bool = False, shortest: Any = None, **fields: Any) -> Local:
    fields = {"grid": FIRST_GRID, "days": (), "shortest": shortest or {}} | fields
    return AddedEffects(**fields, lasting=lasting) if shortest is None else Local(**fields)


def _holidays(years: Any = None, **fields: Any) -> Holidays:
    fields = {"dates": (), "years": years or (0, 0)} | fields
    return Holidays(**fields) if years else HolidaysByName(**fields)


def _schema(**fields: Any) -> Schema:
    fields = {"layout": "long", "missing": ()} | fields
    schema = Schema(**fields)
    return (
        replace(schema, ids=(schema.id,), numeric_ids=True)
        if schema.id and not schema.ids
        else schema
    )


def _dataset(schema: Schema, series: list[Any], **fields: Any) -> Panel:
    series = [replace(held, last_rows=_last_rows(schema, held)) for held in series]
    return _with_notices(Panel, schema=schema, series=series, **fields)


def _last_rows(schema: Schema, series: Any) -> LastRows | None:
    if series.last_rows is not None:
        ticks, values = series.last_rows
        return LastRows.as_read(ticks, values, ticks[0].item())
    if not (schema.events or schema.placement.gathers):
        return None
    # None were kept, so the next period too may have lost its first rows.
    since = series.length + (series.empty_rows > 0 or not schema.events)
    ticks = series.grid.ticks(np.array([series.length - 1, since]))
    # An empty row marks where the periods with no events begin.
    marks = ticks[: int(schema.events)]
    return LastRows.as_read(marks, np.full((len(marks), 1), np.nan), ticks[1].item())


_BEFORE_VERSION_5: dict[str, Callable[..., Any]] = {
    "ensemble": _ensemble_4,
    "intervals": dict,
    "disturbances": _disturbances,
    "pipeline.local": _local,
    "section.holidays": _holidays,
    "schema": _schema,
    "dataset": _dataset,
    "per_series": partial(_with_notices, PerSeries),
}
_BEFORE_VERSION_4: dict[str, Callable[..., Any]] = _BEFORE_VERSION_5 | {
    "member": _member,
    "ensemble": _ensemble,
    "distribution": _distribution,
    "distribution.replay": dict,
    "level": _level,
}
# For each format version, what takes the fields of a record whose tag has changed its meaning.
MIGRATIONS: dict[int, dict[str, Callable[..., Any]]] = {
    1: _BEFORE_VERSION_5
    | {
        "member": _member,
        "blend": dict,
        "candidates": dict,
        "fitted": _first_ensemble,
        "inputs": _inputs,
        "level": _level,
        "state": _state,
    },
    2: _BEFORE_VERSION_4,
    3: _BEFORE_VERSION_4,
    4: _BEFORE_VERSION_5,
}
