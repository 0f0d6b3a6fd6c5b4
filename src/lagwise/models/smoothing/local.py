"""Models that are fitted anew to the window before each forecast."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.models.smoothing.grid import GRID, Grid
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem

# The level and the trend come from so many of the newest values.
SMOOTHED_ROWS = 144
# The season comes from those too, and from at least so many seasons where there are that many.
SEASONS = 4


@dataclass(frozen=True)
class LocalModel(Model):
    """Learns nothing in training, so it serves series of any length, and ones never seen."""

    takes_optimizer = False
    description: ClassVar[str]

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        raise LagwiseError(
            f"Selection needs another model, as {self.description} reads no selected inputs."
        )

    def window(self, period: int) -> int:
        """How many values it reads of a series whose season is `period` steps."""
        return max(SMOOTHED_ROWS, SEASONS * period)

    def extrapolate(
        self, values: np.ndarray, period: int, steps: np.ndarray, grid: Grid = GRID
    ) -> np.ndarray:
        """Forecast each window.

        Args:
            values: (windows, rows), the oldest first, with NaN before a series begins.
            period: The length of the season, or 1.
            steps: The steps ahead.
            grid: The settings of smoothing to average over.

        Returns:
            The forecasts as (windows, steps).
        """
        return extrapolate_together([self], values, period, steps, grid)[0]

    @abstractmethod
    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray: ...


@dataclass(frozen=True)
class ETS(LocalModel, tag="model.ets"):
    """Exponential smoothing, with a damped trend and an additive or multiplicative season."""

    description = "exponential smoothing"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import damped_trend

        return damped_trend(adjusted, steps, grid)


@dataclass(frozen=True)
class Theta(LocalModel, tag="model.theta"):
    """The Theta method (Assimakopoulos and Nikolopoulos, 2000) on seasonally adjusted values."""

    description = "the Theta method"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import theta

        return theta(adjusted, steps, grid)


@dataclass(frozen=True)
class ARIMA(LocalModel, tag="model.arima"):
    """An ARIMA(1, 1, 1) model with a fading drift, on seasonally adjusted values."""

    description = "ARIMA"

    def _continued(self, adjusted: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
        from lagwise.models.smoothing.level import arima

        return arima(adjusted, steps, grid)


def extrapolate_together(
    models: Sequence[LocalModel], values: np.ndarray, period: int, steps: np.ndarray, grid: Grid
) -> np.ndarray:
    """(models, windows, steps). They share each window's season and power."""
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
