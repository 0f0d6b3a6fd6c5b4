"""Forecasts by a local model, around the effects of the known columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.design.holidays import SOURCE, holiday_share
from lagwise.design.reader import Reader
from lagwise.features.base import Column, span_name
from lagwise.forecasting.pipelines import Bounds, Pipeline
from lagwise.models.smoothing.level import FIRST_GRID, GRID, Grid
from lagwise.models.smoothing.local import SMOOTHED_ROWS, LocalModel

# An effect is shrunk by this over its squared t-statistic, so one within 3 standard errors is 0.
EVIDENCE = 9.0
# A column that seldom moves can do so just when the target peaks. So at least this share of its
# effect must also show in the changes over so many steps.
LASTING_SHARE, LASTING_SPAN = 0.5, 5


@dataclass(frozen=True, eq=False)
class Local(Pipeline, tag="pipeline.local"):
    """`periods` holds each target's season. The `known` columns are regressors in each window."""

    model: LocalModel
    periods: dict[str, int]
    known: tuple[str, ...]
    country: str | None
    # False in model files of format version 2, whose effects did not have to last.
    lasting: bool = False
    grid: Grid = FIRST_GRID

    @classmethod
    def of(
        cls,
        model: LocalModel,
        outputs: tuple[Output, ...],
        periods: Mapping[str, int],
        panel: Panel,
    ) -> "Local":
        own = {target: periods[target] for target in by_target(outputs)}
        if any(panel.specs[target].frequency for target in own):
            return cls(outputs, model, own, (), None, grid=GRID)
        known = (spec.name for spec in panel.schema.of_table(0) if spec.role == "known")
        return cls(outputs, model, own, tuple(known), panel.schema.country, lasting=True, grid=GRID)

    @property
    def history(self) -> int:
        return max(self.model.window(period) for period in self.periods.values())

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        regressors = [*self.known, *[SOURCE] * (self.country is not None)]
        for output in self.outputs:
            target, rows = output.target, self.model.window(self.periods[output.target])
            past = Column(span_name(target, 1, rows), target, 1)
            yield output, [past, *(Column(f"{n} at step {output.step}", n, 0) for n in regressors)]

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        reader, result = Reader(panel, origins), np.empty((len(origins), len(self.outputs)))
        for target, (places, steps) in by_target(self.outputs).items():
            period = self.periods[target]
            rows = min(self.model.window(period), panel.newest(target, origins).max() + 1)
            lags = np.arange(max(rows, 1), 0, -1)
            values = reader.values(target, lags)
            effects = self._effects(reader, values, np.append(lags, 1 - steps))
            adjusted = values - effects[:, : len(lags)]
            result[:, places] = self.model.extrapolate(adjusted, period, steps, self.grid)
            result[:, places] += effects[:, len(lags) :]
        return result

    def _effects(self, reader: Reader, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """What the regressors add at these lags, which are those of `values` and then the steps."""
        rows, effects = values.shape[1], np.zeros((len(values), len(lags)))
        regressors = [reader.values(name, lags) for name in self.known]
        if self.country is not None:
            positions = reader.origins.position[:, None] + 1 - lags
            regressors.append(holiday_share(reader.panel, reader.origins, positions, self.country))
        if not regressors or rows < 4:
            return effects
        recent = slice(max(rows - SMOOTHED_ROWS, 0), rows)
        x = np.stack([own[:, recent] for own in regressors], axis=1)
        weights = effect_sizes(x, values[:, recent], self.lasting)
        for own, weight in zip(regressors, weights.T, strict=True):
            past = np.nan_to_num(own[:, :rows], nan=np.nan_to_num(own[:, rows - 1 : rows]))
            low, high = past.min(axis=1, keepdims=True), past.max(axis=1, keepdims=True)
            # About its usual value, so that the level keeps its size; and not far beyond the seen.
            moved = own.clip(2 * low - high, 2 * high - low) - past.mean(axis=1, keepdims=True)
            effects += weight[:, None] * np.nan_to_num(moved)
        return effects


def effect_sizes(x: np.ndarray, y: np.ndarray, lasting: bool = True) -> np.ndarray:
    """What a unit of each of (windows, columns, rows) adds to `y`, as far as the evidence goes."""
    slopes, doubt = _slopes(x, y, 1)
    sizes = slopes * (1 - EVIDENCE * doubt).clip(0)
    if lasting and y.shape[1] > 2 * LASTING_SPAN and (found := sizes.any(axis=1)).any():
        later, _ = _slopes(x[found], y[found], LASTING_SPAN)
        # A column that repeats with that span has no slope over it, and is not doubted.
        sizes[found] *= (later == 0) | (later * slopes[found] >= LASTING_SHARE * slopes[found] ** 2)
    return sizes


def _slopes(x: np.ndarray, y: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Regress changes, which hold no level. Also gives one over each squared t-statistic."""
    changes = y[:, span:] - y[:, :-span]
    seen = ~np.isnan(changes)
    counts = seen.sum(axis=1, keepdims=True).clip(1)
    changes = np.nan_to_num(changes - np.nansum(changes, axis=1, keepdims=True) / counts)
    moves = np.nan_to_num(x[..., span:] - x[..., :-span]) * seen[:, None]
    moves -= moves.sum(axis=2, keepdims=True) / counts[:, None] * seen[:, None]
    size = np.linalg.norm(moves, axis=2)
    size[size <= 1e-9 * np.abs(np.nan_to_num(x)).max(axis=2)] = np.inf
    moves /= size[:, :, None]
    inverse = np.linalg.inv(moves @ moves.mT + 1e-3 * np.eye(x.shape[1]))
    weights = (inverse @ (moves @ changes[:, :, None]))[:, :, 0]
    errors = changes - (weights[:, None] @ moves)[:, 0]
    spare = counts - 1 - np.isfinite(size).sum(axis=1, keepdims=True)
    noise = np.square(errors).sum(axis=1, keepdims=True) / spare.clip(1)
    doubt = noise * inverse.diagonal(axis1=1, axis2=2) / np.square(weights).clip(1e-150)
    return weights * (spare > 1) / size, doubt
