"""Forecasts of series that have too few values for any model, or none, such as new products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.core.frequency import DAY, DAYS_A_WEEK
from lagwise.core.notices import SeriesId
from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.data.groups import group_names
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.schema import columns_of
from lagwise.features.matrix import TRIAL_ROWS
from lagwise.features.reader import Reader
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions
from lagwise.forecasting.errors import MEAN_CLIP_WIDTHS, error_shapes, median_and_mean, quantile
from lagwise.forecasting.pipelines import UNBOUNDED, Bounds
from lagwise.forecasting.request import Request
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge

# With fewer values, a series is forecast by how others began.
MIN_VALUES = 8
LEARNED_SERIES = 300
MIN_LAUNCHES = 4
# A launch curve has so many straight pieces.
CURVE_PIECES = 16
# The variance of the noise over that of an effect, or of a series' own level.
WEIGHT_DECAY = 0.1


def launches_in(panel: Panel) -> Panel | None:
    """The series that began later than the table did, each from its first value that is not 0.

    None if they are too few, or if zeros are usual after that value too, and so mark no launch.
    """
    channel, owner = panel.channel(panel.schema.targets[0]), panel.ends.owner
    firsts = np.array([(abs(part) > 0).argmax() for part in channel.parts])
    # An old series may well miss the table's first steps.
    late = panel.ticks(Origins(owner, firsts - 2)) > panel.ticks(Origins(owner, firsts)).min()
    opening = channel.observed(owner, firsts[:, None] + range(MIN_VALUES))[late]
    if len(opening) >= MIN_LAUNCHES and (opening <= 0).mean() < RULES.min_zero_share:
        return panel.between(firsts, panel.lengths).only(late)
    return None


def kinds_of(panel: Panel) -> np.ndarray:
    """Each series' values in the static columns of text, as one name."""
    texts = (spec for spec in panel.schema.channels if spec.role == "static" and spec.texts)
    return group_names(panel, columns_of(texts))


def _inputs(panel: Panel, moments: Origins, pieces: int) -> np.ndarray:
    """A curve over the age, and one for each static column; the known columns; and the weekday."""
    age = 4 * np.log1p(moments.position[:, None])
    curve = (age - range(-1, pieces)).clip(0, 1)
    # Like a logarithm, arcsinh gives a price its elasticity; but it takes a 0 too.
    columns = (
        np.arcsinh(Reader(panel, moments).at_steps(name, [0])) * (1 if spec.known else curve)
        for name, spec in panel.specs.items()
        if spec.role in ("known", "static")
    )
    weekday = panel.ticks(moments)[:, None] // DAY % DAYS_A_WEEK == range(DAYS_A_WEEK)
    return np.nan_to_num(np.hstack([curve, *columns, weekday]))


@dataclass(frozen=True, eq=False)
class Profile(Record, tag="profile"):
    """The usual values of a young series, whose logarithm is linear in the `_inputs`."""

    pieces: int
    weights: np.ndarray
    bias: float

    @classmethod
    def learn(cls, panel: Panel, target: str, pieces: int, rows: int) -> "Profile":
        moments = Origins.between(0 * panel.lengths, panel.lengths.clip(max=rows), most=TRIAL_ROWS)
        y = panel.channel(target, "log").observed(moments.owner, moments.position[:, None])
        # Each series has a level of its own, so that effects are found within the series.
        count = len(panel.series)
        x = np.hstack([_inputs(panel, moments, pieces), np.eye(count)[moments.owner]])
        fit = Ridge(Problem(x, y, ())).solve(Task(np.arange(len(x.T)), 0), WEIGHT_DECAY)
        return cls(pieces, fit.weights[:-count], fit.bias)

    def at(self, panel: Panel, origins: Origins, offsets: np.ndarray) -> np.ndarray:
        """As (origins, offsets). Before its launch, a series is 0."""
        moments, numbers = origins.distinct_after(offsets)
        begun = moments.position >= 0
        usual = np.zeros(len(moments))
        usual[begun] = np.exp(
            self.bias + _inputs(panel, moments[begun], self.pieces) @ self.weights
        )
        return usual[numbers]


def _relative(
    seen: Conditions, profile: Profile | None, panel: Panel, origins: Origins
) -> tuple[Conditions, np.ndarray | int]:
    """The values as multiples of the usual ones; and the usual ones at the steps."""
    if profile is None:
        return seen, 1
    values = seen.values / profile.at(panel, origins, -np.arange(len(seen.values.T)))
    values[origins.position < 0, 0] = 1
    return replace(seen, values=values), profile.at(panel, origins, seen.steps)


@dataclass(frozen=True, eq=False)
class Start(Record, tag="start"):
    """How wrong the mean of a target's first values was, in the series that went on from there.

    With a `profile`, each value counts as a multiple of the usual one.

    Attributes:
        size: The typical size of those values, which stands in where a series has only zeros.
        change: Their typical change over their size.
        shapes: Each step's quantiles of the scaled error; and then those from before a launch.
    """

    size: float
    change: float
    shapes: np.ndarray
    mean_clip_widths: float = MEAN_CLIP_WIDTHS
    profile: Profile | None = None

    @classmethod
    def learn(
        cls, panel: Panel, target: str, steps: np.ndarray, profile: Profile | None
    ) -> "Start":
        count = len(panel.series)
        origins = Origins.between(np.full(count, -1), MIN_VALUES - 1)
        truth = panel.truth(origins, [Output(target, step) for step in steps])
        seen, usual = _relative(
            RULES.conditions(panel, origins, target, steps), profile, panel, origins
        )
        moving = (seen.volatility > 0) & (seen.size > 0)
        size, change = (
            float(np.median(values)) if len(values) else 1.0
            for values in (seen.size[seen.size > 0], seen.volatility[moving] / seen.size[moving])
        )
        centre, scale = cls(size, change, np.empty(0))._centre_and_scale(seen)
        errors, begun = (truth / usual - centre) / scale, origins.position >= 0
        errors = errors if np.isfinite(errors[begun]).any() else np.ones_like(errors)
        # The errors of one series are much alike, so each counts as a few.
        shapes = (
            error_shapes(errors[begun], 4 * count, count),
            error_shapes(errors[~begun], count, count),
        )
        return cls(size, change, np.vstack(shapes), profile=profile)

    def estimates(
        self, seen: Conditions, panel: Panel, origins: Origins, request: Request
    ) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, steps)."""
        relative, usual = _relative(seen, self.profile, panel, origins)
        centre, scale = self._centre_and_scale(relative)
        median, mean = median_and_mean(self.shapes, self.mean_clip_widths)
        errors = np.array(
            [mean, median, *(quantile(self.shapes, p) for p in request.quantiles.values())]
        )
        planned = origins.position < 0
        values = usual * (
            centre + scale * errors.reshape(len(errors), -1, len(seen.steps))[:, 1 * planned]
        )
        whole = seen.counts & ~planned
        values[1:, whole] = values[1:, whole].round()
        return np.delete(values, int(request.point == "mean"), axis=0)

    def _centre_and_scale(self, seen: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """A series' own changes are averaged with two of the typical ones."""
        count = np.isfinite(seen.values).sum(axis=1, keepdims=True).clip(1)
        changes = np.isfinite(seen.step_changes).sum(axis=1, keepdims=True)
        typical = self.change * np.where(seen.size > 0, seen.size, self.size)
        change = (changes * seen.volatility + 2 * typical) / (changes + 2)
        return seen.recent(seen.values), change * np.sqrt(1 + 1 / count)


@dataclass(frozen=True, eq=False)
class NewSeries(Record, tag="new_series"):
    """Forecasts each target by its `Start`.

    Attributes:
        kinds: Those that were seen to be launched.
        ids: Those of the series that the model was fitted on.
    """

    starts: dict[str, Start]
    bounds: Bounds
    rules: ConditionRules = RULES
    min_values: int = MIN_VALUES
    kinds: Sequence[str] = ()
    ids: Sequence[SeriesId] = ()

    @classmethod
    def learn(
        cls, panel: Panel, launches: Panel | None, outputs: Sequence[Output], bounds: Bounds
    ) -> "NewSeries":
        series, starts = (launches or panel).series, {}
        part = Panel(panel.schema, [series[n] for n in sample(len(series), LEARNED_SERIES)])
        for target, (_, steps) in by_target(outputs).items():
            profile = None
            if bounds[target][0] >= 0 and not panel.specs[target].frequency:
                pieces = CURVE_PIECES if launches else 0
                profile = Profile.learn(part, target, pieces, 2 * MIN_VALUES + steps[-1])
            starts[target] = Start.learn(part, target, steps, profile)
        kinds = sorted({*kinds_of(part)}) if launches else []
        return cls(starts, bounds, kinds=kinds, ids=panel.ids(panel.lengths))

    def serves(self, panel: Panel, origins: Origins) -> np.ndarray:
        """Whether each origin has too few observed values behind it for a model."""
        parts, counts = panel.channel(panel.schema.targets[0]).parts, np.empty(len(origins))
        for number, rows in origins.by_owner():
            observed = np.flatnonzero(np.isfinite(parts[number]))
            counts[rows] = observed.searchsorted(origins.position[rows], "right")
        return counts < self.min_values

    def estimates(
        self, panel: Panel, origins: Origins, outputs: Sequence[Output], request: Request
    ) -> np.ndarray:
        """As (columns, origins, outputs)."""
        values = np.empty((1 + len(request.quantiles), len(origins), len(outputs)))
        for target, (places, steps) in by_target(outputs).items():
            seen = self.rules.conditions(panel, origins, target, steps)
            estimates = self.starts[target].estimates(seen, panel, origins, request)
            values[:, :, places] = estimates.clip(*self.bounds.get(target, UNBOUNDED))
        return values
