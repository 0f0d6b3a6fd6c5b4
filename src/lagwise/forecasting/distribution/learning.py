"""Learns a target's distribution from the errors of forecasts that were made out of sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.errors import LagwiseError
from lagwise.forecasting.blend import Blend
from lagwise.forecasting.distribution.adaptation import Adaptation
from lagwise.forecasting.distribution.conditions import Conditions
from lagwise.forecasting.distribution.errors import Scale, error_shapes
from lagwise.forecasting.distribution.intermittent import Intermittent
from lagwise.forecasting.distribution.target import Distribution
from lagwise.forecasting.replay import Replay
from lagwise.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One fold's forecasts and their `truth`, which is (origins, steps) like `in_sample`.

    That holds the forecasts of the final model, which was trained on the fold too.
    """

    blend: Blend
    truth: np.ndarray
    in_sample: np.ndarray


def learn_distribution(
    folds: Sequence[HeldOut], season: int, replay: Replay, *, centred: bool = False
) -> Distribution:
    """For one target. `replay` is that of the final model."""
    blends = [fold.blend for fold in folds]
    target, steps = blends[0].target, blends[0].steps
    forecast, truth = np.vstack([b.mean for b in blends]), np.vstack([f.truth for f in folds])
    errors = np.where(np.isfinite(truth - forecast), truth - forecast, np.nan)
    scored = np.isfinite(errors).sum(axis=1) > 0
    if not scored.any():
        raise LagwiseError(f"The target {target!r} has no value in the newest part of the data.")
    parts = [Conditions.of(one.panel, one.origins, target, steps, season) for one in blends]
    conditions = replace(parts[0], values=np.vstack([part.values for part in parts]))
    times = np.hstack([b.origins.owner * 2**32 + b.panel.newest(target, b.origins) for b in blends])
    times = times[:, None] + steps

    sparse = conditions.intermittent & scored
    intermittent = _intermittent(conditions[sparse], forecast[sparse], truth[sparse], times[sparse])
    # The errors after a flat stretch have no scale to be measured in.
    rows = scored & (conditions.volatility[:, 0] > 0) & ~(sparse & (intermittent is not None))
    rows = rows if rows.any() else scored
    conditions, forecast, errors = conditions[rows], forecast[rows], errors[rows]

    independence = _independence(errors)
    sample_size = independence * _distinct(times[rows], errors)
    scale = Scale.learn(conditions, forecast, errors, sample_size)
    scales = scale.given(conditions)(forecast)
    errors /= scales

    roots = np.sqrt(np.abs(errors))
    usual = max(float(np.nanmean(roots)), 1e-9)
    in_sample = (truth - np.vstack([fold.in_sample for fold in folds]))[rows] / scales
    optimism = max(usual / max(float(np.nanmean(np.sqrt(np.abs(in_sample)))), 1e-9), 1.0) ** 2
    noise = 4 * float(np.clip(np.nanvar(roots) / usual**2, 0.18, 0.5)) / independence
    adaptation = Adaptation(usual, noise, optimism, THRESHOLDS.scale_spread)
    draft = Distribution(
        target, steps, season, scale, np.empty(0), replay, adaptation, intermittent, centred
    )

    recent = np.hstack([draft.recent_errors(blend) for blend in blends])[:, rows]
    errors /= adaptation.factors(recent, replay)
    return replace(draft, shapes=error_shapes(errors, sample_size, min(len(errors), sample_size)))


def _intermittent(
    conditions: Conditions, forecast: np.ndarray, truth: np.ndarray, times: np.ndarray
) -> Intermittent | None:
    """None if no series was intermittent, or if the model itself foretold the zeros better."""
    if not len(truth):
        return None
    sample_size = _distinct(times, truth)
    intermittent = Intermittent.learn(conditions, forecast, truth, sample_size)
    _, (medians,) = intermittent.estimates(conditions, forecast, np.array([0.5]))
    size = np.where(conditions.size > 0, conditions.size, np.inf)
    own, models = (np.nanmean(np.abs(truth - f) / size) for f in (medians, forecast))
    return (
        None
        if sample_size >= THRESHOLDS.min_intermittent_values
        and own > THRESHOLDS.max_intermittent_error_ratio * models
        else intermittent
    )


def _distinct(times: np.ndarray, observed: np.ndarray) -> int:
    """How many different values were forecast."""
    return len(np.unique(times[~np.isnan(observed)]))


def _independence(errors: np.ndarray) -> float:
    """What one value's error is worth, given how alike the errors of neighbouring steps are."""
    signs = np.sign(np.nan_to_num(errors))
    agreement = signs[:, 1:] * signs[:, :-1]
    # For normal errors, this is the correlation. One opposite pair keeps it below 1.
    correlation = np.sin(np.pi / 2 * agreement.sum() / (np.abs(agreement).sum() + 2))
    return float(max((1 - correlation**2) / (1 + correlation**2), 1 / errors.shape[1]))
