"""The error measures, in float64.

Each is a mean of one fraction for each forecast. A term is left out where its truth is missing or
its denominator is zero; a measure with no terms is undefined.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lagwise.lazy import lazy_exports

__getattr__ = lazy_exports("lagwise.evaluation", {"metrics": ["score", "score_groups"]})

Scores = dict[str, float | None]


def _symmetric(forecast: Any, truth: Any, _: None) -> tuple[Any, Any]:
    size = abs(truth) + abs(forecast)
    return 200 * abs(truth - forecast), size + (size == 0)


# From forecasts, truths and a reference to numerators and denominators, as arrays or as tensors.
FRACTIONS: dict[str, Callable[[Any, Any, Any], tuple[Any, Any]]] = {
    "mae": lambda forecast, truth, _: (abs(truth - forecast), 1.0),
    "mse": lambda forecast, truth, _: ((truth - forecast) ** 2, 1.0),
    "rmse": lambda forecast, truth, _: ((truth - forecast) ** 2, 1.0),
    "mape": lambda forecast, truth, _: (100 * abs(truth - forecast), abs(truth)),
    "smape": _symmetric,
    "mrae": lambda forecast, truth, naive: (abs(truth - forecast), abs(truth - naive)),
    "mase": lambda forecast, truth, scale: (abs(truth - forecast), scale),
}


def score_without_torch(
    groups: np.ndarray,
    forecast: np.ndarray,
    truth: np.ndarray,
    naive: np.ndarray,
    scale: np.ndarray,
    terms: Mapping[str, np.ndarray],
) -> list[Scores]:
    """As `score_groups`. Importing torchmetrics would add half to the time of a short run."""
    with np.errstate(all="ignore"):
        fractions = {
            name: fraction(forecast, truth, scale if name == "mase" else naive)
            for name, fraction in FRACTIONS.items()
        }
        means = {}
        for name, (above, below) in (fractions | {n: (t, 1.0) for n, t in terms.items()}).items():
            counted = ~np.isnan(truth) & ((below > 0) | np.isnan(forecast))
            totals = np.bincount(groups, np.where(counted, above / below, 0.0))
            means[name] = totals / np.bincount(groups, counted)
    means["rmse"] **= 0.5
    rows = np.transpose([*means.values()]).tolist()
    return [
        {n: v if math.isfinite(v) else None for n, v in zip(means, r, strict=True)} for r in rows
    ]
