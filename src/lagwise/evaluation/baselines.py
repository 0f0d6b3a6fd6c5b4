"""The naive forecasts that scores stand beside."""

from collections.abc import Sequence

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.candidates import Reach
from lagwise.strategies.rules import LAST, SEASONAL, Rule


def naive_forecasts(
    panel: Panel, origins: Origins, outputs: Sequence[Output], seasons: dict[str, int]
) -> dict[str, np.ndarray]:
    """`naive` repeats the last value. If there is a season, `seasonal_naive` repeats the last."""
    reaches = {name: Reach(season, (season,), 1.0, False) for name, season in seasons.items()}
    rules = {"naive": LAST} | ({"seasonal_naive": SEASONAL} if max(seasons.values()) > 1 else {})
    return {
        name: Rule.of(rule, outputs, reaches).forecast(panel, origins, {})
        for name, rule in rules.items()
    }


def naive_scale(panel: Panel, target: str, season: int) -> np.ndarray:
    """Each series' mean absolute change over a season, which MASE divides by; 0 if it has none."""
    scales = []
    for part in panel.track(target).parts:
        lag = season if len(part) > season else 1
        changes = np.abs(part[lag:] - part[:-lag])
        scales.append(np.nansum(changes) / max(np.isfinite(changes).sum(), 1))
    return np.array(scales)
