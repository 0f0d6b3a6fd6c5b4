"""Forecasts of series that have too few values for any model, or none, such as new products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.core.frequency import DAY, DAYS_A_WEEK
from lagwise.core.notices import SeriesId
from lagwise.core.records import Record
from lagwise.data.groups import group_names
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.schema import columns_of
from lagwise.features.matrix import TRIAL_ROWS
from lagwise.features.reader import Reader
from lagwise.forecasting.conditions import RULES, ConditionRules, Conditions
from lagwise.forecasting.errors import MEAN_CLIP_WIDTHS, error_shapes, median_and_mean, quantile
from lagwise.forecasting.pipelines import Bounds
from lagwise.forecasting.request import Request
from lagwise.regression.model import Affine
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge

# With fewer values, a series is forecast by how others began.
MIN_VALUES = 8
LEARNED_SERIES = 300
MIN_LAUNCHES = 4
# Over the logarithm of the age, a launch curve has so many straight pieces. They reach to age 54.
CURVE_PIECES = 16
# The variance of the noise over that of an effect, or of a series' own level.
WEIGHT_DECAY = 0.1


def launches_in(panel: Panel) -> Panel | None:
    """The series that began later than the table did, each from its first value that is not 0.

    None if they are too few, or if zeros are usual after that value too, and so mark no launch.
    """
    channel = panel.channel(panel.schema.target)
    owner = panel.ends.owner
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
    return group_names(panel, tuple(columns_of(texts)))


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
    days = range(DAYS_A_WEEK if panel.schema.frequency.span == DAY else 0)
    weekday = panel.ticks(moments)[:, None] // DAY % DAYS_A_WEEK == days
    return np.nan_to_num(np.hstack([curve, *columns, weekday]))


@dataclass(frozen=True, eq=False)
class Profile(Record, tag="profile"):
    """The usual values of a young series, whose logarithm is linear in the `_inputs`.

    With no `pieces`, they do not depend on its age.
    """

    pieces: int
    logarithm: Affine

    @classmethod
    def learn(cls, panel: Panel, target: str, pieces: int) -> "Profile":
        stop = panel.lengths.clip(max=RULES.min_rows)
        moments = Origins.between(0 * stop, stop, most=TRIAL_ROWS)
        y = panel.channel(target, "log").observed(moments.owner, moments.position[:, None])
        # Each series has a level of its own, so that effects are found within the series.
        count = len(panel.series)
        x = np.hstack([_inputs(panel, moments, pieces), np.eye(count)[moments.owner]])
        fit = Ridge(Problem(x, y, ())).solve(Task(np.arange(len(x.T)), 0), WEIGHT_DECAY)
        return cls(pieces, replace(fit, weights=fit.weights[:-count]))


def _relative(
    seen: Conditions, profile: Profile | None, panel: Panel, origins: Origins
) -> tuple[Conditions, np.ndarray | int]:
    """The values as multiples of the usual ones; and the usual ones at the steps.

    A planned series is taken to be a usual one, which is 0 until its launch.
    """
    if profile is None:
        return seen, 1
    rows = len(seen.values.T)
    moments, numbers = origins.distinct_after(np.append(-np.arange(rows), seen.steps))
    begun = moments.position >= 0
    usual = np.full(len(moments), np.nan)
    usual[begun] = np.hstack(
        [
            np.exp(profile.logarithm.predict(_inputs(panel, part, profile.pieces)))
            for part in moments[begun].chunks(TRIAL_ROWS)
        ]
    )
    before, ahead = np.hsplit(usual[numbers], [rows])
    values = seen.values / before
    values[origins.position < 0, 0] = 1
    return replace(seen, values=values), np.nan_to_num(ahead)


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
        cls, panel: Panel, target: str, steps: np.ndarray, profile: Profile | None, optimism: float
    ) -> "Start":
        count = len(panel.series)
        origins = Origins.between(np.full(count, -1), MIN_VALUES - 1)
        truth = panel.truth(origins, [Output(target, step) for step in steps])
        seen, usual = _relative(
            RULES.conditions(panel, origins, target, steps), profile, panel, origins
        )
        moving = seen.volatility > 0
        size, change = (
            float(np.median(values)) if len(values) else 1.0
            for values in (seen.size[seen.size > 0], seen.volatility[moving] / seen.size[moving])
        )
        centre, scale = cls(size, change, np.empty(0))._centre_and_scale(seen)
        errors = (truth / usual - centre) / scale
        begun = origins.position >= 0
        errors = errors if np.isfinite(errors[begun]).any() else np.ones_like(errors)
        # The errors of one series are much alike, so they count as one.
        shapes = [error_shapes(errors[rows], count, count) for rows in (begun, ~begun)]
        return cls(size, change, optimism * np.vstack(shapes), profile=profile)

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
        count, changes = (
            np.isfinite(part).sum(axis=1, keepdims=True)
            for part in (seen.values, seen.step_changes)
        )
        typical = self.change * np.where(seen.size > 0, seen.size, self.size)
        change = (changes * seen.volatility + 2 * typical) / (changes + 2)
        return seen.recent(seen.values), change * np.sqrt(1 + 1 / count.clip(1))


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
        """From the `launches` or, with none, from the first rows of any series."""
        part, starts = (launches or panel).sample(LEARNED_SERIES), {}
        kinds = np.unique(kinds_of(part)).tolist()
        # The profile has fitted each kind to the very series whose errors are measured.
        optimism = np.sqrt(1 + len(kinds) / len(part.series))
        for target, (_, steps) in by_target(outputs).items():
            profile = None
            # Launches show that the main target is positive, but for a few returns.
            positive = bounds[target][0] >= 0 or (launches and target == panel.schema.target)
            if positive and not panel.specs[target].frequency:
                profile = Profile.learn(part, target, CURVE_PIECES if launches else 0)
            starts[target] = Start.learn(part, target, steps, profile, optimism)
        if not (launches and all(start.profile for start in starts.values())):
            kinds = []
        return cls(starts, bounds, kinds=kinds, ids=[series.id for series in panel.series])

    def serves(self, panel: Panel, origins: Origins) -> np.ndarray:
        """Whether each origin has too few observed values behind it for a model."""
        parts = panel.channel(panel.schema.target).parts
        counts = np.empty(len(origins))
        for number, rows in origins.by_owner():
            observed = np.flatnonzero(np.isfinite(parts[number]))
            counts[rows] = observed.searchsorted(origins.position[rows], "right")
        return counts < self.min_values

    def estimates(
        self, panel: Panel, origins: Origins, outputs: Sequence[Output], request: Request
    ) -> np.ndarray:
        """As (columns, origins, outputs)."""
        values = []
        for target, (_, steps) in by_target(outputs).items():
            seen = self.rules.conditions(panel, origins, target, steps)
            estimates = self.starts[target].estimates(seen, panel, origins, request)
            values.append(estimates.clip(*self.bounds[target]))
        return np.dstack(values)
