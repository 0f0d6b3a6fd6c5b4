"""Forecasts by a local model, around the effects of the known columns."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Self

import numpy as np

from lagwise.core.threads import in_threads
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column, span_name
from lagwise.features.reader import Reader
from lagwise.features.special_days import SOURCE, SPECIAL_DAYS, days_at, holiday_share
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import ORIGINS_AT_ONCE, Bounds, Pipeline, within
from lagwise.members.base import Context, Method
from lagwise.models.smoothing.effects import Effects
from lagwise.models.smoothing.grid import GRID, Grid
from lagwise.models.smoothing.local import SMOOTHED_ROWS, LocalModel, extrapolate_together


@dataclass(frozen=True)
class LocalMethod(Method):
    """Exponential smoothing, Theta or ARIMA."""

    model: LocalModel

    def fit(self, panel: Panel, context: Context) -> Member:
        seasons = context.candidates.seasons
        periods = {target: max(seasons[target], default=1) for target in context.targets}
        # Known columns are read on the main table's grid, which a target at its own rate lacks.
        on_grid = not any(panel.specs[target].frequency for target in periods)
        known = tuple(
            spec.name for spec in panel.schema.of_table(0) if spec.role == "known" and on_grid
        )
        country = panel.schema.country if on_grid else None
        days = context.candidates.days if on_grid else ()
        shortest = {target: min(seasons[target], default=1) for target in periods}
        local = Local(context.outputs, self.model, periods, known, country, GRID, days, shortest)
        return Member(self.model.description, 1.0, (local,))


@dataclass(frozen=True, eq=False)
class Local(Pipeline, tag="pipeline.local"):
    """`periods` holds each target's season. The `known` columns are regressors in each window.

    So are the `days` of some kinds, and the country's holidays.
    """

    model: LocalModel
    periods: dict[str, int]
    known: tuple[str, ...]
    country: str | None
    grid: Grid
    days: tuple[str, ...]
    shortest: dict[str, int]  # each target's shortest season

    @property
    def cycles(self) -> Mapping[str, int]:
        return self.periods

    @property
    def history(self) -> int:
        return max(self.model.window(period) for period in self.periods.values())

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        sources = {name: name for name in self.known}
        if self.country is not None:
            sources[SOURCE] = SOURCE
        sources |= dict.fromkeys(self.days, SPECIAL_DAYS)
        for output in self.outputs:
            target, rows = output.target, self.model.window(self.periods[output.target])
            past = Column(span_name(target, 1, rows), target, 1)
            ahead = (
                Column(f"{name} at step {output.step}", source, 0)
                for name, source in sources.items()
            )
            yield output, [past, *ahead]

    @cached_property
    def shared_work(self) -> Hashable:
        """All of its settings but the model."""
        settings = (getattr(self, field.name) for field in fields(self) if field.name != "model")
        hashable = (
            tuple(value.items()) if isinstance(value, dict) else value for value in settings
        )
        return type(self), self.history, *hashable

    def forecasts_like(self, other: Pipeline) -> bool:
        return isinstance(other, Local) and (
            (self.model, self.shared_work) == (other.model, other.shared_work)
        )

    def forecast_together(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        by_models = partial(self._by_models, [pipeline.model for pipeline in alike], panel)
        parts = in_threads(by_models, origins.chunks(ORIGINS_AT_ONCE))
        return within(np.concatenate(parts, axis=1), self.outputs, bounds)

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        return self._by_models([self.model], panel, origins)[0]

    def _by_models(self, models: list[LocalModel], panel: Panel, origins: Origins) -> np.ndarray:
        reader = Reader(panel, origins)
        result = np.empty((len(models), len(origins), len(self.outputs)))
        for target, (places, steps) in by_target(self.outputs).items():
            period = self.periods[target]
            rows = min(self.model.window(period), panel.newest(target, origins).max() + 1)
            lags = np.arange(max(rows, 1), 0, -1)
            values = reader.values(target, lags)
            effects = self._effects(reader, target, values, np.append(lags, 1 - steps))
            values = effects.remove(values) if effects else values
            forecasts = extrapolate_together(models, values, period, steps, self.grid)
            result[:, :, places] = effects.restore(forecasts) if effects else forecasts
        return result

    def _effects(
        self, reader: Reader, target: str, y: np.ndarray, lags: np.ndarray
    ) -> Effects | None:
        """The regressors' effects at these lags, which cover `y` and then the steps."""
        panel, origins, rows = reader.panel, reader.origins, y.shape[1]
        regressors = [reader.values(name, lags) for name in self.known]
        positions = origins.position[:, None] + 1 - lags
        if self.country is not None:
            regressors.append(holiday_share(panel, origins, positions, self.country))
        if self.days:
            regressors += list(days_at(panel, origins, positions, self.days))
        if not regressors or rows < 4:
            return None
        x, recent = np.stack(regressors, axis=1), slice(max(rows - SMOOTHED_ROWS, 0), rows)
        return self.effects_of(x, y, recent, target)

    def effects_of(self, x: np.ndarray, y: np.ndarray, recent: slice, target: str) -> Effects:
        return Effects.likelier(x, y, recent, self.shortest[target])
