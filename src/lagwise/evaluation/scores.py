"""The error measures, the scores of distributions, and the baselines that they stand beside.

Each error measure is a mean of one fraction for each forecast. A term is left out where its truth
is missing or its denominator is zero; a measure with no terms is undefined. The baselines and their
scale come from the data alone, so that any two models' scores compare. Nothing here needs torch.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.gaps import quotient
from lagwise.data.panel import Origins, Output, Panel, absolute_changes, by_target
from lagwise.features.candidates import natural_seasons
from lagwise.features.local_clock import LocalView
from lagwise.features.yearly import steps_in_week

Scores = dict[str, float | None]
# Maps forecasts, truths and a reference to numerators and denominators, as arrays or as tensors.
Fraction = Callable[..., tuple[Any, Any]]

# A difference of less than this share of a value is rounding error.
ROUNDING = 1e-9
# The middles of equal shares. For a normal distribution they overstate the CRPS by 0.2%.
CRPS_QUANTILES = 20
CRPS_PROBABILITIES = tuple((share + 0.5) / CRPS_QUANTILES for share in range(CRPS_QUANTILES))


def _squared(forecast: Any, truth: Any, _: None) -> tuple[Any, Any]:
    return (truth - forecast) ** 2, 1.0


def _symmetric(forecast: Any, truth: Any, _: None) -> tuple[Any, Any]:
    size = abs(truth) + abs(forecast)
    return 200 * abs(truth - forecast), size + (size == 0)


FRACTIONS: dict[str, Fraction] = {
    "mae": lambda forecast, truth, _: (abs(truth - forecast), 1.0),
    "mse": _squared,
    "rmse": _squared,
    "mape": lambda forecast, truth, _: (100 * abs(truth - forecast), abs(truth)),
    "smape": _symmetric,
    "mrae": lambda forecast, truth, naive: (abs(truth - forecast), abs(truth - naive)),
    "mase": lambda forecast, truth, scale: (abs(truth - forecast), scale),
}


def counted_terms(
    fraction: Fraction, forecast: Any, truth: Any, *reference: Any, library: ModuleType = np
) -> tuple[Any, Any]:
    """Each forecast's term, 0 where it is left out, and the mask of the terms that count.

    The values are arrays of `library`, which is numpy or torch.
    """
    if forecast.shape != truth.shape:
        raise ValueError(f"forecast has shape {forecast.shape}, but truth has {truth.shape}")
    numerator, denominator = fraction(forecast, truth, *reference)
    # A NaN forecast makes the score NaN: skipping it would hide a failed model.
    counted = ~library.isnan(truth) & ((denominator > 0) | library.isnan(forecast))
    return library.where(counted, numerator / denominator, 0.0), counted


def score(forecast: np.ndarray, truth: np.ndarray, naive: np.ndarray, scale: np.ndarray) -> Scores:
    """Compute every error measure. The four arrays have the same length.

    Args:
        forecast: The forecasts.
        truth: The observed values. NaNs are left out of every measure.
        naive: The baseline's forecasts, for MRAE.
        scale: For MASE, the in-sample mean absolute (seasonal) difference of each value's series.

    Returns:
        A dict with the keys "mae", "mse", "rmse", "mape", "smape", "mrae" and "mase". A measure
        that is undefined or not finite is None.

    Examples:
        >>> import numpy as np
        >>> from lagwise.evaluation.scores import score
        >>> forecast, truth = np.array([11.0, 12.0]), np.array([10.0, 14.0])
        >>> scores = score(forecast, truth, naive=np.full(2, 8.0), scale=np.full(2, 2.0))
        >>> scores["mae"], scores["mse"], scores["mase"]
        (1.5, 2.5, 0.75)
    """
    scores = score_groups(np.zeros(len(truth)), forecast, truth, naive, scale)
    return scores[0] if scores else dict.fromkeys(FRACTIONS)


def score_groups(
    groups: np.ndarray,
    forecast: np.ndarray,
    truth: np.ndarray,
    naive: np.ndarray,
    scale: np.ndarray,
    terms: Mapping[str, np.ndarray] | None = None,
) -> list[Scores]:
    """Compute every error measure for each group, such as each step ahead or each series.

    Args:
        groups: Each forecast's group number, from 0.
        forecast: The forecasts.
        truth: The observed values. NaNs are left out of every measure.
        naive: The baseline's forecasts, for MRAE.
        scale: For MASE, the in-sample mean absolute (seasonal) difference of each value's series.
        terms: Further scores by name, each as one term for each forecast, to be averaged alike.

    Returns:
        A dict like that of `score` for each group number from 0 to the largest in `groups`.
    """
    groups = np.asarray(groups, dtype=int).ravel()

    def means(fraction: Fraction, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        arrays = (np.asarray(array, dtype=float) for array in (values, truth, reference))
        with np.errstate(all="ignore"):
            values, counted = counted_terms(fraction, *arrays)
            return np.bincount(groups, values.ravel()) / np.bincount(groups, counted.ravel())

    columns = {
        name: means(fraction, forecast, scale if name == "mase" else naive)
        for name, fraction in FRACTIONS.items()
    }
    columns["rmse"] **= 0.5
    for name, values in (terms or {}).items():
        columns[name] = means(lambda term, *_: (term, 1.0), values, naive)
    table = np.column_stack(list(columns.values()))
    rows = np.where(np.isfinite(table), table, np.array(None))
    return [dict(zip(columns, row, strict=True)) for row in rows]


def with_percentages(scores: Any) -> Any:
    """A table's or a row's `mae` and `bias` in percent of the `volume`, which is the mean truth."""
    for name, measure in {"wape": "mae", "percent_bias": "bias"}.items():
        scores[name] = quotient(100 * scores[measure], scores["volume"])
    return scores


def quantile_loss(quantile: np.ndarray, truth: np.ndarray, probability: float) -> np.ndarray:
    """The pinball loss. At the probability 0.5 it is half the absolute error."""
    return (truth - quantile) * (probability - (truth < quantile))


def crps(quantiles: Mapping[float, np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Each forecast's continuous ranked probability score, from evenly spaced quantiles."""
    losses = (quantile_loss(quantiles[p], truth, p) for p in quantiles)
    return np.ravel(sum(losses)) * 2 / len(quantiles)


def ranks(quantiles: Mapping[float, np.ndarray], truth: np.ndarray) -> np.ndarray:
    """(forecasts, 2): how many of the quantiles lie below the truth, and how many not above it."""
    counts = np.zeros((truth.size, 2), dtype=np.int8)
    for quantile in quantiles.values():
        counts += np.dstack([quantile < truth, quantile <= truth]).reshape(-1, 2)
    return counts


def terms(forecasts: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each interval's coverage in percent and each quantile's loss, as terms to average."""
    truth, by_name = forecasts["truth"], {}
    for name, values in forecasts.items():
        kind, _, number = name.rpartition("_")
        if kind == "lower":
            inside = truth.between(values, forecasts[f"upper_{number}"])
            by_name[f"coverage_{number}"] = 100.0 * inside
        elif kind == "quantile":
            by_name[f"quantile_loss_{number}"] = quantile_loss(values, truth, float(number))
    return by_name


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
    reference: Panel,
    panel: Panel,
    origins: Origins,
    outputs: Sequence[Output],
    seasons: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """The last value; each season that applies, repeated; and the last value with the mean change.

    `seasons` has each series' shortest. A longer one applies if a typical `reference` holds it.
    """
    main = panel.schema.target
    week = steps_in_week(panel.schema.frequency)
    channel = reference.channel(main)
    longer = {
        f"seasonal_naive_{season}": season
        for season in sorted({*natural_seasons(reference, main, channel.parts), week, 52 * week})
        if seasons[main].max() < season <= np.median(channel.size)
    }
    forecasts = defaultdict[str, np.ndarray](lambda: np.empty((len(origins), len(outputs))))
    for target, (places, steps) in by_target(outputs).items():
        view, local, _, ahead = LocalView.of(panel, origins, [outputs[place] for place in places])
        now = view.newest(target, local)[:, None]
        values = view.channel(target).values
        periods = {"naive": 1, "seasonal_naive": seasons[target][origins.owner, None], **longer}
        for name, period in periods.items():
            index = now - -ahead % period
            forecasts[name][:, places] = values(local.owner, np.where(index < 0, now, index))
        first, last = np.hsplit(values(local.owner, now * [0, 1]), 2)
        forecasts["drift"][:, places] = last + np.nan_to_num(last - first) / now.clip(1) * steps
    if np.max([*seasons.values()]) == 1:
        del forecasts["seasonal_naive"]
    return forecasts


def baselines_in(table: pd.DataFrame) -> list[str]:
    return [*table.filter(regex=r"^(naive|seasonal_naive(_\d+)?|drift)$")]
