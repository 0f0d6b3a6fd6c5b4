"""Fitted strategies. They forecast with NumPy alone; `lagwise.ensemble` makes them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import numpy as np

from lagwise.core.records import Record
from lagwise.core.threads import in_threads
from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.any_step import Cells
from lagwise.features.base import Column
from lagwise.features.inputs import Inputs
from lagwise.features.local_clock import LocalView
from lagwise.features.matrix import Design
from lagwise.features.reader import LocalScales, Reader
from lagwise.regression.model import Predictor
from lagwise.selection.base import Selection

# The least and the greatest value of each target's forecast, where it has them.
Bounds = Mapping[str, tuple[float, float]]
UNBOUNDED = (-np.inf, np.inf)
# Selection grows with the cube of its candidates, so DirRec sees the nearest earlier steps only.
EARLIER_STEPS = 100
# A model of all steps reads so many rows at a time.
ROWS_AT_ONCE = 8192


def within(forecasts: np.ndarray, outputs: Sequence[Output], bounds: Bounds) -> np.ndarray:
    return forecasts.clip(*np.array([bounds.get(output.target, UNBOUNDED) for output in outputs]).T)


def earlier_forecasts(width: int, place: int) -> np.ndarray:
    """The columns, after a design's own `width`, of the forecasts that DirRec offers an output."""
    return width + np.arange(max(place - EARLIER_STEPS, 0), place)


@dataclass(frozen=True, eq=False)
class Pipeline(Record, ABC):
    """Goes from a panel's history to forecasts of its `outputs`."""

    outputs: tuple[Output, ...]

    # Each thread takes so many at a time.
    origins_at_once: ClassVar[int] = 1024

    def forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        """(origins, outputs), in the user's units."""
        return self.forecast_together([self], panel, origins, bounds)[0]

    def forecast_together(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        """(pipelines, origins, outputs), of those that have this one's `shared_work`."""
        view = LocalView.of(panel, origins, self.outputs)
        chunks = view.origins.chunks(self.origins_at_once)
        parts = in_threads(lambda chunk: self._of_each(alike, view.panel, chunk, bounds), chunks)
        return within(view.retimed(np.concatenate(parts, axis=1)), self.outputs, bounds)

    @property
    def shared_work(self) -> Hashable:
        """Equal among pipelines of the same outputs whose `forecast_together` saves work."""
        return id(self)

    @property
    def history(self) -> int:
        """How many rows back it reads, where that is beyond the targets' windows."""
        return 0

    def quantiles(
        self, panel: Panel, origins: Origins, probabilities: np.ndarray
    ) -> np.ndarray | None:
        """(probabilities, origins, outputs), if it has a distribution of its own."""
        return None

    @property
    def stepwise(self) -> "list[Stepwise]":
        """What reports and sensitivities describe, if it reads selected inputs."""
        return []

    @property
    def cycles(self) -> Mapping[str, int]:
        """For each target, the length of a season that it estimates anew at each origin."""
        return {}

    @abstractmethod
    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        """Each modelled output with the inputs that it reads, the most important first."""

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        """(origins, outputs). A pipeline that has `shared_work` gives `_of_each` instead."""
        raise NotImplementedError

    def _of_each(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        return np.array([pipeline._forecast(panel, origins, bounds) for pipeline in alike])


@dataclass(frozen=True, eq=False)
class StepModel(Record, tag="step_model"):
    """A predictor of the outputs numbered `places`, with each one's selection.

    A column number past the design's own columns is the forecast of an earlier output.
    """

    places: tuple[int, ...]
    columns: np.ndarray
    predictor: Predictor
    selections: tuple[Selection, ...]


@dataclass(frozen=True, eq=False)
class Stepwise(Pipeline, tag="pipeline.stepwise"):
    """The direct and DirRec strategies: a model for each output, run in order."""

    inputs: Inputs
    models: tuple[StepModel, ...]

    @cached_property
    def columns(self) -> list[Column]:
        earlier = [
            Column(f"{output.target} forecast for step {output.step}", output.target, 0)
            for output in self.inputs.outputs
        ]
        return [*self.inputs.columns, *earlier]

    @cached_property
    def history(self) -> int:
        sizes = [len(section.columns) for section in self.inputs.sections]
        reach = np.repeat([section.history for section in self.inputs.sections], sizes)
        levels = self.inputs.normalisation.levels.values()
        return int(reach[self._kept].max(initial=max(level.window for level in levels)))

    @property
    def stepwise(self) -> "list[Stepwise]":
        return [self]

    def steps(self) -> Iterator[tuple[Output, StepModel, int]]:
        """Each modelled output, its model, and its place among that model's outputs.

        A recursion also models other targets, as its own inputs. Those are left out.
        """
        targets = {output.target for output in self.outputs}
        for model in self.models:
            for index, place in enumerate(model.places):
                if self.inputs.outputs[place].target in targets:
                    yield self.inputs.outputs[place], model, index

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        for output, model, _ in self.steps():
            columns = [self.columns[number] for number in model.columns]
            yield output, columns + self.inputs.normalisation.columns(output.target)

    def model_inputs(self, reader: Reader, scales: LocalScales) -> list[np.ndarray]:
        """What each model is given, standardised, as (origins, its columns)."""
        table = self.inputs.read(reader, scales, self._kept)
        # Only under DirRec is one model's forecast another's input.
        if np.hstack(self._indexes).max(initial=0) >= len(self._kept):
            table = self._run(table)
        return [table[:, index] for index in self._indexes]

    def quantiles(
        self, panel: Panel, origins: Origins, probabilities: np.ndarray
    ) -> np.ndarray | None:
        networks: list[Any] = [model.predictor for model in self.models]
        if not hasattr(networks[0], "quantiles"):
            return None
        reader = self.inputs.normalisation.reader(panel, origins)
        scales = self.inputs.normalisation.scales(reader)
        pairs = zip(networks, self.model_inputs(reader, scales), strict=True)
        found = np.dstack([network.quantiles(x, probabilities).T for network, x in pairs])
        return np.array([self.inputs.to_units(scales, quantile) for quantile in found])

    @property
    def shared_work(self) -> Hashable:
        """Pipelines of one design read their inputs once."""
        return id(self.inputs)

    def _of_each(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        """(pipelines, origins, outputs). Only the columns that any of them kept are computed."""
        reader = self.inputs.normalisation.reader(panel, origins)
        scales = self.inputs.normalisation.scales(reader)
        numbers = reduce(np.union1d, (pipeline._kept for pipeline in alike))
        values = self.inputs.read(reader, scales, numbers)
        return np.array(
            [
                pipeline._predict(values[:, np.searchsorted(numbers, pipeline._kept)], scales)
                for pipeline in alike
            ]
        )

    def _predict(self, values: np.ndarray, scales: LocalScales) -> np.ndarray:
        return self.inputs.to_units(scales, self._run(values)[:, len(self._kept) :])

    def _run(self, values: np.ndarray) -> np.ndarray:
        """The `values` of the kept columns, followed by the standardised forecasts."""
        kept = len(self._kept)
        table = np.zeros((len(values), kept + len(self.inputs.outputs)), order="F")
        table[:, :kept] = values
        for model, index in zip(self.models, self._indexes, strict=True):
            forecast = model.predictor.predict(table[:, index]).reshape(-1, len(model.places))
            table[:, [kept + place for place in model.places]] = forecast
        return table

    @cached_property
    def _kept(self) -> np.ndarray:
        numbers = np.unique(np.concatenate([model.columns for model in self.models]))
        return numbers[numbers < len(self.inputs.columns)]

    @cached_property
    def _indexes(self) -> list[np.ndarray]:
        forecasts = len(self.inputs.columns) + np.arange(len(self.inputs.outputs))
        present = np.append(self._kept, forecasts)
        return [np.searchsorted(present, model.columns) for model in self.models]


@dataclass(frozen=True, eq=False)
class AnyStep(Stepwise, tag="pipeline.any_step"):
    """One model for all steps, which is told the step and reads that step's own inputs."""

    @property
    def origins_at_once(self) -> int:  # type: ignore[override]
        return ROWS_AT_ONCE // len(self.outputs) + 1

    @cached_property
    def stepwise(self) -> list[Stepwise]:
        """A pipeline for each step alone."""
        parts = []
        for output in self.outputs:
            sections = tuple(section.at(output.step) for section in self.inputs.sections)
            inputs = replace(self.inputs, sections=sections, outputs=(output,))
            parts.append(Stepwise((output,), inputs, self.models))
        return parts

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        return (read for part in self.stepwise for read in part.used())

    def quantiles(
        self, panel: Panel, origins: Origins, probabilities: np.ndarray
    ) -> np.ndarray | None:
        found = super().quantiles(panel, self._cells(origins), probabilities)
        return found if found is None else found.reshape(len(found), len(origins), -1)

    def _of_each(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        found = super()._of_each(alike, panel, self._cells(origins), bounds)
        return found.reshape(len(found), len(origins), -1)

    def _cells(self, origins: Origins) -> Cells:
        return Cells.of(origins, np.array([output.step for output in self.outputs]))


@dataclass(frozen=True, eq=False)
class Recursive(Stepwise, tag="pipeline.recursive"):
    """One-step models, fed their own forecasts.

    `travel` is each target's range in training, in its local scale. A forecast may move from the
    last observed value by twice that, and by as much again for each `rows` steps: room for a trend,
    but not for an unstable loop to overflow.
    """

    travel: np.ndarray
    rows: int

    @classmethod
    def of(
        cls, outputs: Sequence[Output], design: Design, models: tuple[StepModel, ...]
    ) -> "Recursive":
        """From the models of a design whose outputs are each target's step 1."""
        normalisation = design.inputs.normalisation
        reader = normalisation.reader(design.panel, design.origins.sample(2000))
        scales, travel = normalisation.scales(reader), []
        for output in design.inputs.outputs:
            parts = reader.channel(output.target).parts
            ranges = np.array([_range(part) for part in parts])[reader.origins.owner]
            scale = scales[output.target].scale[:, 0]
            scaled = ranges[scale > 0] / scale[scale > 0]
            travel.append(np.quantile(scaled, 0.99) if len(scaled) else 0.0)
        rows = int(np.median(design.panel.lengths))
        return cls(tuple(outputs), design.inputs, models, np.array(travel), rows)

    # Each reads its own forecasts, so they share nothing.
    _of_each, quantiles = Pipeline._of_each, Pipeline.quantiles

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        normalisation = self.inputs.normalisation
        start = normalisation.reader(panel, origins)
        first_scales = normalisation.scales(start)
        horizon = max(output.step for output in self.outputs)
        paths = {output.target: np.empty((len(origins), horizon)) for output in self.inputs.outputs}
        last = {
            target: np.nan_to_num(
                first_scales[target].relative(start.values(target, np.array([1])))
            )
            for target in paths
        }
        for shift in range(horizon):
            rolled = {target: path[:, :shift] for target, path in paths.items()}
            reader = replace(start, shift=shift, rolled=rolled)
            scales = normalisation.scales(reader)
            forecasts = self._predict(self.inputs.read(reader, scales, self._kept), scales)
            rooms = 2 * self.travel * (1 + shift / self.rows)
            for target, forecast, room in zip(paths, forecasts.T, rooms, strict=True):
                bounded = forecast.clip(
                    *first_scales[target].to_units(last[target] + [-room, room]).T
                )
                paths[target][:, shift] = bounded.clip(*bounds.get(target, UNBOUNDED))
        return np.column_stack(
            [paths[output.target][:, output.step - 1] for output in self.outputs]
        )


def _range(values: np.ndarray) -> float:
    observed = values[~np.isnan(values)]
    return float(np.ptp(observed)) if len(observed) else 0.0
