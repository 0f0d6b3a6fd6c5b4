"""The effects of known columns within each of many windows, by regression on their changes."""

import numpy as np

# An effect is shrunk by this over its squared t-statistic, so one within 3 standard errors is 0.
MIN_T_SQUARED = 9.0
# A column that seldom moves can do so just when the target peaks. So at least this share of its
# effect must also show in the changes over so many steps.
LASTING_SHARE, LASTING_SPAN = 0.5, 5


def effect_sizes(x: np.ndarray, y: np.ndarray, lasting: bool = True) -> np.ndarray:
    """What a unit of each of (windows, columns, rows) adds to `y`, as far as the evidence goes."""
    slopes, inverse_t_squared = _slopes(x, y, 1)
    sizes = slopes * (1 - MIN_T_SQUARED * inverse_t_squared).clip(0)
    found = sizes.any(axis=1) & (np.isfinite(y).sum(axis=1) > 2 * LASTING_SPAN)
    if lasting and found.any():
        later, _ = _slopes(x[found], y[found], LASTING_SPAN)
        # A column that repeats with that span has no slope over it, and keeps its effect.
        sizes[found] *= (later == 0) | (later * slopes[found] >= LASTING_SHARE * slopes[found] ** 2)
    return sizes


def _slopes(x: np.ndarray, y: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Regress changes, which hold no level. Also gives one over each squared t-statistic."""
    changes = y[:, span:] - y[:, :-span]
    seen = ~np.isnan(changes)
    counts = seen.sum(axis=1, keepdims=True).clip(1)
    changes = np.nan_to_num(changes - np.nansum(changes, axis=1, keepdims=True) / counts)
    moves = np.nan_to_num(x[..., span:] - x[..., :-span]) * seen[:, None]
    moves -= moves.sum(axis=2, keepdims=True) / counts[:, None] * seen[:, None]
    size = np.linalg.norm(moves, axis=2)
    size[size <= 1e-9 * np.abs(np.nan_to_num(x)).max(axis=2)] = np.inf
    moves /= size[:, :, None]
    inverse = np.linalg.inv(moves @ moves.mT + 1e-3 * np.eye(x.shape[1]))
    weights = (inverse @ (moves @ changes[:, :, None]))[:, :, 0]
    errors = changes - (weights[:, None] @ moves)[:, 0]
    spare = counts - 1 - np.isfinite(size).sum(axis=1, keepdims=True)
    noise = np.square(errors).sum(axis=1, keepdims=True) / spare.clip(1)
    inverse_t_squared = noise * inverse.diagonal(axis1=1, axis2=2) / np.square(weights).clip(1e-150)
    return weights * (spare > 1) / size, inverse_t_squared
