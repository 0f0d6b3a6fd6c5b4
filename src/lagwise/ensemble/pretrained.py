"""A pretrained model as a member of the ensemble."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column, span_name
from lagwise.features.special_days import SOURCE, holiday_share
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Bounds, Pipeline
from lagwise.members import Context, Method
from lagwise.models import chronos
from lagwise.models.chronos import Weights, Window
from lagwise.regression.model import quantiles_between

# It reads at most so many of the newest rows.
PRETRAINED_ROWS = 2048
# It is validated on as many origins as have so many values behind them, within these numbers.
PRETRAINED_VALIDATION_VALUES, PRETRAINED_ORIGINS = 150_000, (24, 300)


@dataclass(frozen=True)
class PretrainedMethod(Method):
    """The model at `source`, as it is: nothing is trained."""

    source: str

    def most_origins(self, panel: Panel) -> int:
        rows = min(np.median(panel.lengths), PRETRAINED_ROWS)
        columns = sum(spec.role != "static" for spec in panel.schema.of_table(0))
        affordable = PRETRAINED_VALIDATION_VALUES // (rows * columns)
        return int(np.clip(affordable, *PRETRAINED_ORIGINS))

    def fit(self, panel: Panel, context: Context) -> Member:
        weights = Weights.of(self.source)
        model = chronos.load(weights)
        # Columns are read on the main table's grid, which a target at its own rate lacks.
        reads = model.reads_columns and not any(panel.specs[t].frequency for t in context.targets)
        specs = panel.schema.of_table(0) if reads else []
        pipeline = Pretrained(
            context.outputs,
            weights,
            min(model.rows, PRETRAINED_ROWS),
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

    # In one piece, as torch brings its own threads.
    origins_at_once = sys.maxsize

    @property
    def history(self) -> int:
        return self.rows

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        known = self.known if self.country is None else (*self.known, SOURCE)
        for output in self.outputs:
            sources = dict.fromkeys([output.target, *self.past, *known])
            past = [Column(span_name(name, 1, self.rows), name, 1) for name in sources]
            yield output, past + [Column(f"{n} at every step", n, 0) for n in known]

    def quantiles(self, panel: Panel, origins: Origins, probabilities: np.ndarray) -> np.ndarray:
        model, parts = chronos.load(self.weights), []
        for target, (_, steps) in by_target(self.outputs).items():
            windows = self._windows(panel, origins, target, steps.max())
            found = model.quantiles(windows, int(steps.max()))[:, steps - 1]
            found[[np.isnan(window.target).all() for window in windows]] = np.nan
            parts.append(quantiles_between(found, model.probabilities, probabilities))
        return np.moveaxis(np.hstack(parts), 2, 0)

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        return self.quantiles(panel, origins, np.array([0.5]))[0]

    def _windows(self, panel: Panel, origins: Origins, target: str, steps: int) -> list[Window]:
        newest = panel.newest(target, origins).clip(0)
        rows = min(self.rows, int(newest.max()) + 1)
        index = newest[:, None] + np.arange(1 - rows, steps + 1)
        known = [panel.channel(name).values(origins.owner, index) for name in self.known]
        if self.country is not None:
            known.append(holiday_share(panel, origins, index, self.country))
        own, *others = (
            panel.channel(name).observed(origins.owner, index)
            for name in dict.fromkeys([target, *self.past])
        )
        tables, starts = np.stack([own, *known, *others], axis=1), (rows - 1 - newest).clip(0)
        # Beyond the origin, only the known columns are handed on.
        return [
            Window(table[0, start:rows], table[1:, start:rows], table[1 : 1 + len(known), rows:])
            for table, start in zip(tables, starts, strict=True)
        ]
