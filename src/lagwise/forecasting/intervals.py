"""Split conformal prediction intervals (Lei and others, 2018), for each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.design.candidates import Lookback
from lagwise.design.level import Level
from lagwise.design.reader import Reader
from lagwise.errors import LagwiseError, require_number
from lagwise.records import Record

NO_INTERVALS = "Intervals need validation. Set levels=[], or fit with recipe.validate=true."
MOST_SCORES = 1000
# Powers of the forecast's size and of the recent volatility that the errors may grow with.
POWERS = ((0.0, 0.0), (0.5, 0.0), (1.0, 0.0), (0.0, 0.5), (0.0, 1.0), (0.5, 0.5))
# The gain in log-likelihood for each error that scaling must bring over a constant width.
LEAST_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Conditions:
    """One target's forecasts (origins, steps), and its recent size and volatility (origins, 1)."""

    forecast: np.ndarray
    size: np.ndarray
    volatility: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, origins: Origins, target: str, lookback: Lookback, forecast: np.ndarray
    ) -> "Conditions":
        level = Level("standardise", False, lookback.span, lookback.window)
        recent = level.local_scale(Reader(panel, origins), target)
        return cls(forecast, np.abs(recent.offset), recent.scale)

    def drivers(self) -> tuple[np.ndarray, np.ndarray]:
        # A forecast of zero in a series of any size is not certain, hence the tenth.
        return np.abs(self.forecast) + 0.1 * self.size, self.volatility


@dataclass(frozen=True, eq=False)
class Intervals(Record, tag="intervals"):
    """Sorted out-of-sample absolute errors for each step, over a scale that they grow with.

    Step n had `counts[n]` errors. `scores[n]` holds them all, or MOST_SCORES evenly spaced ones.
    """

    scores: list[np.ndarray]
    counts: np.ndarray
    powers: tuple[float, float]
    floors: tuple[float, float]

    @classmethod
    def learn(cls, conditions: Conditions, truth: np.ndarray) -> "Intervals":
        errors = np.abs(truth - conditions.forecast)
        size_floor, volatility_floor = (_floor(driver) for driver in conditions.drivers())
        floors = (size_floor, volatility_floor)
        fits = [_misfit(errors, _scale(conditions, powers, floors)) for powers in POWERS]
        powers = POWERS[int(np.argmin([fits[0] - LEAST_GAIN, *fits[1:]]))]
        scaled = errors / _scale(conditions, powers, floors)
        scores = [np.sort(column[~np.isnan(column)]) for column in scaled.T]
        # A step that was never observed in validation borrows the errors of the nearest that was.
        seen = np.flatnonzero([len(own) for own in scores])
        scores = [scores[seen[np.abs(seen - step).argmin()]] for step in range(len(scores))]
        counts = np.array([len(own) for own in scores])
        return cls([_thinned(own) for own in scores], counts, powers, floors)

    def half_width(self, conditions: Conditions, level: float) -> np.ndarray:
        quantiles = [
            _conformal_quantile(scores, int(count), level / 100)
            for scores, count in zip(self.scores, self.counts, strict=True)
        ]
        return _scale(conditions, self.powers, self.floors) * quantiles


def calibrate(
    panel: Panel,
    origins: Origins,
    outputs: Sequence[Output],
    forecasts: np.ndarray,
    lookbacks: Mapping[str, Lookback],
) -> dict[str, Intervals]:
    """Each target's intervals, from out-of-sample `forecasts` as (origins, outputs)."""
    truth, intervals = panel.truth(origins, outputs), {}
    for target, (places, _) in by_target(outputs).items():
        if not np.isfinite(truth[:, places]).any():
            raise LagwiseError(
                f"The target {target!r} has no value in the newest part of the data."
            )
        conditions = Conditions.of(panel, origins, target, lookbacks[target], forecasts[:, places])
        intervals[target] = Intervals.learn(conditions, truth[:, places])
    return intervals


def check_levels(levels: object) -> tuple[float, ...]:
    """Levels in percent, from one number or several."""
    if levels is None:
        return ()
    several = isinstance(levels, Sequence | np.ndarray) and not isinstance(levels, str)
    listed: list = list(levels) if several else [levels]  # type: ignore[call-overload]
    for level in listed:
        require_number("levels", level)
        if not 1 <= level < 100:
            raise LagwiseError(f"levels are percentages from 1 to under 100, as 80; got {level}.")
    return tuple(dict.fromkeys(float(level) for level in listed))


def _conformal_quantile(scores: np.ndarray, count: int, share: float) -> float:
    """The error of rank ceil((count + 1) * share), which is the finite-sample correction."""
    rank = int(np.ceil((count + 1) * share - 1e-9))
    if rank <= count:
        return float(scores[-(-rank * len(scores) // count) - 1])
    # The guarantee would need an endless interval. The largest error is stretched instead, as far
    # as a normal distribution's tail would stretch it.
    normal = NormalDist().inv_cdf
    return float(scores[-1]) * normal((1 + share) / 2) / normal((1 + count / (count + 1)) / 2)


def _scale(conditions: Conditions, powers: Sequence[float], floors: Sequence[float]) -> np.ndarray:
    size, volatility = conditions.drivers()
    return np.fmax(size, floors[0]) ** powers[0] * np.fmax(volatility, floors[1]) ** powers[1]


def _floor(driver: np.ndarray) -> float:
    positive = driver[driver > 0]
    return 0.1 * float(np.quantile(positive, 0.01)) if len(positive) else 1.0


def _misfit(errors: np.ndarray, scale: np.ndarray) -> float:
    """The mean negative log-likelihood, but for a constant, of Laplace errors with this scale."""
    seen = ~np.isnan(errors)
    counts = seen.sum(axis=0)
    typical = np.where(seen, errors / scale, 0).sum(axis=0) / np.maximum(counts, 1)
    total = counts @ np.log(np.maximum(typical, 1e-300)) + np.log(scale)[seen].sum()
    return float(total / counts.sum())


def _thinned(scores: np.ndarray) -> np.ndarray:
    kept = min(len(scores), MOST_SCORES)
    return scores[-(-np.arange(1, kept + 1) * len(scores) // kept) - 1]
