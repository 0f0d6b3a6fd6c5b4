"""Fitted strategies. They forecast with NumPy alone; the heads beside this file train them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column
from lagwise.features.inputs import Inputs
from lagwise.features.reader import Reader
from lagwise.features.section import Frames
from lagwise.records import Record
from lagwise.regression.model import Predictor
from lagwise.selection.result import Selection

ORIGINS_AT_ONCE = 1024
# The least value that each target's forecast may take.
Floors = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Pipeline(Record, ABC):
    outputs: tuple[Output, ...]

    def forecast(self, panel: Panel, origins: Origins, floors: Floors) -> np.ndarray:
        """(origins, outputs), in the user's units."""
        parts = [self._forecast(panel, part, floors) for part in origins.chunks(ORIGINS_AT_ONCE)]
        lowest = [floors.get(output.target, -np.inf) for output in self.outputs]
        return np.maximum(np.vstack(parts), lowest)

    @abstractmethod
    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        """Each modelled output with the inputs that it reads, the most important first."""

    @abstractmethod
    def _forecast(self, panel: Panel, origins: Origins, floors: Floors) -> np.ndarray: ...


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

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        for model in self.models:
            for place in model.places:
                output = self.inputs.outputs[place]
                columns = [self.columns[number] for number in model.columns]
                yield output, columns + self.inputs.framing.columns(output.target)

    def model_inputs(self, reader: Reader, frames: Frames) -> list[np.ndarray]:
        """What each model is given, standardised, as (origins, its columns)."""
        table = self._run(reader, frames)
        return [table[:, index] for index in self._indexes]

    def _forecast(self, panel: Panel, origins: Origins, floors: Floors) -> np.ndarray:
        reader = self.inputs.framing.reader(panel, origins)
        return self._predict(reader, self.inputs.framing.frames(reader))

    def _predict(self, reader: Reader, frames: Frames) -> np.ndarray:
        return self.inputs.to_units(frames, self._run(reader, frames)[:, len(self._kept) :])

    def _run(self, reader: Reader, frames: Frames) -> np.ndarray:
        """The kept columns, which alone are computed, followed by the standardised forecasts."""
        kept = len(self._kept)
        table = np.zeros((len(reader.origins), kept + len(self.inputs.outputs)), order="F")
        table[:, :kept] = self.inputs.read(reader, frames, self._kept)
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
        present = np.append(self._kept, np.arange(len(self.inputs.columns), len(self.columns)))
        return [np.searchsorted(present, model.columns) for model in self.models]


@dataclass(frozen=True, eq=False)
class Recursive(Stepwise, tag="pipeline.recursive"):
    """One-step models, fed their own forecasts.

    `travel` is each target's range in training, in its frame's scale. A forecast may move from the
    last observed value by twice that, and by as much again for each `rows` steps: room for a trend,
    but not for an unstable loop to overflow.
    """

    travel: np.ndarray
    rows: int

    def _forecast(self, panel: Panel, origins: Origins, floors: Floors) -> np.ndarray:
        framing, targets = self.inputs.framing, [output.target for output in self.inputs.outputs]
        start = framing.reader(panel, origins)
        first_frames = [framing.frames(start)[target] for target in targets]
        last = [
            np.nan_to_num(frame.relative(start.values(target, np.array([1]))))
            for target, frame in zip(targets, first_frames, strict=True)
        ]
        horizon = max(output.step for output in self.outputs)
        paths = np.empty((len(targets), len(origins), horizon))
        for shift in range(horizon):
            rolled = dict(zip(targets, paths[:, :, :shift], strict=True))
            reader = replace(start, shift=shift, rolled=rolled)
            forecast = self._predict(reader, framing.frames(reader))
            for place, (target, frame) in enumerate(zip(targets, first_frames, strict=True)):
                room = 2 * self.travel[place] * (1 + shift / self.rows)
                low, high = frame.to_units(last[place] + np.array([-room, room])).T
                bounded = forecast[:, place].clip(low, high)
                paths[place, :, shift] = np.maximum(bounded, floors.get(target, -np.inf))
        result = np.empty((len(origins), len(self.outputs)))
        for target, (places, steps) in by_target(self.outputs).items():
            result[:, places] = paths[targets.index(target)][:, steps - 1]
        return result
