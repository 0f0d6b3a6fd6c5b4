"""What only the model files of earlier releases hold, so that they forecast as they did."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist

import numpy as np

from lagwise.core.errors import LagwiseError, ignoring
from lagwise.core.limits import TINY
from lagwise.core.notices import Notice
from lagwise.core.records import Record
from lagwise.data.holidays import days_by_name
from lagwise.features.reader import Level, Reader
from lagwise.features.special_days import Holidays, guessed
from lagwise.forecasting.blend import Blend, Weighting
from lagwise.forecasting.conditions import Conditions
from lagwise.forecasting.distribution import Adaptation, Distribution
from lagwise.forecasting.errors import Regression
from lagwise.forecasting.request import Request
from lagwise.models.smoothing.effects import Effects, effect_sizes
from lagwise.models.smoothing.local import Local

# Files that hold holidays' names without dates do not say which years they were trained on either.
POSSIBLE_YEARS, RECENT_YEARS = range(1950, 2031), range(2024, 2027)
MOST_ADAPTATION = 3.0


@dataclass(frozen=True, eq=False)
class InTrainingRange(Weighting, tag="weighting.training_range"):
    """The fixed weights of format versions 2 and 3, less those of members that are out of range.

    `ranges` and `relative_changes` are each target's range and typical relative change in training.
    """

    ranges: dict[str, tuple[float, float]]
    relative_changes: dict[str, float]

    def factors(self, blend: Blend) -> np.ndarray:
        reader, inside = Reader(blend.panel, blend.origins), super().factors(blend)
        for factor, member in zip(inside, blend.members, strict=True):
            for pipeline in member.trained[:1]:
                target = pipeline.outputs[0].target
                factor *= self._suits(reader, target, pipeline.inputs.normalisation.levels[target])
        return np.where(inside.any(axis=0), inside, 1.0)

    def _suits(self, reader: Reader, target: str, level: Level) -> np.ndarray | bool:
        recent, whole = reader.means(
            target, np.array([1, 1]), np.array([level.span, level.window])
        ).T
        if level.mode in ("none", "subtract"):
            low, high = self.ranges[target]
            room = (high - low) * (level.mode == "subtract")
            return (low - room <= recent) & (recent <= high + room)
        if level.mode == "divide" and target in self.relative_changes:
            change = np.nan_to_num(reader.typical_change(target, level.window)[:, 0])
            return ~(change < 0.1 * self.relative_changes[target] * np.abs(whole))
        return True


@dataclass(frozen=True, eq=False)
class Intervals(Record, tag="intervals"):
    """The symmetric split conformal intervals of format versions 1 and 2.

    They are sorted absolute errors for each step, over `powers` of the forecast's size and
    volatility. Step n had `counts[n]` errors. `scores[n]` holds them all, or evenly spaced ones.
    """

    scores: list[np.ndarray]
    counts: np.ndarray
    powers: tuple[float, float]
    floors: tuple[float, float]
    level: Level

    def estimates(self, blend: Blend, request: Request, widening: object = None) -> np.ndarray:
        """The forecast and then the requested quantiles: (columns, origins, steps)."""
        if request.point == "mean":
            raise LagwiseError("This model is of an earlier release. Fit it again for point=mean.")
        forecast = blend.mean
        recent = self.level.local_scale(Reader(blend.panel, blend.origins), blend.target)
        size = np.abs(forecast) + 0.1 * np.abs(recent.offset)
        scale = np.fmax(size, self.floors[0]) ** self.powers[0]
        scale = scale * np.fmax(recent.scale, self.floors[1]) ** self.powers[1]
        errors = [self._errors(2 * probability - 1) for probability in request.quantiles.values()]
        return np.array([forecast, *(forecast + scale * error for error in errors)])

    def _errors(self, share: float) -> np.ndarray:
        pairs = zip(self.scores, self.counts.tolist(), strict=True)
        return np.sign(share) * np.array([_conformal(*pair, abs(share)) for pair in pairs])


def _conformal(scores: np.ndarray, count: int, share: float) -> float:
    """The error of rank ceil((count + 1) * share), which is the finite-sample correction."""
    rank = int(np.ceil((count + 1) * share - 1e-9))
    if rank <= count:
        return float(scores[-(-rank * len(scores) // count) - 1])
    # The guarantee would need an endless interval. The largest error is stretched instead, as far
    # as a normal distribution's tail would stretch it.
    normal = NormalDist().inv_cdf
    return float(scores[-1]) * normal((1 + share) / 2) / normal((1 + count / (count + 1)) / 2)


@dataclass(frozen=True, eq=False)
class ScaleByRatios(Record, tag="distribution.scale"):
    """The scale of format versions 3 and 4: the volatility, times a power of each of some ratios.

    A series that was flat is given the volatility `floor`.
    """

    regression: Regression
    floor: float
    typical: float
    furthest: float = math.inf

    @property
    def growth(self) -> float:
        return self.regression.weights[1]

    def __call__(self, seen: Conditions, forecast: np.ndarray, disagreement: object) -> np.ndarray:
        volatility = np.where(seen.volatility > 0, seen.volatility, self.floor)

        def relative(change: np.ndarray) -> np.ndarray:
            return np.log(0.2 + change / volatility)

        season, size, steps = seen.season, seen.size + volatility, np.log(seen.steps)
        over_step = relative(seen.usual(seen.step_changes))
        over_season = relative(seen.usual(seen.seasonal_changes))
        span = 2 * season * math.ceil(seen.rules.min_drift_steps / 2 / season)
        drift = seen.usual(seen.changes(span if 4 * season < seen.values.shape[1] else season))
        departure = np.nan_to_num(np.abs(forecast - seen.values[:, -seen.steps % season]))
        ratios = seen.stacked(
            np.ones(1),
            steps,
            np.log(volatility / self.typical),
            np.log(size) - np.log(volatility) - 2,
            np.log(0.1 + np.abs(forecast) / size),
            relative(seen.recent(seen.step_changes)) - over_step,
            over_season,
            over_step,
            relative(seen.at_phase(seen.seasonal_changes)) - over_season,
            np.log1p(departure / volatility),
            relative(drift) * (steps - steps.mean()),
        )
        return volatility * np.exp(self.regression(ratios))


@dataclass(frozen=True, eq=False)
class AdaptationByRatios(Adaptation, tag="distribution.adaptation"):
    """That of format versions 3 and 4, by the square roots of the errors over their scales.

    `usual` is their mean in validation. The factor's logarithm is shrunk toward 0 as if it had the
    standard deviation `spread`, and the newest quarter of the replay may then correct it.
    """

    usual: float = 1.0
    spread: float = 0.2

    def factors(self, errors: Distribution, blend: Blend, scale: np.ndarray) -> np.ndarray:
        (earlier, forecasts, truth), replay = blend.replayed, errors.replay
        seen, parts = errors.conditions(blend.panel, earlier.origins), []
        for rows, steps in zip(earlier.numbers.T, earlier.known_steps.T, strict=True):
            then, forecast = seen[rows], blend.average(forecasts[:, rows])
            roots = np.sqrt(
                np.abs(truth[rows] - forecast) / errors.scales(then, forecast, forecast)
            )
            passed = np.arange(len(blend.steps)) < steps[:, None]
            known = passed & np.isfinite(roots) & (then.volatility > 0)
            parts.append((roots.sum(axis=1, where=known), known.sum(axis=1)))
        optimism = np.where(earlier.trained_on, self.optimism, 1.0)
        sums, counts = np.transpose(parts, (1, 2, 0)) / optimism**2
        logarithm, age = np.zeros(len(sums)), replay.distances - replay.distances[0]
        for inside, expected in ((age >= 0, self.spread), (age <= age[-1] / 4, 0.0)):
            total, count = sums * optimism**0.5 @ inside, counts @ inside
            ratio = np.where(count > 0, total / (count * self.usual).clip(TINY), 1.0)
            departure = 2 * np.log(ratio.clip(TINY)) - logarithm
            variance = self.noise / (np.minimum(counts, replay.spacing) @ inside).clip(TINY)
            believed = expected**2 + (departure**2 - 4 * variance).clip(0)
            logarithm += departure * believed / (believed + variance)
        # Ratios to a scale that was near zero took these factors into the thousands.
        return np.exp(logarithm).clip(1 / MOST_ADAPTATION, MOST_ADAPTATION)


@dataclass(frozen=True, eq=False)
class AddedEffects(Local, tag="pipeline.local.added_effects"):
    """A local model of format versions 2 and 3, whose effects only add.

    In version 2 they did not have to be `lasting`.
    """

    lasting: bool = False

    def effects_of(self, x: np.ndarray, y: np.ndarray, recent: slice, target: str) -> Effects:
        return Effects.added(x, y, effect_sizes(x[..., recent], y[:, recent], self.lasting))


@dataclass(frozen=True, eq=False)
class HolidaysByName(Holidays, tag="section.holidays.by_name"):
    """Those of format versions 2 and 3, which have no dates to be found again by."""

    @cached_property
    def recognised(self) -> list[tuple[tuple[str, ...], Notice | None]]:
        lost = lost_names(self.country, self.names)
        return [guessed(n, lost[n]) if n in lost else ((n,), None) for n in self.names]


@cache
def lost_names(country: str, names: tuple[str, ...]) -> dict[str, str | None]:
    """Those that the package no longer has. If one went and one came, it maps to the new one."""
    with ignoring(module="holidays|lagwise"):  # It warns of years that it knows only in part.
        known = days_by_name(country, POSSIBLE_YEARS)
    lost = [name for name in names if name not in known]
    recent = days_by_name(country, RECENT_YEARS)
    new = [name for name, days in recent.items() if len(days) > 1 and name not in names]
    return dict.fromkeys(lost, new[0] if len(lost) == len(new) == 1 else None)
