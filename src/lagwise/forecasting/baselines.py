"""Baselines: forecasts with nothing to learn, such as the last season repeated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.design.candidates import Lookback
from lagwise.design.lags import Lags, Term
from lagwise.design.reader import Reader
from lagwise.features.base import Column
from lagwise.forecasting.pipelines import Bounds, Pipeline

LAST = "the last value"
RECENT_MEAN = "the recent mean"
DRIFT = "the last value with drift"
SEASONAL = "the last season"
SEASONAL_MEAN = "the mean of the last seasons"
SEASONAL_DRIFT = "the last season with drift"
BASELINES = (LAST, SEASONAL, SEASONAL_MEAN, RECENT_MEAN, DRIFT, SEASONAL_DRIFT)


@dataclass(frozen=True, eq=False)
class Baseline(Pipeline, tag="pipeline.rule"):
    """Each output is a weighted sum of three columns of `lags`, both given as (outputs, 3)."""

    lags: Lags
    numbers: np.ndarray
    weights: np.ndarray
    seasons: dict[str, int]

    @classmethod
    def of(
        cls, name: str, outputs: Sequence[Output], lookbacks: Mapping[str, Lookback]
    ) -> "Baseline":
        numbers: dict[Term, int] = {}
        chosen, weights = np.zeros((len(outputs), 3), dtype=int), np.zeros((len(outputs), 3))
        for place, output in enumerate(outputs):
            for slot, (term, weight) in enumerate(_terms(name, output, lookbacks[output.target])):
                chosen[place, slot] = numbers.setdefault(term, len(numbers))
                weights[place, slot] = weight
        seasons = {output.target: lookbacks[output.target].season for output in outputs}
        return cls(tuple(outputs), Lags.of(list(numbers)), chosen, weights, seasons)

    @property
    def history(self) -> int:
        return int(self.lags.terms[:, 1].max())

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        for output, numbers, weights in zip(self.outputs, self.numbers, self.weights, strict=True):
            yield output, [self.lags.columns[number] for number in numbers[weights != 0]]

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        reader = Reader(panel, origins, seasons=self.seasons)
        values = self.lags.read(reader, {}, np.arange(len(self.lags.columns)))
        return np.where(self.weights != 0, values[:, self.numbers] * self.weights, 0).sum(axis=2)


def _terms(name: str, output: Output, lookback: Lookback) -> list[tuple[Term, float]]:
    source, step, window = output.target, output.step, lookback.window
    season = lookback.seasons[-1] if lookback.seasons and "season" in name else 1
    aligned = range(1 + -step % season, max(window, season) + 1, season)[:4]
    newest = (Term(source, aligned[0], aligned[0]), 1.0)
    if name == RECENT_MEAN:
        return [(Term(source, 1, lookback.span), 1.0)]
    if name == SEASONAL_MEAN:
        return [(Term(source, aligned[0], aligned[-1], season if len(aligned) > 1 else 1), 1.0)]
    gap = window - season
    if name in (DRIFT, SEASONAL_DRIFT) and gap >= max(season // 2, 1):
        slope = (aligned[0] - 1 + step) / gap
        return [newest, (Term(source, 1, season), slope), (Term(source, gap + 1, window), -slope)]
    return [newest]
