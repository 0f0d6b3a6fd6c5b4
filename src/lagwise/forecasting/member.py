"""One member of an ensemble."""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagwise.core.names import counted
from lagwise.core.records import Record
from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.base import Column
from lagwise.features.local_clock import LocalView
from lagwise.forecasting.pipelines import Bounds, Pipeline, Stepwise
from lagwise.regression.model import Model

WIDTHS = {None: "the selected inputs", "best": "SISAL's wider set", "all": "all candidates"}


@dataclass(frozen=True, eq=False)
class Member(Record, tag="member"):
    """Pipelines that were fitted alike, and that together give each output once, in order.

    `optimism` is how much smaller its errors are on rows that it was trained on than on new ones,
    as a share of the median member's error. A `costly` one is never replayed. `seconds` is the time
    of its validation and its fit.
    """

    description: str
    weight: float
    pipelines: tuple[Pipeline, ...]
    optimism: float = 0.0
    # The name of its regression model, if it has one.
    model: str | None = None
    costly: bool = False
    validation_error: float | None = None
    seconds: float | None = None
    # How its own quantiles count, at the first and at the last step: their share of the distance
    # from the median, and the factor that stretches them.
    spread: np.ndarray | None = None

    @classmethod
    def of(
        cls, model: Model, width: str | None, pipelines: Sequence[Stepwise], most: int | None = None
    ) -> "Member":
        """A trained model, described by its settings."""
        name, decay = model.name, getattr(model, "weight_decay", None)
        if decay and isinstance(decay, float):
            name = f"{name} (weight decay {decay:g})"
        level = pipelines[0].inputs.normalisation.levels[pipelines[0].outputs[0].target]
        inputs = WIDTHS[width] if most is None else f"at most {counted(most, 'input')}"
        return cls(f"{name} on {inputs}, as {level}", 1.0, tuple(pipelines), model=model.name)

    def taking(self, seconds: float) -> "Member":
        """A copy with these `seconds` added to its time."""
        return replace(self, seconds=(self.seconds or 0) + seconds)

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(output for pipeline in self.pipelines for output in pipeline.outputs)

    @property
    def trained(self) -> list[Stepwise]:
        """Its pipelines that read selected inputs, which reports and sensitivities describe."""
        return [part for pipeline in self.pipelines for part in pipeline.stepwise]

    def forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        return forecast_members([self], panel, origins, bounds)[0]

    def quantiles(
        self, panel: Panel, origins: Origins, probabilities: np.ndarray
    ) -> np.ndarray | None:
        """(probabilities, origins, outputs), if it has a distribution of its own."""
        view = LocalView.of(panel, origins, self.outputs)
        found = (part.quantiles(view.panel, view.origins, probabilities) for part in self.pipelines)
        parts = [part for part in found if part is not None]
        return view.retimed(np.concatenate(parts, axis=2)) if parts else None


def forecast_members(
    members: Sequence[Member],
    panel: Panel,
    origins: Origins,
    bounds: Bounds,
    seconds: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Each member's forecast as (origins, outputs). Its share of the time is added to `seconds`."""
    groups: dict[Hashable, list[tuple[int, Pipeline]]] = defaultdict(list)
    for number, member in enumerate(members):
        for pipeline in member.pipelines:
            groups[pipeline.shared_work].append((number, pipeline))
    made: dict[int, np.ndarray] = {}
    for group in groups.values():
        start, (numbers, alike) = time.perf_counter(), zip(*group, strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            forecasts = alike[0].forecast_together(alike, panel, origins, bounds)
        made |= zip(map(id, alike), forecasts, strict=True)
        if seconds is not None:
            seconds[list(numbers)] += (time.perf_counter() - start) / len(numbers)
    return [np.hstack([made[id(part)] for part in member.pipelines]) for member in members]


def inputs_read(members: Iterable[Member]) -> dict[Output, dict[str, Column]]:
    """Each output's inputs by name: the first member's in its order, then the others'."""
    read: dict[Output, dict[str, Column]] = defaultdict(dict)
    for pipeline in (pipeline for member in members for pipeline in member.pipelines):
        for output, columns in pipeline.used():
            read[output] |= {column.name: column for column in columns}
    return read
