"""What a fit leaves: an ensemble that knows its errors, or one for each series."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.design.candidates import Lookback
from lagwise.design.level import relative_change
from lagwise.design.reader import Reader
from lagwise.errors import LagwiseError
from lagwise.features.base import Column
from lagwise.forecasting.distribution.target import Distribution
from lagwise.forecasting.intervals import Intervals
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import UNBOUNDED, Stepwise
from lagwise.forecasting.request import MEDIAN, NO_DISTRIBUTION, Request
from lagwise.records import Record

SeriesId = str | int | None
# The values of `recipe.level` under which a model works in the target's own units.
IN_UNITS = ("none", "subtract")
# A series is far steadier than the typical one below this share of its relative change.
STEADIEST = 0.1


class Fitted(Record, ABC):
    """`validation_error` is the main target's MAE; over many series, each in its own scale."""

    validation_error: float | None
    notes: list[str]

    @property
    @abstractmethod
    def ensembles(self) -> "dict[SeriesId, Ensemble]":
        """Each series' ensemble. One that all share is listed under None."""

    @property
    @abstractmethod
    def outputs(self) -> tuple[Output, ...]: ...

    @property
    def robust(self) -> bool:
        """Whether it was trained on repaired series, and so expects them."""
        return bool(next(iter(self.ensembles.values())).ranges)

    @property
    @abstractmethod
    def choices(self) -> list[str]:
        """What validation chose, in words."""

    @abstractmethod
    def covers(self, panel: Panel) -> np.ndarray:
        """The mask of the series that it can forecast."""

    @abstractmethod
    def forecast(
        self, panel: Panel, origins: Origins, request: Request = MEDIAN
    ) -> dict[str, np.ndarray]:
        """`forecast`, then `lower_80`, `quantile_0.9` and so on, each as (origins, outputs)."""


@dataclass(frozen=True, eq=False)
class Ensemble(Fitted, tag="ensemble"):
    """Members of the same outputs come together, the heaviest first, with weights that sum to 1."""

    members: tuple[Member, ...]
    bounds: dict[str, tuple[float, float]]
    lookbacks: dict[str, Lookback]
    intervals: Mapping[str, Distribution | Intervals]
    validation_error: float | None
    notes: list[str]
    # Each channel's least and greatest value in training, if the ensemble is robust.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    # Lines of a step's mean number of inputs and the leading model's validation error with them.
    error_by_inputs: np.ndarray | None = None
    # Each target's `relative_change` in a typical series at the end of training, if it is robust.
    relative_changes: dict[str, float] = field(default_factory=dict)

    @property
    def ensembles(self) -> "dict[SeriesId, Ensemble]":
        return {None: self}

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(output for members in self.groups for output in members[0].outputs)

    @cached_property
    def groups(self) -> list[list[Member]]:
        """The members of each target, or of all targets where one model serves them."""
        return [list(own) for _, own in groupby(self.members, key=lambda member: member.outputs)]

    @property
    def choices(self) -> list[str]:
        named = len(self.groups) > 1
        return [
            f"{member.weight:.0%} {member.description}"
            + f", for {member.outputs[0].target}" * named
            for member in self.members
        ]

    def covers(self, panel: Panel) -> np.ndarray:
        return np.ones(len(panel.series), dtype=bool)

    def forecast(
        self, panel: Panel, origins: Origins, request: Request = MEDIAN
    ) -> dict[str, np.ndarray]:
        if not (request.only_median or self.intervals):
            raise LagwiseError(NO_DISTRIBUTION)
        values = np.empty((1 + len(request.quantiles), len(origins), len(self.outputs)))
        for target, (places, _) in by_target(self.outputs).items():
            with np.errstate(over="ignore", invalid="ignore"):
                estimates = self._estimates(target, panel, origins, request)
            values[:, :, places] = estimates.clip(*self.bounds.get(target, UNBOUNDED))
        if not np.isfinite(values).all():
            raise LagwiseError(
                "The forecast is not a finite number: the history lies far outside what the model "
                "was trained on, or a target has no observed value in it."
            )
        return request.columns(values)

    def average(
        self,
        target: str,
        panel: Panel,
        origins: Origins,
        ready: Mapping[Member, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The members' weighted mean forecast of one target, as (origins, steps).

        A caller that has their forecasts `ready` passes them.
        """
        members = next(own for own in self.groups if target in by_target(own[0].outputs))
        with np.errstate(over="ignore", invalid="ignore"):
            own = [ready[m] if ready else m.forecast(panel, origins, self.bounds) for m in members]
            forecasts = self._average(members, own, panel, origins)
        return forecasts[:, by_target(members[0].outputs)[target][0]]

    def leading(self) -> list[Stepwise]:
        """For each target, the pipelines of the heaviest member that was trained, if any was."""
        leaders = (next((one for one in own if one.trained), None) for own in self.groups)
        return [pipeline for member in leaders if member for pipeline in member.trained]

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        """Every input that any member reads: the leader's in its order, then the others'."""
        merged: dict[Output, dict[str, Column]] = {}
        for member in self.members:
            for pipeline in member.pipelines:
                for output, columns in pipeline.used():
                    merged.setdefault(output, {}).update((c.name, c) for c in columns)
        return ((output, list(columns.values())) for output, columns in merged.items())

    def _estimates(
        self, target: str, panel: Panel, origins: Origins, request: Request
    ) -> np.ndarray:
        model, errors = partial(self.average, target), self.intervals.get(target)
        if isinstance(errors, Distribution):
            return errors.estimates(model, panel, origins, request)
        forecast = model(panel, origins)
        if errors is None or request.only_median:
            return forecast[None]
        return errors.estimates(forecast, panel, origins, target, self.lookbacks[target], request)

    def _average(
        self, members: Sequence[Member], forecasts: list[np.ndarray], panel: Panel, origins: Origins
    ) -> np.ndarray:
        weights = np.array([m.weight * self._at_home(m, panel, origins) for m in members])
        weights = np.where(weights.any(axis=0), weights, [[member.weight] for member in members])
        weights /= weights.sum(axis=0)
        # Averaged as differences from the leader, so members that agree give their value exactly.
        others = zip(weights[1:], forecasts[1:], strict=True)
        return forecasts[0] + sum(own[:, None] * (other - forecasts[0]) for own, other in others)

    def _at_home(self, member: Member, panel: Panel, origins: Origins) -> np.ndarray:
        """False where a model's normalisation does not suit the series.

        One that works in the target's units is lost at a level that is new to it. One that divides
        by the level gives a far steadier series than it knows the swings of the others.
        """
        home = np.ones(len(origins), dtype=bool)
        for pipeline in member.trained[:1] if self.ranges else ():
            target = pipeline.outputs[0].target
            level = pipeline.inputs.normalisation.levels[target]
            if level.mode in IN_UNITS:
                means = Reader(panel, origins).means(target, np.array([1]), np.array([level.span]))
                low, high = self.ranges[target]
                # Subtracting the level follows it, but keeps the swings at their trained size.
                room = (high - low) * (level.mode == "subtract")
                home = (low - room <= means[:, 0]) & (means[:, 0] <= high + room)
            elif level.mode == "divide" and target in self.relative_changes:
                own = relative_change(Reader(panel, origins), target, self.lookbacks[target].window)
                home = own >= STEADIEST * self.relative_changes[target]
        return home


@dataclass(frozen=True, eq=False)
class PerSeries(Fitted, tag="per_series"):
    """An ensemble of its own for each series."""

    ids: list[SeriesId]
    models: list[Ensemble]
    validation_error: float | None
    notes: list[str]

    @property
    def ensembles(self) -> dict[SeriesId, Ensemble]:
        return dict(zip(self.ids, self.models, strict=True))

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.models[0].outputs

    @property
    def choices(self) -> list[str]:
        return [f"a model of its own for each of {len(self.ids):,} series"]

    def covers(self, panel: Panel) -> np.ndarray:
        ids = set(self.ids)
        return np.array([series.id in ids for series in panel.series])

    def forecast(
        self, panel: Panel, origins: Origins, request: Request = MEDIAN
    ) -> dict[str, np.ndarray]:
        ensembles = self.ensembles
        parts = [
            ensembles[panel.series[owner].id].forecast(panel, origins[rows], request)
            for owner, rows in origins.by_owner()
        ]
        return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
