"""All that fitting learns: a blend that forecasts, and how wrong it expects to be."""

from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.errors import LagwiseError
from lagwise.evaluation.intervals import Conditions, Intervals
from lagwise.features.candidates import Candidates, Reach
from lagwise.features.level import Level
from lagwise.features.reader import Reader
from lagwise.records import Record
from lagwise.strategies.blend import Blend

NO_INTERVALS = "Intervals need validation. Set levels=[], or fit with recipe.validate=true."


@dataclass(frozen=True, eq=False)
class Fitted(Record, tag="fitted"):
    """`validation_error` is the main target's MAE; over many series, each in its own scale."""

    blend: Blend
    candidates: Candidates
    intervals: dict[str, Intervals]
    validation_error: float | None
    notes: list[str]

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.blend.outputs

    def forecast(
        self, panel: Panel, origins: Origins, levels: tuple[float, ...] = ()
    ) -> dict[str, np.ndarray]:
        """`forecast`, `lower_80`, `upper_80` and so on, each as (origins, outputs)."""
        if levels and not self.intervals:
            raise LagwiseError(NO_INTERVALS)
        with np.errstate(over="ignore", invalid="ignore"):
            forecast = self.blend.forecast(panel, origins)
        if not np.isfinite(forecast).all():
            raise LagwiseError(
                "The forecast is not a finite number: the history lies far outside what the model "
                "was trained on, or a target has no observed value in it."
            )
        result = {"forecast": forecast}
        for level in levels:
            result[f"lower_{level:g}"], result[f"upper_{level:g}"] = np.empty((2, *forecast.shape))
        for target, (places, _) in by_target(self.outputs).items() if levels else ():
            own = forecast[:, places]
            state = conditions(panel, origins, target, self.candidates.reaches[target], own)
            floor = self.blend.floors.get(target, -np.inf)
            for level in levels:
                half = self.intervals[target].half_width(state, level)
                result[f"lower_{level:g}"][:, places] = np.maximum(own - half, floor)
                result[f"upper_{level:g}"][:, places] = own + half
        return result


def conditions(
    panel: Panel, origins: Origins, target: str, reach: Reach, forecast: np.ndarray
) -> Conditions:
    level = Level("standardise", False, reach.span, reach.window)
    frame = level.frame(Reader(panel, origins), target)
    return Conditions(forecast, np.abs(frame.offset), frame.scale)


@dataclass(frozen=True, eq=False)
class PerSeries(Record, tag="per_series"):
    """A model of its own for each series."""

    ids: list[str | int | None]
    models: list[Fitted]
    validation_error: float | None
    notes: list[str]

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.models[0].outputs

    def forecast(
        self, panel: Panel, origins: Origins, levels: tuple[float, ...] = ()
    ) -> dict[str, np.ndarray]:
        models = models_by_id(self)
        parts = [
            models[panel.series[owner].id].forecast(panel, origins[rows], levels)
            for owner, rows in origins.by_owner()
        ]
        return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}


Trained = Fitted | PerSeries


def models_of(trained: Trained) -> list[Fitted]:
    return trained.models if isinstance(trained, PerSeries) else [trained]


def models_by_id(trained: Trained) -> dict[str | int | None, Fitted]:
    """A shared model is listed under None."""
    ids = trained.ids if isinstance(trained, PerSeries) else [None]
    return dict(zip(ids, models_of(trained), strict=True))


def covered(trained: Trained, panel: Panel) -> np.ndarray:
    """The mask of the series that there is a model for."""
    if isinstance(trained, Fitted):
        return np.ones(len(panel.series), dtype=bool)
    ids = set(trained.ids)
    return np.array([series.id in ids for series in panel.series])
