"""Models that are fitted anew to the window before each forecast."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column, span_name
from lagwise.features.reader import Reader
from lagwise.features.response import LONGEST_REACH, Response, known_on_grid
from lagwise.features.special_days import SOURCE, SPECIAL_DAYS, days_at, holiday_share
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Bounds, Pipeline
from lagwise.members import Context, Method
from lagwise.models.smoothing.effects import Effects
from lagwise.models.smoothing.grid import GRID, Grid

# The level and the trend come from so many of the newest values.
SMOOTHED_ROWS = 144
# The season comes from those too, and from at least so many seasons where there are that many.
SEASONS = 4


@dataclass(frozen=True)
class LocalModel(Method):
    """Needs no training rows, so it serves series of any length, and ones never seen."""

    description: ClassVar[str]
    stateless = True

    def fit(self, panel: Panel, context: Context) -> Member:
        seasons = context.candidates.seasons
        periods = {target: max(seasons[target], default=1) for target in context.targets}
        # Regressors are read on the main table's grid, which a target at its own rate lacks.
        on_grid = not any(panel.specs[target].frequency for target in periods)
        known = known_on_grid(panel, context.targets)
        country = panel.schema.country if on_grid else None
        days = context.candidates.days if on_grid else ()
        shortest = {target: min(seasons[target], default=1) for target in periods}
        response = context.candidates.response and context.candidates.response.fitted(panel)
        local = Local(
            context.outputs, self, periods, known, country, GRID, days, shortest, response
        )
        return Member(self.description, 1.0, (local,))

    @abstractmethod
    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray: ...


class ETS(LocalModel, tag="model.ets"):
    """Exponential smoothing, with a damped trend and an additive or multiplicative season."""

    description = "exponential smoothing"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import damped_trend

        return damped_trend(adjusted, steps, grid)


class Theta(LocalModel, tag="model.theta"):
    """The Theta method (Assimakopoulos and Nikolopoulos, 2000) on seasonally adjusted values."""

    description = "the Theta method"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import theta

        return theta(adjusted, steps, grid)


class ARIMA(LocalModel, tag="model.arima"):
    """An ARIMA(1, 1, 1) model with a fading drift, on seasonally adjusted values."""

    description = "ARIMA"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import arima

        return arima(adjusted, steps, grid)


def _window(period: int) -> int:
    """How many values are read of a series whose season is `period` steps."""
    return max(SMOOTHED_ROWS, SEASONS * period)


def extrapolate_together(
    models: Sequence[LocalModel], values: np.ndarray, period: int, steps: np.ndarray, grid: Grid
) -> np.ndarray:
    """(models, windows, steps). They share each window's season and power.

    `values` are (windows, rows), the oldest first, with NaN before a series begins.
    """
    from lagwise.models.smoothing.level import likely_power, raised
    from lagwise.models.smoothing.season import Season

    season = Season.of(values, period, grid.robust)
    adjusted = np.ascontiguousarray(season.remove(values[:, -SMOOTHED_ROWS:]))
    power = likely_power(adjusted, grid.box_cox_floor)
    even = raised(adjusted, power)
    # About the newest value, so that a large offset costs no precision.
    newest, centred = even[:, -1:], even - even[:, -1:]
    forecasts = newest + np.array([model._continued(centred, steps, grid) for model in models])
    return season.restore(raised(forecasts, 1 / power), steps)


@dataclass(frozen=True, eq=False)
class Local(Pipeline, tag="pipeline.local"):
    """`periods` holds each target's season. The `known` columns are regressors in each window.

    So are the `days` of some kinds, and the country's holidays. They explain what is left by the
    `response`, which was learned in training from all rows of all series.
    """

    model: LocalModel
    periods: dict[str, int]
    known: tuple[str, ...]
    country: str | None
    grid: Grid
    days: tuple[str, ...]
    shortest: dict[str, int]  # each target's shortest season
    response: Response | None = None

    @property
    def cycles(self) -> Mapping[str, int]:
        return self.periods

    @property
    def history(self) -> int:
        return max(map(_window, self.periods.values())) + (LONGEST_REACH if self.response else 0)

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        names = self.known if self.country is None else (*self.known, SOURCE)
        sources = {name: name for name in names} | dict.fromkeys(self.days, SPECIAL_DAYS)
        for output in self.outputs:
            target, rows = output.target, _window(self.periods[output.target])
            past = Column(span_name(target, 1, rows), target, 1)
            ahead = (
                Column(f"{name} at step {output.step}", source, 0)
                for name, source in sources.items()
            )
            yield output, [past, *ahead]

    @cached_property
    def shared_work(self) -> Hashable:
        """All of its settings but the model. Their text can be hashed, as their dicts cannot."""
        return repr(replace(self, model=ETS()))

    def _of_each(
        self, alike: Sequence[Self], panel: Panel, origins: Origins, bounds: Bounds
    ) -> np.ndarray:
        models = [pipeline.model for pipeline in alike]
        reader = Reader(panel, origins)
        result = np.empty((len(models), len(origins), len(self.outputs)))
        for target, (places, steps) in by_target(self.outputs).items():
            period = self.periods[target]
            rows = min(_window(period), panel.newest(target, origins).max() + 1)
            lags = np.arange(max(rows, 1), 0, -1)
            values = reader.values(target, lags)
            if response := self.response:
                values = response.moved(values, -response.effects(reader, lags))
            effects = self._effects(reader, target, values, np.append(lags, 1 - steps))
            values = effects.remove(values) if effects else values
            forecasts = extrapolate_together(models, values, period, steps, self.grid)
            result[:, :, places] = effects.restore(forecasts) if effects else forecasts
            if response:
                result = response.moved(result, response.effects(reader, 1 - steps))
        return result

    def _effects(
        self, reader: Reader, target: str, y: np.ndarray, lags: np.ndarray
    ) -> Effects | None:
        """The regressors' effects at these lags, which cover `y` and then the steps."""
        panel, origins, rows = reader.panel, reader.origins, y.shape[1]
        regressors = [reader.values(name, lags) for name in self.known]
        positions = reader.positions(1 - lags) + reader.holiday_moves(lags)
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
