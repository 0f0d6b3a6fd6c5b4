"""Sums of forecasts over steps and over series, with the quantiles of their joint futures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Origins, Panel, by_target
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.joint.futures import futures
from lagwise.forecasting.joint.hierarchy import moved
from lagwise.forecasting.joint.sums import Sums
from lagwise.forecasting.request import Request


class _Quantiles:
    """Adds up futures as they come, and keeps a row's paths only until its last member has come."""

    def __init__(self, sums: Sums, probabilities: Sequence[float]) -> None:
        self.sums, self.probabilities = sums, probabilities
        self.open: dict[int, np.ndarray] = {}
        shape = len(sums.last_member), sums.spans.first.shape[1]
        self.quantiles = np.empty((len(probabilities), *shape))
        self.means, self.floors = np.empty((2, *shape))
        self.whole = np.empty(shape, dtype=bool)

    def add(self, part: slice, values: np.ndarray) -> None:
        own = self.sums.over_steps(values, part)
        for rows in self.sums.rows:
            for row, paths in zip(rows[part].tolist(), own, strict=True):
                self.open[row] = self.open.get(row, 0) + paths
        if done := [row for row in self.open if self.sums.last_member[row] < part.stop]:
            paths = np.array([self.open.pop(row) for row in done])
            # The paths stand at the middles of equal shares, which are Hazen's positions.
            self.quantiles[:, done] = np.quantile(paths, self.probabilities, -1, method="hazen")
            self.means[done], self.whole[done] = paths.mean(axis=-1), (paths % 1 == 0).all(axis=-1)
            self.floors[done] = np.where(paths.min(axis=-1) < 0, -np.inf, 0)

    def about(self, means: np.ndarray) -> np.ndarray:
        """The quantiles, centred on the sums of the forecasts' `means` where series are added.

        Rounding and bounds give each series' futures a slightly other mean. Over thousands of
        series that adds up to more than the interval's width.
        """
        members = self.sums.over_series(np.ones((len(self.sums.origins), 1)))
        moves = (means - self.means) * (1 - 1 / members)
        quantiles = moved(self.quantiles, self.means, moves, self.floors)
        return np.where(self.whole, quantiles.round(), quantiles)


def forecast_totals(
    fitted: Fitted,
    panel: Panel,
    origins: Origins,
    sums: Sequence[Sums],
    request: Request,
    paths: int,
) -> Iterator[dict[str, np.ndarray]]:
    """For each of the `sums`: `forecast`, which is the mean, and the requested quantiles."""
    request, targets = replace(request, point="mean"), by_target(fitted.outputs)
    found = [_Quantiles(own, list(request.quantiles.values())) for own in sums]
    means = np.empty((len(origins), len(fitted.outputs)))
    for rows, part, values in futures(fitted, panel, origins, paths if request.quantiles else 0):
        means[rows] = part
        for own in found if request.quantiles else ():
            own.add(rows, values[:, targets[own.sums.target][0]])
    for own in found:
        mean = own.sums.of(means[:, targets[own.sums.target][0]])
        observed = own.sums.over_series(own.sums.observed)
        quantiles = own.about(mean - observed) + observed if request.quantiles else ()
        yield request.columns(np.array([mean, *quantiles]))
