"""The effects of known columns within each of many windows, by regression on their changes."""

from dataclasses import dataclass

import numpy as np

# An effect is shrunk by this over its squared t-statistic, so one within 3 standard errors is 0.
MIN_T_SQUARED = 9.0
# A column that seldom moves can do so just when the target peaks. So at least this share of its
# effect must also show in the changes over so many steps.
LASTING_SHARE, LASTING_SPAN = 0.5, 5
# With so many seasons in a window, what repeats with the season is no effect of a column.
MIN_SEASONS = 3


@dataclass(frozen=True, eq=False)
class Effects:
    """A value is `adjusted * factor + offset`. Both are (windows, rows and then steps)."""

    factor: np.ndarray
    offset: np.ndarray

    @classmethod
    def added(cls, x: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> "Effects":
        """From columns as (windows, columns, rows and then steps), and what a unit of each adds."""
        offset = _summed(x, y, sizes)
        return cls(np.ones_like(offset), offset)

    @classmethod
    def likelier(cls, x: np.ndarray, y: np.ndarray, recent: slice, period: int) -> "Effects":
        """Additive or multiplicative effects, whichever the `recent` rows make more likely.

        Where they multiply, a positive column counts by its logarithm, and so has an elasticity.
        """
        sizes, misfit = _sizes_and_misfit(x[..., recent], y[:, recent], True, period)
        effects = cls.added(x, y, sizes)
        tried = np.flatnonzero(sizes.any(axis=1) & ~(y <= 0).any(axis=1))
        if len(tried):
            x, y, positive = x[tried], np.log(y[tried]), ~(x[tried] <= 0).any(axis=2, keepdims=True)
            x = np.where(positive, np.log(np.where(positive, x, 1)), x)
            sizes, relative = _sizes_and_misfit(x[..., recent], y[:, recent], True, period)
            # The geometric mean puts both misfits in the target's units.
            likelier = relative * np.exp(np.nanmean(y[:, recent], axis=1)) < misfit[tried]
            effects.factor[tried[likelier]] = np.exp(_summed(x, y, sizes))[likelier]
            effects.offset[tried[likelier]] = 0
        return effects

    def remove(self, values: np.ndarray) -> np.ndarray:
        rows = values.shape[1]
        return (values - self.offset[:, :rows]) / self.factor[:, :rows]

    def restore(self, adjusted: np.ndarray) -> np.ndarray:
        steps = adjusted.shape[-1]
        return adjusted * self.factor[:, -steps:] + self.offset[:, -steps:]


def effect_sizes(x: np.ndarray, y: np.ndarray, lasting: bool = True) -> np.ndarray:
    """What a unit of each of (windows, columns, rows) adds to `y`, as far as the evidence goes."""
    return _sizes_and_misfit(x, y, lasting, 1)[0]


def _summed(x: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The effects of all columns, at the rows of `y` and at the steps after them."""
    rows, begun, total = y.shape[1], ~np.isnan(y), np.zeros((len(y), x.shape[2]))
    for column in np.flatnonzero(sizes.any(axis=0)):
        values = x[:, column]
        # A column that begins after the target is taken to have had its newest value.
        past = np.nan_to_num(values[:, :rows], nan=np.nan_to_num(values[:, rows - 1 : rows]))
        past = np.where(begun, past, past[:, -1:])
        low, high = past.min(axis=1, keepdims=True), past.max(axis=1, keepdims=True)
        usual = (past * begun).sum(axis=1, keepdims=True) / begun.sum(1, keepdims=True).clip(1)
        # Centred, so that the level keeps its size, and clipped to limit extrapolation.
        moved = values.clip(2 * low - high, 2 * high - low) - usual
        total += sizes[:, column, None] * np.nan_to_num(moved)
    return total


def _sizes_and_misfit(
    x: np.ndarray, y: np.ndarray, lasting: bool, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """The shrunken effect of each column, and each window's misfit: infinite with no effect."""
    slopes, inverse_t_squared, misfit = _slopes(x, y, 1, period)
    sizes = slopes * (1 - MIN_T_SQUARED * inverse_t_squared).clip(0)
    found = sizes.any(axis=1) & (np.isfinite(y).sum(axis=1) > 2 * LASTING_SPAN)
    if lasting and found.any():
        later, _, later_misfit = _slopes(x[found], y[found], LASTING_SPAN, period)
        misfit[found] = np.sqrt(misfit[found] * later_misfit)
        # A column that repeats with that span has no slope over it, and keeps its effect.
        sizes[found] *= (later == 0) | (later * slopes[found] >= LASTING_SHARE * slopes[found] ** 2)
    return sizes, np.where(sizes.any(axis=1), misfit, np.inf)


def _slopes(
    x: np.ndarray, y: np.ndarray, span: int, period: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the target's changes over `span` steps on those of the columns.

    Also gives one over each squared t-statistic, and the summed size of the errors.
    """
    changes = y[:, span:] - y[:, :-span]
    seen = ~np.isnan(changes)
    both = np.concatenate([changes[:, None], x[..., span:] - x[..., :-span]], axis=1)
    seasonal = np.isfinite(y).sum(axis=1) >= MIN_SEASONS * period
    both = _centred(np.nan_to_num(both, copy=False) * seen[:, None], seen, 1)
    if period > 1 and seasonal.any():
        both[seasonal] = _centred(both[seasonal], seen[seasonal], period)
    changes, moves = both[:, 0], both[:, 1:]
    size = np.linalg.norm(moves, axis=2)
    size[size <= 1e-9 * np.abs(np.nan_to_num(x)).max(axis=2)] = np.inf
    moves /= size[:, :, None]
    inverse = np.linalg.inv(moves @ moves.mT + 1e-3 * np.eye(x.shape[1]))
    weights = (inverse @ (moves @ changes[:, :, None]))[:, :, 0]
    errors = changes - (weights[:, None] @ moves)[:, 0]
    spare = (seen.sum(axis=1) - np.where(seasonal, period, 1) - np.isfinite(size).sum(axis=1))[
        :, None
    ]
    noise = np.square(errors).sum(axis=1, keepdims=True) / spare.clip(1)
    inverse_t_squared = noise * inverse.diagonal(axis1=1, axis2=2) / np.square(weights).clip(1e-150)
    return weights * (spare > 1) / size, inverse_t_squared, np.abs(errors).sum(axis=1)


def _centred(values: np.ndarray, seen: np.ndarray, period: int) -> np.ndarray:
    """(windows, columns, rows) less the mean of each phase. They are 0 where not `seen`."""
    phases = np.arange(seen.shape[1]) % period
    member = (phases[:, None] == np.arange(period)).astype(float)
    means = values @ member / (seen @ member).clip(1)[:, None]
    return values - means[..., phases] * seen[:, None]
