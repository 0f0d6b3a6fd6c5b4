"""How the records of older model files become today's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lagwise.data.disturbances import Disturbances
from lagwise.design.inputs import Inputs
from lagwise.design.level import Level
from lagwise.forecasting.blend import Weighting
from lagwise.forecasting.distribution.adaptation import Adaptation
from lagwise.forecasting.distribution.target import Distribution
from lagwise.forecasting.earlier_releases import InTrainingRange
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.member import Member
from lagwise.forecasting.replay import Replay


def _first_ensemble(blend: dict[str, Any], candidates: dict[str, Any], **fields: Any) -> Ensemble:
    bounds = {target: (floor, math.inf) for target, floor in blend["floors"].items()}
    return Ensemble(blend["members"], bounds, candidates["reaches"], **fields)


def _inputs(framing: Any, **fields: Any) -> Inputs:
    return Inputs(framing, **fields)


def _level(root: bool, **fields: Any) -> Level:
    return Level(transform="sqrt" if root else "none", **fields)


def _state(trained: Any, history: Any) -> dict[str, Any]:
    return {"fitted": trained, "history": history}


def _ensemble(relative_changes: dict[str, float] | None = None, **fields: Any) -> Ensemble:
    ranges = fields.get("ranges")
    weighting = InTrainingRange(ranges, relative_changes or {}) if ranges else Weighting()
    return Ensemble(**fields, weighting=weighting)


def _member(**fields: Any) -> Member:
    member = Member(**fields)
    return replace(member, model=member.description.split()[0]) if member.trained else member


def _distribution(replay: dict[str, Any], spread: float, **fields: Any) -> Distribution:
    return Distribution(
        replay=Replay(replay["distances"], replay["history"], replay["ends"]),
        adaptation=Adaptation(replay["usual"], replay["noise"], replay["optimism"], spread),
        **fields,
    )


def _disturbances(doubts: tuple[int, ...] = (), **fields: Any) -> Disturbances:
    return Disturbances(**fields, settled=max(doubts, default=0))


_BEFORE_VERSION_4: dict[str, Callable[..., Any]] = {
    "member": _member,
    "ensemble": _ensemble,
    "distribution": _distribution,
    "distribution.replay": dict,
    "disturbances": _disturbances,
    "level": _level,
}
# For each format version, what takes the fields of a record whose tag has changed its meaning.
MIGRATIONS: dict[int, dict[str, Callable[..., Any]]] = {
    1: {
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
}
