"""The members' forecasts of one target, and their mean by weights that follow recent errors.

Those errors come from a replay: forecasts from earlier origins, beside what has come true since.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.forecasting.dependence import even_probabilities
from lagwise.forecasting.member import Member, forecast_members
from lagwise.forecasting.pipelines import UNBOUNDED, Bounds

# The replay reaches so many horizons back, within these numbers of rows.
REPLAY_HORIZONS, REPLAY_ROWS = 6, (150, 600)
# It has enough origins to give so many errors, within these numbers;
REPLAY_ERRORS, REPLAY_ORIGINS = 400, (16, 60)
# and so many over all series, which may halve the least.
MAX_REPLAY_ORIGINS = 100_000
# Distances grow as this power of their number, so newer origins lie closer together.
REPLAY_SPACING_POWER = 1.6


@dataclass(frozen=True, eq=False)
class Earlier:
    """The origins that are replayed. The other arrays have a row for each present origin.

    Attributes:
        origins: Each earlier origin once.
        numbers: For each distance, its number among those.
        known_steps: For each distance, how many of that forecast's steps have passed.
        trained_on: For each distance, whether the model was trained on what followed.
    """

    origins: Origins
    numbers: np.ndarray
    known_steps: np.ndarray
    trained_on: np.ndarray

    def known_sums(self, values: np.ndarray) -> np.ndarray:
        """From (earlier origins, steps) to sums over the passed steps, as (origins, distances)."""
        running = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
        return running[self.numbers, self.known_steps]


@dataclass(frozen=True, eq=False)
class Replay(Record, tag="replay"):
    """Origins lie `distances` rows back, and need `history` rows of their own.

    `ends` holds the time up to which the model was trained on each series.
    """

    distances: np.ndarray
    history: int
    ends: Mapping[str, float]

    @classmethod
    def of(cls, steps: np.ndarray, history: int, trained: Panel, effort: float = 1) -> "Replay":
        """Choose the replay's distances for a model that was `trained` on a panel."""
        rows = np.clip(REPLAY_HORIZONS * steps[-1], *REPLAY_ROWS)
        count = np.clip(REPLAY_ERRORS // len(steps), *REPLAY_ORIGINS)
        count = min(count, max(MAX_REPLAY_ORIGINS // len(trained.series), REPLAY_ORIGINS[0] // 2))
        count = math.ceil(effort * count)
        further = (rows - count) * np.linspace(0, 1, count) ** REPLAY_SPACING_POWER
        return cls(steps[0] + np.arange(count) + further.astype(int), history, cls.ends_of(trained))

    @staticmethod
    def ends_of(panel: Panel) -> dict[str, float]:
        ticks = zip(panel.series, panel.ticks(panel.ends), strict=True)
        return {str(series.id): float(tick) for series, tick in ticks}

    @property
    def spacing(self) -> np.ndarray:
        """The rows from each replayed origin to the next newer one."""
        return np.diff(self.distances, prepend=self.distances[0] - 1)

    def earlier(self, panel: Panel, origins: Origins, target: str, steps: np.ndarray) -> Earlier:
        """An origin that would lie too near the start is the present one, with no passed step."""
        room = origins.position[:, None] + 1 - self.history
        earlier, numbers = origins.distinct_after(
            np.where(self.distances <= room, -self.distances, 0)
        )
        passed = panel.newest(target, origins)[:, None] - panel.newest(target, earlier)[numbers]
        ends = np.array([[self.ends.get(str(panel.series[n].id), -np.inf)] for n in origins.owner])
        known_steps = np.searchsorted(steps, passed, side="right")
        return Earlier(earlier, numbers, known_steps, panel.ticks(earlier)[numbers] < ends)


# The mean of the quantiles at these probabilities is close to the mean of the distribution.
EVEN = even_probabilities(40)


@dataclass(frozen=True, eq=False)
class Weighting(Record, tag="weighting"):
    """Gives each member the weight that it was fitted with. A subclass lets the weights vary."""

    def factors(self, blend: "Blend") -> np.ndarray:
        """What the fitted weights are multiplied by, as (members, origins)."""
        return np.ones((len(blend.members), len(blend.origins)))


@dataclass(frozen=True, eq=False)
class Blend:
    """The members' weighted forecast of one target. It replays only when that is needed."""

    members: Sequence[Member]
    weighting: Weighting
    replay: Replay | None
    bounds: Bounds
    target: str
    panel: Panel
    origins: Origins
    # These stand apart from `members`, as they are not replayed and their weights are fixed.
    costly: Sequence[Member] = ()
    # The `forecasts`, if they have been made already.
    made: np.ndarray | None = None

    @cached_property
    def places(self) -> np.ndarray:
        """The target's places among a member's outputs."""
        return by_target(self.members[0].outputs)[self.target][0]

    @cached_property
    def steps(self) -> np.ndarray:
        return by_target(self.members[0].outputs)[self.target][1]

    @cached_property
    def forecasts(self) -> np.ndarray:
        """(members, origins, steps)."""
        if self.made is not None:
            return self.made
        return self._forecasts(self.origins)

    @cached_property
    def weights(self) -> np.ndarray:
        """(members, origins), which sum to 1. A member that has no forecast there gets none."""
        if len(self.members) == 1:
            return np.ones((1, len(self.origins)))
        weights = np.array([[member.weight] for member in self.members]) * self.weighting.factors(
            self
        )
        weights = weights.clip(TINY) * np.isfinite(self.forecasts).all(axis=2)
        return weights / weights.sum(axis=0)

    @cached_property
    def mean(self) -> np.ndarray:
        """(origins, steps)."""
        return self.average(self.forecasts)

    @property
    def disagreement(self) -> np.ndarray:
        """The members' mean distance from their mean, as (origins, steps)."""
        return self.average(np.abs(self.forecasts - self.mean))

    def average(self, forecasts: np.ndarray) -> np.ndarray:
        """The mean of (members, origins, steps) forecasts under the present weights."""
        # As differences from the heaviest, so that members which agree give their value exactly.
        heaviest = forecasts[self.weights.argmax(axis=0), np.arange(len(self.origins))]
        pairs = zip(self.weights[:, :, None], forecasts, strict=True)
        return heaviest + sum(
            np.where(weight > 0, weight * (forecast - heaviest), 0) for weight, forecast in pairs
        )

    def with_own(
        self,
        members: Sequence[Member],
        values: np.ndarray,
        probabilities: np.ndarray,
        widening: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The `values`, averaged with some members' own. A costly one also moves the median.

        They are (rows, origins, steps): the quantiles, which begin with the median, and then the
        mean if it is wanted.
        """
        mixed, count = values, len(probabilities)
        wanted = np.append(probabilities, EVEN) if len(values) > count else probabilities
        for member in members:
            own = member.quantiles(self.panel, self.origins, wanted)
            if own is None:
                forecast = member.forecast(self.panel, self.origins, self.bounds)
                own = values + forecast[:, self.places] - values[0]
            else:
                own = own.take(self.places, axis=2)
                if len(even := own[count:]):
                    own[count] = even.clip(*self.bounds.get(self.target, UNBOUNDED)).mean(axis=0)
            near, far = [[member.weight, 1]] * 2 if member.spread is None else member.spread
            share, stretch = np.linspace(near, far, len(self.steps)).T
            distances = own[: len(values)] - own[0]
            move = share * (stretch * widening * distances - (values - values[0]))
            if member.costly:
                move += member.weight * (own[0] - values[0])
            mixed = np.where(np.isfinite(move), mixed + move, mixed)
        return mixed

    @cached_property
    def replayed(self) -> tuple[Earlier, np.ndarray, np.ndarray]:
        """The earlier origins, the members' forecasts from them, and the truth of their steps.

        Only `known_steps` of that truth may be used.
        """
        assert self.replay is not None
        earlier = self.replay.earlier(self.panel, self.origins, self.target, self.steps)
        places = self.origins.places_of(earlier.origins)
        forecasts = self.forecasts[:, places]
        if (new := places < 0).any():
            forecasts[:, new] = self._forecasts(earlier.origins[new])
        outputs = [Output(self.target, step) for step in self.steps.tolist()]
        return earlier, forecasts, self.panel.truth(earlier.origins, outputs)

    def recent_errors(self, half_life: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The members' mean absolute errors in the replay, and how many values those rest on.

        They are (members, origins) and (origins,). A forecast counts half at `half_life` horizons.
        The panel keeps those at its ends, since a forecast, its explanation and totals all ask.
        """
        panel, owner = self.panel, self.origins.owner
        if (self.origins.position != panel.ends.position[owner]).any():
            return self._recent_errors(half_life)
        blank = np.full((len(self.members) + 1, len(panel.series)), np.nan)
        kept = panel.views.setdefault((self.target, half_life, self.replay, *self.members), blank)
        if np.isnan(kept[-1, owner]).any():
            kept[:, owner] = np.vstack(self._recent_errors(half_life))
        return kept[:-1, owner], kept[-1, owner]

    def _recent_errors(self, half_life: float) -> tuple[np.ndarray, np.ndarray]:
        assert self.replay is not None
        earlier, forecasts, truth = self.replayed
        sizes = np.abs(truth - forecasts)
        seen = ~np.isnan(sizes).any(axis=0)
        sums = np.array(
            [earlier.known_sums(part) for part in np.where(seen, sizes, 0).clip(0, 1e150)]
        )
        optimism = np.array([member.optimism for member in self.members])[:, None, None]
        sums += optimism * np.median(sums, axis=0) * earlier.trained_on
        decay = 0.5 ** (self.replay.distances / (half_life * self.steps[-1]))
        spacing = self.replay.spacing
        # Each replayed origin stands for the rows up to the next, and shows at most so many values.
        counts = earlier.known_sums(seen)
        means = sums @ (decay * spacing) / (counts @ (decay * spacing)).clip(TINY)
        return means, np.minimum(counts, spacing) @ decay

    def _forecasts(self, origins: Origins) -> np.ndarray:
        member_forecasts = forecast_members(self.members, self.panel, origins, self.bounds)
        return np.array([forecast[:, self.places] for forecast in member_forecasts])


@dataclass(frozen=True, eq=False)
class ByRecentErrors(Weighting, tag="weighting.recent_errors"):
    """A weight is multiplied by (least recent error / the member's own) ** `power`.

    Attributes:
        power: How sharply a worse member loses its weight.
        half_life: In horizons, the age at which a forecast's errors count half.
        tolerance: After n values, the logarithm of that ratio is chance up to this over sqrt(n).
    """

    power: float = 6.0
    half_life: float = 1.0
    tolerance: float = 1.5

    def factors(self, blend: Blend) -> np.ndarray:
        sizes, values = blend.recent_errors(self.half_life)
        errors = np.log(sizes.clip(TINY))
        chance = self.tolerance / np.sqrt(values.clip(TINY))
        return np.exp(-self.power * (errors - errors.min(axis=0) - chance).clip(0))
