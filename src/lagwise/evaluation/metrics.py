"""The error measures of `scores.py` as torchmetrics metrics. Importing this imports torch.

The regression metrics that torchmetrics ships do not skip missing truths, and they raise small
denominators to 1.17e-6, which makes a percentage depend on the series' units.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from lagwise.evaluation.scores import FRACTIONS, Scores

__all__ = ["MAE", "MAPE", "MASE", "MRAE", "MSE", "RMSE", "SMAPE", "MeanError"]
__all__ += ["Scores", "score", "score_groups"]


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
        if forecast.shape != truth.shape:
            raise ValueError(f"forecast has shape {forecast.shape}, but truth has {truth.shape}")
        numerator, denominator = self.fraction(
            *(values.double() for values in (forecast, truth, *reference))
        )
        # A NaN forecast makes the score NaN: skipping it would hide a failed model.
        counted = ~truth.isnan() & ((denominator > 0) | forecast.isnan())
        terms = torch.where(counted, numerator / denominator, 0.0)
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
        return (self.total / self.count).sqrt()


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


class _MeanTerm(MeanError):
    """The mean of ready terms, which come in place of the forecasts."""

    def fraction(
        self, forecast: Tensor, truth: Tensor, *reference: Tensor
    ) -> tuple[Tensor, Tensor]:
        return forecast, truth.new_ones(())


def score(forecast: np.ndarray, truth: np.ndarray, naive: np.ndarray, scale: np.ndarray) -> Scores:
    """Compute every error measure. The four arrays have the same length.

    Args:
        forecast: The forecasts.
        truth: The observed values. NaNs are left out of every measure.
        naive: The baseline's forecasts, for MRAE.
        scale: For MASE, the in-sample mean absolute (seasonal) difference of each value's series.

    Returns:
        A dict with the keys "mae", "mse", "rmse", "mape", "smape", "mrae" and "mase". A measure
        that is undefined or not finite is None.

    Examples:
        >>> import numpy as np
        >>> from lagwise.evaluation.metrics import score
        >>> forecast, truth = np.array([11.0, 12.0]), np.array([10.0, 14.0])
        >>> scores = score(forecast, truth, naive=np.full(2, 8.0), scale=np.full(2, 2.0))
        >>> scores["mae"], scores["mse"], scores["mase"]
        (1.5, 2.5, 0.75)
    """
    return _score(np.zeros(len(truth), dtype=int), 1, forecast, truth, naive, scale, {})[0]


def score_groups(
    groups: np.ndarray,
    forecast: np.ndarray,
    truth: np.ndarray,
    naive: np.ndarray,
    scale: np.ndarray,
    terms: Mapping[str, np.ndarray] | None = None,
) -> list[Scores]:
    """Compute every error measure for each group, such as each step ahead or each series.

    Args:
        groups: Each forecast's group number, from 0.
        forecast: The forecasts.
        truth: The observed values. NaNs are left out of every measure.
        naive: The baseline's forecasts, for MRAE.
        scale: For MASE, the in-sample mean absolute (seasonal) difference of each value's series.
        terms: Further scores by name, each as one term for each forecast, to be averaged alike.

    Returns:
        A dict like that of `score` for each group number from 0 to the largest in `groups`.
    """
    count = int(np.max(groups, initial=-1)) + 1
    return _score(groups, count, forecast, truth, naive, scale, terms or {})


def _score(
    groups: np.ndarray,
    count: int,
    forecast: np.ndarray,
    truth: np.ndarray,
    naive: np.ndarray,
    scale: np.ndarray,
    terms: Mapping[str, np.ndarray],
) -> list[Scores]:
    group, truths = torch.from_numpy(np.array(groups, dtype=np.int64)), _tensor(truth)

    def means(kind: type[MeanError], values: Tensor, *reference: Tensor) -> list[float | None]:
        # These rows are all there is, even in one of several processes that train together.
        metric = kind(count, sync_on_compute=False).cpu()
        metric.update(values, truths, *reference, group=group)
        found = metric.compute().reshape(count).tolist()
        return [value if math.isfinite(value) else None for value in found]

    forecasts = _tensor(forecast)
    plain = {"mae": MAE, "mse": MSE, "rmse": RMSE, "mape": MAPE, "smape": SMAPE}
    results = {name: means(kind, forecasts) for name, kind in plain.items()}
    results["mrae"] = means(MRAE, forecasts, _tensor(naive))
    results["mase"] = means(MASE, forecasts, _tensor(scale))
    results |= {name: means(_MeanTerm, _tensor(values)) for name, values in terms.items()}
    return [dict(zip(results, row, strict=True)) for row in zip(*results.values(), strict=True)]


def _tensor(values: np.ndarray) -> Tensor:
    """A copy, since torch takes no read-only or reversed array."""
    return torch.from_numpy(np.array(values, dtype=float))
