"""The naive forecasts that scores stand beside, and the scale that they give errors.

All of it comes from the data alone, so that any two models' scores compare.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, absolute_changes, by_target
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


def drift_forecasts(panel: Panel, origins: Origins, outputs: Sequence[Output]) -> np.ndarray:
    """The last value, moved on at each step by the mean change so far."""
    drift = np.empty((len(origins), len(outputs)))
    for target, (places, steps) in by_target(outputs).items():
        channel, newest = panel.channel(target), panel.newest(target, origins)[:, None]
        first, last = (
            channel.values(origins.owner, index) for index in (np.zeros_like(newest), newest)
        )
        drift[:, places] = last + np.nan_to_num(last - first) / newest.clip(1) * steps
    return drift


def naive_forecasts(
    panel: Panel, origins: Origins, outputs: Sequence[Output], seasons: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`naive` repeats the last value, and `seasonal_naive`, if there is one, the last season."""
    naive, seasonal = np.empty((2, len(origins), len(outputs)))
    for target, (places, steps) in by_target(outputs).items():
        naive[:, places] = Reader(panel, origins).values(target, np.array([1]))
        at_origin = seasons[target][origins.owner]
        for season in np.unique(at_origin).tolist():
            rows = np.flatnonzero(at_origin == season)
            reader = Reader(panel, origins[rows], seasons={target: season})
            seasonal[np.ix_(rows, places)] = reader.values(target, 1 + (-steps) % season)
    any_season = any((lengths > 1).any() for lengths in seasons.values())
    return {"naive": naive} | ({"seasonal_naive": seasonal} if any_season else {})
