"""Forecasts by a local model, around the effects of the known columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.design.holidays import SOURCE, holiday_share
from lagwise.design.reader import Reader
from lagwise.features.base import Column, span_name
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Bounds, Pipeline
from lagwise.members.base import Context, Method
from lagwise.models.smoothing.effects import effect_sizes
from lagwise.models.smoothing.level import FIRST_GRID, GRID, Grid
from lagwise.models.smoothing.local import SMOOTHED_ROWS, LocalModel


@dataclass(frozen=True)
class LocalMethod(Method):
    """Exponential smoothing, Theta or ARIMA."""

    model: LocalModel

    def fit(self, panel: Panel, context: Context) -> Member:
        seasons = context.candidates.seasons
        periods = {target: max(seasons[target], default=1) for target in context.targets}
        # Known columns are read on the main table's grid, which a target at its own rate lacks.
        on_grid = not any(panel.specs[target].frequency for target in periods)
        known = tuple(s.name for s in panel.schema.of_table(0) if s.role == "known" and on_grid)
        country = panel.schema.country if on_grid else None
        local = Local(context.outputs, self.model, periods, known, country, True, GRID)
        return Member(self.model.description, 1.0, (local,))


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

    @property
    def cycles(self) -> Mapping[str, int]:
        return self.periods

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
        begun = ~np.isnan(values)
        recent = slice(max(rows - SMOOTHED_ROWS, 0), rows)
        x = np.stack([own[:, recent] for own in regressors], axis=1)
        weights = effect_sizes(x, values[:, recent], self.lasting)
        for own, weight in zip(regressors, weights.T, strict=True):
            # A column that begins after the target is taken to have had its newest value.
            past = np.nan_to_num(own[:, :rows], nan=np.nan_to_num(own[:, rows - 1 : rows]))
            past = np.where(begun, past, past[:, -1:])
            low, high = past.min(axis=1, keepdims=True), past.max(axis=1, keepdims=True)
            usual = (past * begun).sum(axis=1, keepdims=True) / begun.sum(1, keepdims=True).clip(1)
            # About its usual value, so that the level keeps its size; and not far beyond the seen.
            moved = own.clip(2 * low - high, 2 * high - low) - usual
            effects += weight[:, None] * np.nan_to_num(moved)
        return effects
