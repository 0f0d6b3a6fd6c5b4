"""The naive forecasts that scores stand beside."""

from collections.abc import Sequence

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.design.candidates import Lookback
from lagwise.forecasting.baselines import LAST, SEASONAL, Baseline


def naive_forecasts(
    panel: Panel, origins: Origins, outputs: Sequence[Output], seasons: dict[str, int]
) -> dict[str, np.ndarray]:
    """`naive` repeats the last value. If there is a season, `seasonal_naive` repeats the last."""
    lookbacks = {name: Lookback(season, (season,), 1.0, False) for name, season in seasons.items()}
    baselines = {"naive": LAST} | (
        {"seasonal_naive": SEASONAL} if max(seasons.values()) > 1 else {}
    )
    return {
        name: Baseline.of(baseline, outputs, lookbacks).forecast(panel, origins, {})
        for name, baseline in baselines.items()
    }


def naive_scale(panel: Panel, target: str, season: int) -> np.ndarray:
    """Each series' mean absolute change over a season, which MASE divides by; 0 if it has none."""
    scales = []
    for part in panel.channel(target).parts:
        lag = season if len(part) > season else 1
        changes = np.abs(part[lag:] - part[:-lag])
        scales.append(np.nansum(changes) / max(np.isfinite(changes).sum(), 1))
    return np.array(scales)


def comparable_errors(
    panel: Panel, origins: Origins, outputs: Sequence[Output], forecasts: np.ndarray, season: int
) -> np.ndarray:
    """The main target's errors, as (models, errors), from `forecasts` (models, origins, outputs).

    Where there are many series, each is in its own scale.
    """
    main = [output for output in outputs if output.target == outputs[0].target]
    truth = panel.truth(origins, main)
    errors = forecasts[:, :, : len(main)] - truth
    if len(panel.series) > 1:
        scale = naive_scale(panel, main[0].target, season)[origins.owner, None]
        errors /= np.where(scale > 0, scale, np.inf)
    return np.nan_to_num(errors[:, ~np.isnan(truth)], nan=1e300)
