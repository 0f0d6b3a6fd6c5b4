"""The ways in which errors hang together over the steps. Any mixture of them is a covariance."""

from collections.abc import Iterator

import numpy as np

from lagwise.forecasting.distribution.conditions import Conditions, fading_mean
from lagwise.thresholds import THRESHOLDS

# A model file holds a weight for each pattern, so these are part of its format.
FADING_STEPS = (1.5, 5.0, 20.0, 80.0)
# The steps after which a wandering level, or a wrong slope, errs as much as the noise does.
WALK_STEPS = (0.0, 8.0, 64.0)
SLOPE_STEPS = (4.0, 32.0)


def patterns(steps: np.ndarray, season: int) -> Iterator[np.ndarray]:
    """Covariances as (steps, steps). The first is that of independent noise."""
    one, other = steps[:, None], steps[None]
    lag = np.abs(one - other)
    yield (lag == 0).astype(float)
    # What one step lacks comes at the next.
    yield (lag == 0) - (lag == 1) / 2
    # A wrong level, and a wrong season.
    yield np.ones(lag.shape)
    yield (lag % season == 0).astype(float)
    for span in FADING_STEPS:
        yield np.exp(-lag / span)
    for span in WALK_STEPS:
        yield np.minimum(one, other) / np.sqrt((span + one) * (span + other))
    for span in SLOPE_STEPS:
        yield one * other / (np.hypot(span, one) * np.hypot(span, other))


def covariance(weights: np.ndarray, steps: np.ndarray, season: int) -> np.ndarray:
    total = np.zeros((len(steps), len(steps)))
    for weight, pattern in zip(weights, patterns(steps, season), strict=True):
        total += weight * pattern
    return total


def persistence(conditions: Conditions) -> np.ndarray:
    """How long each series' departures from its earlier values last, from 0 for noise to 1.

    It is the correlation of neighbouring changes over whole seasons, worked out from mean sizes.
    """
    span = conditions.season * -(-THRESHOLDS.min_drift_steps // conditions.season)
    changes = conditions.values[:, span:] - conditions.values[:, :-span]
    size, step = (
        fading_mean(np.abs(own), 2 * THRESHOLDS.long_half_life)[:, 0]
        for own in (changes, np.diff(changes))
    )
    return (1 - (step / size.clip(1e-300)).clip(max=2) ** 2 / 2) * (size > 0)
