"""The members' forecasts of one target, and their weighted mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.forecasting.member import Member, forecast_members
from lagwise.forecasting.pipelines import UNBOUNDED, Bounds
from lagwise.forecasting.replay import Earlier, Replay
from lagwise.records import Record

# The mean of the quantiles at these probabilities is close to the mean of the distribution.
EVEN = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True, eq=False)
class Weighting(Record, tag="weighting"):
    """Gives each member the weight that it was fitted with. A subclass lets the weights vary."""

    def factors(self, blend: "Blend") -> np.ndarray:
        """What the fitted weights are multiplied by, as (members, origins)."""
        return np.ones((len(blend.members), len(blend.origins)))


@dataclass(frozen=True, eq=False)
class Blend:
    """Each part is worked out when it is first read, so that nothing is replayed needlessly."""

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
        weights = np.array([[one.weight] for one in self.members]) * self.weighting.factors(self)
        weights = weights.clip(1e-300) * np.isfinite(self.forecasts).all(axis=2)
        return weights / weights.sum(axis=0)

    @cached_property
    def mean(self) -> np.ndarray:
        """(origins, steps)."""
        return self.average(self.forecasts)

    def average(self, forecasts: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """Of any forecasts, as (members, ..., origins, steps), under the present weights."""
        # As differences from the heaviest, so that members which agree give their value exactly.
        by_origin = np.moveaxis(np.asarray(forecasts), -2, 1)
        heaviest = by_origin[self.weights.argmax(axis=0), np.arange(len(self.origins))]
        heaviest = np.moveaxis(heaviest, 0, -2)
        pairs = zip(self.weights[:, :, None], forecasts, strict=True)
        return heaviest + sum(np.where(own > 0, own * (one - heaviest), 0) for own, one in pairs)

    def with_costly(
        self, quantiles: np.ndarray, means: np.ndarray, probabilities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The members' quantiles and means, each averaged with those of the costly members.

        `quantiles` is (probabilities, origins, steps), and begins with the median. A costly member
        that has no quantiles of its own moves them all alike.
        """
        places, _ = by_target(self.members[0].outputs)[self.target]
        moves = np.zeros((len(probabilities) + 1, *means.shape))
        for member in self.costly:
            own = member.quantiles(self.panel, self.origins, np.append(probabilities, EVEN))
            if own is None:
                move = (
                    member.forecast(self.panel, self.origins, self.bounds)[:, places] - quantiles[0]
                )
            else:
                own, even = np.split(own[:, :, places], [len(probabilities)])
                floored = even.clip(*self.bounds.get(self.target, UNBOUNDED))
                move = np.append(own - quantiles, [floored.mean(axis=0) - means], axis=0)
            moves += member.weight * np.where(np.isfinite(move), move, 0)
        return quantiles + moves[:-1], means + moves[-1]

    @cached_property
    def earlier(self) -> Earlier:
        assert self.replay is not None
        return self.replay.earlier(self.panel, self.origins, self.target, self.steps)

    @cached_property
    def earlier_forecasts(self) -> np.ndarray:
        """(members, earlier origins, steps)."""
        origins = self.earlier.origins
        places = self.origins.places_of(origins)
        forecasts = self.forecasts[:, places]
        if (new := places < 0).any():
            forecasts[:, new] = self._forecasts(origins[new])
        return forecasts

    @cached_property
    def earlier_truth(self) -> np.ndarray:
        """(earlier origins, steps). Only `earlier.known_steps` of them may be used."""
        outputs = [Output(self.target, step) for step in self.steps.tolist()]
        return self.panel.truth(self.earlier.origins, outputs)

    def _forecasts(self, origins: Origins) -> np.ndarray:
        places, _ = by_target(self.members[0].outputs)[self.target]
        every = forecast_members(self.members, self.panel, origins, self.bounds)
        return np.array([own[:, places] for own in every])
