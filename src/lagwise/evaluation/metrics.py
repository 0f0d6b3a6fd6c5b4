"""Error measures as torchmetrics metrics, in float64. Importing this module imports torch.

Each measure is a mean of one term for each forecast. A term is left out where its truth is missing
or its denominator is zero; a measure with no terms is NaN. The regression metrics that torchmetrics
ships do not skip missing truths, and they raise small denominators to 1.17e-6, which makes a
percentage depend on the series' units.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

Scores = dict[str, float | None]


class MeanError(Metric):
    """The mean of `numerator / denominator`, overall or for each of `groups` numbered groups."""

    higher_is_better = False
    is_differentiable = False
    full_state_update = False

    total: Tensor
    count: Tensor

    def __init__(self, groups: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        shape = () if groups is None else (groups,)
        self.add_state("total", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")

    @abstractmethod
    def fraction(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each forecast's numerator and denominator."""

    def update(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor, group: Tensor | None = None
    ) -> None:
        """Add forecasts. `reference` is MRAE's baseline or MASE's scale; the others take none."""
        if forecast.shape != truth.shape:
            raise ValueError(f"forecast has shape {forecast.shape}, but truth has {truth.shape}")
        numerator, denominator = self.fraction(
            *(values.double() for values in (forecast, truth, *reference))
        )
        # A NaN forecast is counted, so that it spoils the score instead of flattering it.
        counted = ~truth.isnan() & ((denominator > 0) | forecast.isnan())
        terms = torch.where(counted, numerator / denominator, 0.0)
        if group is None:
            self.total += terms.sum()
            self.count += counted.sum()
        else:
            self.total.index_add_(0, group.flatten(), terms.flatten())
            self.count.index_add_(0, group.flatten(), counted.flatten().long())

    def compute(self) -> Tensor:
        return self.total / self.count


class MAE(MeanError):
    """Mean absolute error."""

    def fraction(self, forecast: Tensor, truth: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return (truth - forecast).abs(), truth.new_ones(())


class MSE(MeanError):
    """Mean squared error."""

    def fraction(self, forecast: Tensor, truth: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return (truth - forecast).square(), truth.new_ones(())


class RMSE(MSE):
    """The square root of the mean squared error."""

    def compute(self) -> Tensor:
        return (self.total / self.count).sqrt()


class MAPE(MeanError):
    """Mean absolute percentage error, in percent. Truths of zero are left out."""

    def fraction(self, forecast: Tensor, truth: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return 100 * (truth - forecast).abs(), truth.abs()


class SMAPE(MeanError):
    """Symmetric MAPE, from 0 to 200 percent. Forecasting zero for a truth of zero scores 0."""

    def fraction(self, forecast: Tensor, truth: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        size = truth.abs() + forecast.abs()
        return 200 * (truth - forecast).abs(), torch.where(size == 0, 1.0, size)


class MRAE(MeanError):
    """Mean of the errors relative to a baseline's: `update(forecast, truth, naive)`.

    Values for which the baseline is exact, or missing, are left out.
    """

    def fraction(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor
    ) -> tuple[Tensor, Tensor]:
        (naive,) = reference
        return (truth - forecast).abs(), (truth - naive).abs()


class MASE(MeanError):
    """Mean absolute scaled error: `update(forecast, truth, scale)`.

    `scale` is the in-sample mean absolute (seasonal) difference of each value's series. Values
    whose scale is zero, or missing, are left out.
    """

    def fraction(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor
    ) -> tuple[Tensor, Tensor]:
        (scale,) = reference
        return (truth - forecast).abs(), scale


def score(forecast: np.ndarray, truth: np.ndarray, naive: np.ndarray, scale: np.ndarray) -> Scores:
    """Every measure of equally long arrays, with None where one is undefined or not finite."""
    return _score(np.zeros(len(truth), dtype=np.int64), 1, forecast, truth, naive, scale)[0]


def score_groups(
    groups: np.ndarray,
    forecast: np.ndarray,
    truth: np.ndarray,
    naive: np.ndarray,
    scale: np.ndarray,
) -> list[Scores]:
    """Like `score`, for each group number from 0 to the largest in `groups`."""
    return _score(groups, int(np.max(groups, initial=-1)) + 1, forecast, truth, naive, scale)


def _score(groups: np.ndarray, count: int, *arrays: np.ndarray) -> list[Scores]:
    # np.array copies: torch refuses reversed views and warns of read-only ones.
    group = torch.from_numpy(np.array(groups, dtype=np.int64))
    forecast, truth, naive, scale = (torch.from_numpy(np.array(a, dtype=float)) for a in arrays)
    references = {MRAE: (naive,), MASE: (scale,)}
    results = {}
    for measure in (MAE, MSE, RMSE, MAPE, SMAPE, MRAE, MASE):
        metric = measure(groups=count)
        metric.update(forecast, truth, *references.get(measure, ()), group=group)
        # torchmetrics squeezes a result of one element to a scalar.
        values = metric.compute().reshape(count).tolist()
        results[measure.__name__.lower()] = [v if math.isfinite(v) else None for v in values]
    return [dict(zip(results, row, strict=True)) for row in zip(*results.values(), strict=True)]
