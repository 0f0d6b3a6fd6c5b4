"""The naive forecasts that scores stand beside, and the scale that they give errors.

All of it comes from the data alone, so that any two models' scores compare.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.panel_channel import absolute_changes
from lagwise.features.candidates import natural_seasons
from lagwise.features.reader import Reader


def series_seasons(panel: Panel, target: str) -> np.ndarray:
    """Each series' shortest season if it holds that twice, and else 1."""
    seasons = []
    for part in panel.channel(target).parts:
        found = natural_seasons(panel, target, [part])
        seasons.append(found[0] if found and len(part) >= 2 * found[0] else 1)
    return np.array(seasons)


def naive_scale(panel: Panel, target: str, seasons: np.ndarray | None = None) -> np.ndarray:
    """Each series' mean absolute change over its season, which MASE divides by; or 0."""
    seasons = series_seasons(panel, target) if seasons is None else seasons
    changes = map(absolute_changes, panel.channel(target).parts, seasons)
    return np.array([np.nansum(part) / max(np.isfinite(part).sum(), 1) for part in changes])


def baseline_forecasts(
    panel: Panel, origins: Origins, outputs: Sequence[Output], seasons: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The last value, the last season if there is one, and the last value with the mean change."""
    naive, seasonal, drift = np.empty((3, len(origins), len(outputs)))
    for target, (places, steps) in by_target(outputs).items():
        naive[:, places] = Reader(panel, origins).values(target, np.array([1]))
        at_origin = seasons[target][origins.owner]
        for season in np.unique(at_origin).tolist():
            rows = at_origin == season
            reader = Reader(panel, origins[rows], seasons={target: season})
            seasonal[np.ix_(rows, places)] = reader.values(target, 1 + (-steps) % season)
        newest = panel.newest(target, origins)[:, None]
        first, last = np.hsplit(panel.channel(target).values(origins.owner, newest * [0, 1]), 2)
        drift[:, places] = last + np.nan_to_num(last - first) / newest.clip(1) * steps
    forecasts = {"naive": naive, "seasonal_naive": seasonal, "drift": drift}
    if np.max([*seasons.values()]) == 1:
        del forecasts["seasonal_naive"]
    return forecasts
