"""What a fit leaves: an ensemble that knows its errors, or one for each series."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice, SeriesId
from lagwise.core.records import Record
from lagwise.data.disturbances import ceilings
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column
from lagwise.features.candidates import Lookback
from lagwise.forecasting.blend import Blend, Weighting
from lagwise.forecasting.dependence import Dependence
from lagwise.forecasting.distribution import Errors
from lagwise.forecasting.hierarchy import MEAN_AND_SPREAD, Hierarchy, moved
from lagwise.forecasting.known_columns import Interruptions, furthest_out
from lagwise.forecasting.member import Member, inputs_read
from lagwise.forecasting.new_series import NewSeries
from lagwise.forecasting.pipelines import UNBOUNDED, Stepwise
from lagwise.forecasting.repairs import Repairs, allow_for_shifts
from lagwise.forecasting.request import MEDIAN, NO_DISTRIBUTION, Request

CELLS_AT_ONCE = 100_000
NO_REPAIRS = Repairs()


@dataclass(frozen=True)
class Alarm(Record, tag="rules.alarm"):
    """When an update says that a model has become worse."""

    # It is judged on the newest rows since its fit: so many horizons, but at least the longest
    # season and so many rows,
    horizons: int = 2
    min_rows: int = 28
    # from at most so many origins, or so many if a member is costly.
    max_origins: int = 2000
    max_costly_origins: int = 50
    # Its error must be this many times that of validation,
    error_ratio: float = 1.5
    # and so many standard errors above it.
    standard_errors: float = 2.0
    # No one error counts as more than so many of validation's, so that a wild value is no alarm.
    max_error: float = 6.0


class Fitted(Record, ABC):
    """`validation_error` is the main target's MAE; over many series, each in its own scale."""

    validation_error: float | None
    notes: list[Notice]
    # Among many series, what forecasts those with too few values for a model.
    new_series: NewSeries | None
    # By target. It is empty if validation did not give it.
    dependence: Mapping[str, Dependence]
    hierarchy: Hierarchy | None

    @property
    @abstractmethod
    def ensembles(self) -> "dict[SeriesId, Ensemble]":
        """Each series' ensemble. One that all share is listed under None."""

    @property
    @abstractmethod
    def outputs(self) -> tuple[Output, ...]: ...

    @property
    @abstractmethod
    def repairs(self) -> Repairs:
        """Those that its training series got, and that it therefore expects."""

    @property
    def costly(self) -> bool:
        """Whether any member is slow to forecast, as a pretrained model is."""
        return any(member.costly for model in self.ensembles.values() for member in model.members)

    @property
    @abstractmethod
    def choices(self) -> list[str]:
        """What validation chose, in words."""

    def covers(self, panel: Panel) -> np.ndarray:
        """The mask of the series that it has a model for."""
        ids = self.ensembles
        return np.array([None in ids or series.id in ids for series in panel.series])

    def parts(self, panel: Panel) -> "Iterator[tuple[Ensemble, Panel]]":
        """Each ensemble, with the series of a panel whose ends it forecasts from."""
        panel, ensembles = panel.only(~self.new(panel, panel.ends)), self.ensembles
        if None not in ensembles:
            yield from (
                (ensembles[series.id], Panel(panel.schema, [series])) for series in panel.series
            )
        elif panel.series:
            yield ensembles[None], panel

    def new(self, panel: Panel, origins: Origins) -> np.ndarray:
        """The mask of the origins that `new_series` serves."""
        return (
            self.new_series.serves(panel, origins)
            if self.new_series
            else np.zeros(len(origins), dtype=bool)
        )

    def forecast(
        self, panel: Panel, origins: Origins, request: Request = MEDIAN
    ) -> dict[str, np.ndarray]:
        """`forecast`, then `lower_80`, `quantile_0.9` and so on, each as (origins, outputs).

        Under a hierarchy `forecast` is the mean, since nothing else adds up.
        """
        if self.hierarchy is None:
            return request.columns(self.unreconciled(panel, origins, request))
        request = replace(request, point="mean")
        means, moves = self.reconciled(panel, origins)
        quantiles = (
            self.quantiles(panel, origins, request, means, moves) if request.quantiles else ()
        )
        return request.columns(np.array([means + moves, *quantiles]))

    def reconciled(self, panel: Panel, origins: Origins) -> tuple[np.ndarray, np.ndarray]:
        """The means of the series' own models, and what the hierarchy adds to them."""
        assert self.hierarchy is not None
        means, ways = self.ways(self.hierarchy, panel, origins)
        return means, self.within(np.tensordot(self.hierarchy.weights, ways, 1)) - means

    def ways(
        self, hierarchy: Hierarchy, panel: Panel, origins: Origins
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means of the series' own models, and those under each way of reconciling."""
        estimates = self.unreconciled(panel, origins, MEAN_AND_SPREAD)
        means = estimates[0]
        return means, self.within(means + hierarchy.moves(panel, origins, self.outputs, estimates))

    def quantiles(
        self, panel: Panel, origins: Origins, request: Request, means: np.ndarray, moves: np.ndarray
    ) -> np.ndarray:
        """The requested quantiles around `reconciled` means, as (quantiles, origins, outputs)."""
        floors = self.within(np.full(len(self.outputs), -np.inf))
        unreconciled = self.unreconciled(panel, origins, request)[1:]
        quantiles = moved(unreconciled, means, moves, floors)
        return self.within(np.where(unreconciled % 1 == 0, quantiles.round(), quantiles))

    def within(self, values: np.ndarray) -> np.ndarray:
        """Any (..., outputs) values, held to the bounds that all series keep."""
        bounds = [
            [ensemble.bounds.get(output.target, UNBOUNDED) for output in self.outputs]
            for ensemble in self.ensembles.values()
        ]
        low, high = np.moveaxis(np.array(bounds), -1, 0)
        return values.clip(low.min(axis=0), high.max(axis=0))

    def require_intervals(self) -> None:
        if not all(ensemble.intervals for ensemble in self.ensembles.values()):
            raise LagwiseError(NO_DISTRIBUTION)

    def unreconciled(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray:
        """The point forecast and then the requested quantiles: (columns, origins, outputs)."""
        if not request.only_median:
            self.require_intervals()
        new = self.new(panel, origins)
        values = np.empty((1 + len(request.quantiles), len(origins), len(self.outputs)))
        if self.new_series and new.any():
            values[:, new] = self.new_series.estimates(panel, origins[new], self.outputs, request)
        if not new.all():
            values[:, ~new] = self.estimates(panel, origins[~new], request)
        if not np.isfinite(values).all():
            raise LagwiseError(
                "The forecast is not a finite number: the history lies far outside what the model "
                "was trained on, or a target has no observed value in it."
            )
        return values

    @abstractmethod
    def estimates(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray:
        """The values of `unreconciled`, at origins that have enough history for a model."""


@dataclass(frozen=True, eq=False)
class Ensemble(Fitted, tag="ensemble"):
    """Members of the same outputs come together, the heaviest first, with weights that sum to 1."""

    members: tuple[Member, ...]
    bounds: dict[str, tuple[float, float]]
    lookbacks: dict[str, Lookback]
    intervals: Mapping[str, Errors]
    validation_error: float | None
    notes: list[Notice]
    # Each channel's least and greatest value in training, if the ensemble is robust.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    # Lines of a step's mean number of inputs and the leading model's validation error with them.
    error_by_inputs: np.ndarray | None = None
    weighting: Weighting = field(default_factory=Weighting)
    # The targets that never fell in training.
    rising: tuple[str, ...] = ()
    interruptions: Interruptions = field(default_factory=Interruptions)
    new_series: NewSeries | None = None
    dependence: Mapping[str, Dependence] = field(default_factory=dict)
    hierarchy: Hierarchy | None = None
    repairs: Repairs = NO_REPAIRS
    alarm: Alarm = field(default_factory=Alarm)
    # The error grows by this share where a known column is a whole range beyond that of training.
    widening_per_range: float = 2.0
    # So many rows show whether a series has a ceiling, and whether a rising one has fallen.
    recent_rows: int = 120
    # A table for each fold, behind `validation_error`. Sweeps compare settings by them.
    validation_rows: Sequence[pd.DataFrame] = ()

    def as_saved(self) -> "Ensemble":
        return replace(self, validation_rows=())

    @property
    def ensembles(self) -> "dict[SeriesId, Ensemble]":
        return {None: self}

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(output for members in self.groups for output in members[0].outputs)

    @cached_property
    def groups(self) -> list[list[Member]]:
        """The members of each target, or of all targets where one model serves them."""
        return [
            list(group) for _, group in groupby(self.members, key=lambda member: member.outputs)
        ]

    @property
    def choices(self) -> list[str]:
        named = len(self.groups) > 1
        return [
            f"{member.weight:.0%} {member.description}"
            + (f", for {member.outputs[0].target}" if named else "")
            for member in self.members
        ]

    def estimates(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray:
        values = self._estimates(panel, origins, request)
        over = self.interruptions.over(panel, origins, self.outputs)
        if len(rows := np.flatnonzero(over.any(axis=1))):
            part, part_origins = panel.around(origins[rows])
            without = self._estimates(self.interruptions.removed(part), part_origins, request)
            values[:, rows] = np.where(over[rows], without, values[:, rows])
        return values

    def blend(self, target: str, panel: Panel, origins: Origins) -> Blend:
        """The members' forecasts of one target, with their weights at each origin."""
        members = next(group for group in self.groups if target in by_target(group[0].outputs))
        replay = getattr(self.intervals.get(target), "replay", None)
        cheap = [member for member in members if not member.costly]
        costly = [member for member in members if member.costly]
        return Blend(cheap, self.weighting, replay, self.bounds, target, panel, origins, costly)

    def without_costly(self) -> "Ensemble":
        return replace(self, members=tuple(member for member in self.members if not member.costly))

    @property
    def leaders(self) -> list[Member | None]:
        """Of each group, the heaviest member that was trained, if any was."""
        return [next((member for member in group if member.trained), None) for group in self.groups]

    def leading(self) -> list[Stepwise]:
        """The pipelines of the `leaders`."""
        return [pipeline for member in self.leaders if member for pipeline in member.trained]

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        """Every input that any member reads: the leader's in its order, then the others'."""
        return ((output, [*read.values()]) for output, read in inputs_read(self.members).items())

    def _estimates(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray:
        values = []
        for target, (places, _) in by_target(self.outputs).items():
            parts = origins.chunks(max(CELLS_AT_ONCE // len(places), 1))
            with np.errstate(over="ignore", invalid="ignore"):
                blends = (self.blend(target, panel, part) for part in parts)
                estimates = np.hstack([self._held(blend, request) for blend in blends])
            values.append(estimates.clip(*self.bounds.get(target, UNBOUNDED)))
        return np.dstack(values)

    def _held(self, blend: Blend, request: Request) -> np.ndarray:
        """The estimates, held to what each series' newest values show."""
        values = self._of_blend(blend, request)
        if not self.repairs.rules:
            return values
        panel, origins, target = blend.panel, blend.origins, blend.target
        recent = panel.observed(target, origins, np.arange(1 - self.recent_rows, 1))
        values = np.minimum(values, ceilings(recent, self.repairs.rules))
        allow_for_shifts(values, panel, origins, target, blend.steps, request)
        return _never_falling(values, recent) if target in self.rising else values

    def _of_blend(self, blend: Blend, request: Request) -> np.ndarray:
        errors, panel = self.intervals.get(blend.target), blend.panel
        if errors is None or (request.only_median and not getattr(errors, "centred", False)):
            return blend.with_own(blend.costly, blend.mean[None], np.array([0.5]))
        if not request.quantiles or panel.specs[blend.target].frequency:
            return errors.estimates(blend, request)
        # The error of carrying a curve on straight grows with the square. No model reads a value
        # as further out than one width.
        furthest = furthest_out(self.ranges, panel, blend.origins, blend.steps).clip(max=1)
        return errors.estimates(blend, request, 1 + self.widening_per_range * furthest**2)


@dataclass(frozen=True, eq=False)
class PerSeries(Fitted, tag="per_series"):
    """An ensemble of its own for each series."""

    ids: list[SeriesId]
    models: list[Ensemble]
    validation_error: float | None
    notes: list[Notice]
    new_series: NewSeries | None = None
    dependence: Mapping[str, Dependence] = field(default_factory=dict)
    hierarchy: Hierarchy | None = None

    @property
    def ensembles(self) -> dict[SeriesId, Ensemble]:
        return dict(zip(self.ids, self.models, strict=True))

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.models[0].outputs

    @property
    def repairs(self) -> Repairs:
        return self.models[0].repairs

    @property
    def choices(self) -> list[str]:
        return [f"a model of its own for each of {len(self.ids):,} series"]

    def estimates(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray:
        ensembles = self.ensembles
        parts = [
            ensembles[panel.series[owner].id].estimates(panel, origins[rows], request)
            for owner, rows in origins.by_owner()
        ]
        return np.hstack(parts)


def _never_falling(values: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """No step below the one before it or the newest value, unless the series has lately fallen."""
    highest = np.fmax.accumulate(recent, axis=1)
    raised = np.maximum.accumulate(np.fmax(values, highest[:, -1:]), axis=2)
    return np.where((recent < highest).any(axis=1, keepdims=True), values, raised)
