"""The error measures of `scores.py` as torchmetrics metrics. Importing this imports torch.

The regression metrics that torchmetrics ships do not skip missing truths, and they raise small
denominators to 1.17e-6, which makes a percentage depend on the series' units.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from lagwise.evaluation.scores import FRACTIONS, counted_terms, score, score_groups

__all__ = [
    "MAE",
    "MAPE",
    "MASE",
    "MRAE",
    "MSE",
    "RMSE",
    "SMAPE",
    "MeanError",
    "score",
    "score_groups",
]


class MeanError(Metric):
    """Base of the error measures: the mean of `numerator / denominator` over all forecasts.

    Call `update` for each batch, then `compute`. A subclass names its `measure`, or overrides
    `fraction`.

    Args:
        groups: How many groups to score separately. None gives one overall score.
        **kwargs: Passed to `torchmetrics.Metric`.
    """

    higher_is_better = False
    is_differentiable = False
    full_state_update = False

    measure: ClassVar[str]
    total: Tensor
    count: Tensor

    def __init__(self, groups: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        shape = () if groups is None else (groups,)
        self.add_state("total", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")

    def fraction(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Split each forecast's error term into a numerator and a denominator.

        Args:
            forecast: The forecasts, in float64.
            truth: The observed values, of the same shape.
            *reference: MRAE's baseline forecasts or MASE's scales.

        Returns:
            The numerators and the denominators. A scalar denominator applies to every term.
        """
        numerator, denominator = FRACTIONS[self.measure](forecast, truth, *reference or [None])
        return numerator, torch.as_tensor(denominator).to(truth)

    def update(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor, group: Tensor | None = None
    ) -> None:
        """Add a batch of forecasts to the running totals.

        Args:
            forecast: The forecasts.
            truth: The observed values, of the same shape, with NaN where missing.
            *reference: MRAE's baseline forecasts or MASE's scales. The other measures take none.
            group: Each forecast's group number, from 0. Give it if the metric has `groups`.
        """
        tensors = (values.double() for values in (forecast, truth, *reference))
        terms, counted = counted_terms(self.fraction, *tensors, library=torch)
        if group is None:
            self.total += terms.sum()
            self.count += counted.sum()
        else:
            self.total.index_add_(0, group.flatten(), terms.flatten())
            self.count.index_add_(0, group.flatten(), counted.flatten().long())

    def compute(self) -> Tensor:
        """The score so far: a scalar, or one for each group. NaN where no term was counted."""
        return self.total / self.count


class MAE(MeanError):
    """Mean absolute error. It takes the arguments of `MeanError`."""

    measure = "mae"


class MSE(MeanError):
    """Mean squared error. It takes the arguments of `MeanError`."""

    measure = "mse"


class RMSE(MSE):
    """Root mean squared error. It takes the arguments of `MeanError`."""

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class MAPE(MeanError):
    """Mean absolute percentage error, in percent.

    Truths of zero are left out. It takes the arguments of `MeanError`.
    """

    measure = "mape"


class SMAPE(MeanError):
    """Symmetric MAPE, from 0 to 200 percent.

    Forecasting zero for a truth of zero scores 0. It takes the arguments of `MeanError`.
    """

    measure = "smape"


class MRAE(MeanError):
    """Mean relative absolute error: `update(forecast, truth, naive)`.

    Each error is divided by that of the baseline forecast `naive`. Values for which the baseline is
    exact, or missing, are left out. It takes the arguments of `MeanError`.
    """

    measure = "mrae"


class MASE(MeanError):
    """Mean absolute scaled error: `update(forecast, truth, scale)`.

    `scale` is the in-sample mean absolute (seasonal) difference of each value's series. Values
    whose scale is zero, or missing, are left out. It takes the arguments of `MeanError`.
    """

    measure = "mase"
