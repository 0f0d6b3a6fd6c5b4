"""A pretrained model as a member of the ensemble."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lagwise.core.thresholds import THRESHOLDS
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column, span_name
from lagwise.features.special_days import SOURCE, holiday_share
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Bounds, Pipeline, within
from lagwise.members.base import Context, Method
from lagwise.models import chronos
from lagwise.models.chronos import Weights, Window


@dataclass(frozen=True)
class PretrainedMethod(Method):
    """The model at `source`, as it is: nothing is trained."""

    source: str

    def most_origins(self, panel: Panel) -> int:
        rows = min(np.median(panel.lengths), THRESHOLDS.pretrained_rows)
        columns = sum(spec.role != "static" for spec in panel.schema.of_table(0))
        affordable = THRESHOLDS.pretrained_validation_values // (rows * columns)
        return int(np.clip(affordable, *THRESHOLDS.pretrained_origins))

    def fit(self, panel: Panel, context: Context) -> Member:
        weights = Weights.of(self.source)
        model = chronos.load(weights)
        # Columns are read on the main table's grid, which a target at its own rate lacks.
        reads = model.reads_columns and not any(panel.specs[t].frequency for t in context.targets)
        specs = panel.schema.of_table(0) if reads else []
        pipeline = Pretrained(
            context.outputs,
            weights,
            min(model.rows, THRESHOLDS.pretrained_rows),
            tuple(spec.name for spec in specs if spec.role == "known"),
            tuple(spec.name for spec in specs if spec.role in ("past", "target")),
            panel.schema.country if reads else None,
        )
        return Member(f"the pretrained {weights.name}", 1.0, (pipeline,))


@dataclass(frozen=True, eq=False)
class Pretrained(Pipeline, tag="pipeline.pretrained"):
    """Reads so many `rows` of the target and of the other columns, and the country's holidays."""

    weights: Weights
    rows: int
    known: tuple[str, ...]
    past: tuple[str, ...]
    country: str | None

    @property
    def history(self) -> int:
        return self.rows

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        known = self.known if self.country is None else (*self.known, SOURCE)
        for output in self.outputs:
            sources = dict.fromkeys([output.target, *self.past, *known])
            past = [Column(span_name(name, 1, self.rows), name, 1) for name in sources]
            yield output, past + [Column(f"{n} at every step", n, 0) for n in known]

    def forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        # In one piece, as torch brings its own threads.
        return within(self._forecast(panel, origins, bounds), self.outputs, bounds)

    def quantiles(self, panel: Panel, origins: Origins, probabilities: np.ndarray) -> np.ndarray:
        model = chronos.load(self.weights)
        shares = _interpolation(probabilities, model.probabilities)
        result = np.empty((len(probabilities), len(origins), len(self.outputs)))
        for target, (places, steps) in by_target(self.outputs).items():
            windows = self._windows(panel, origins, target, steps.max())
            found = model.quantiles(windows, int(steps.max()))[:, steps - 1]
            found[[np.isnan(window.target).all() for window in windows]] = np.nan
            result[:, :, places] = np.moveaxis(found @ shares, 2, 0)
        return result

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        return self.quantiles(panel, origins, np.array([0.5]))[0]

    def _windows(self, panel: Panel, origins: Origins, target: str, steps: int) -> list[Window]:
        newest = panel.newest(target, origins).clip(0)
        rows = min(self.rows, int(newest.max()) + 1)
        index = newest[:, None] + np.arange(1 - rows, steps + 1)
        names = [target, *(name for name in self.past if name != target)]
        past = [panel.channel(name).observed(origins.owner, index[:, :rows]) for name in names]
        known = [panel.channel(name).values(origins.owner, index) for name in self.known]
        if self.country is not None:
            known.append(holiday_share(panel, origins, index, self.country))
        columns = np.stack([*past[:1], *(column[:, :rows] for column in known), *past[1:]], axis=1)
        future = np.reshape(
            [column[:, rows:] for column in known], (len(known), len(origins), steps)
        )
        starts = (rows - 1 - newest).clip(0)
        return [
            Window(table[0, start:], table[1:, start:], future[:, number])
            for number, (table, start) in enumerate(zip(columns, starts, strict=True))
        ]


def _interpolation(wanted: np.ndarray, given: list[float]) -> np.ndarray:
    """What each given quantile counts for in each wanted one, as (given, wanted).

    It is linear in their normal scores, which also carries the tails beyond the given ones.
    """
    scores, places = (
        np.array([*map(NormalDist().inv_cdf, probabilities)]) for probabilities in (given, wanted)
    )
    upper = np.searchsorted(scores, places).clip(1, len(scores) - 1)
    share = (places - scores[upper - 1]) / (scores[upper] - scores[upper - 1])
    units = np.eye(len(scores))
    return units[:, upper] * share + units[:, upper - 1] * (1 - share)
