"""How the records of older model files become today's."""

import math
from collections.abc import Callable
from typing import Any

from lagwise.design.inputs import Inputs
from lagwise.forecasting.fitted import Ensemble


def _ensemble(blend: dict[str, Any], candidates: dict[str, Any], **fields: Any) -> Ensemble:
    bounds = {target: (floor, math.inf) for target, floor in blend["floors"].items()}
    return Ensemble(blend["members"], bounds, candidates["reaches"], **fields)


def _inputs(framing: Any, **fields: Any) -> Inputs:
    return Inputs(framing, **fields)


def _state(trained: Any, history: Any) -> dict[str, Any]:
    return {"fitted": trained, "history": history}


# For each format version, what takes the fields of a record whose tag has changed its meaning.
MIGRATIONS: dict[int, dict[str, Callable[..., Any]]] = {
    1: {"blend": dict, "candidates": dict, "fitted": _ensemble, "inputs": _inputs, "state": _state},
}
