"""Baselines: forecasts with nothing to learn, such as the last season repeated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, untransformed
from lagwise.features.base import Column
from lagwise.features.candidates import Lookback
from lagwise.features.lags import Lags, Term
from lagwise.features.reader import Reader
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Bounds, Pipeline
from lagwise.members import Context, Method

# The best baseline's weight before validation, beside a local model's 1.
BASELINE_PRIOR = 0.25


@dataclass(frozen=True)
class BaselineMethod(Method):
    """The mean of so many of the newest `values`; with None, of those that set the recent level.

    If `seasonal`, these lie whole seasons before the step. With `drift`, the change within the
    window is carried on. If `anchored`, the forecast starts from the newest value. The
    `transform` "log" makes the drift a rate of growth.
    """

    description: str
    seasonal: bool = False
    values: int | None = 1
    drift: bool = False
    anchored: bool = False
    transform: str = "none"
    stateless = True

    def prior(self, context: Context) -> float:
        return BASELINE_PRIOR

    def fit(self, panel: Panel, context: Context) -> Member:
        outputs, lookbacks = context.outputs, context.candidates.lookbacks
        numbers: dict[Term, int] = {}
        chosen, weights = np.zeros((len(outputs), 3), dtype=int), np.zeros((len(outputs), 3))
        for place, output in enumerate(outputs):
            for slot, (term, weight) in enumerate(self._terms(output, lookbacks[output.target])):
                chosen[place, slot] = numbers.setdefault(term, len(numbers))
                weights[place, slot] = weight
        seasons = {output.target: lookbacks[output.target].season for output in outputs}
        baseline = Baseline(
            outputs, Lags.of(list(numbers)), chosen, weights, seasons, self.transform
        )
        return Member(self.description, 1.0, (baseline,))

    def _terms(self, output: Output, lookback: Lookback) -> list[tuple[Term, float]]:
        source, step = output.target, output.step
        season = max(lookback.seasons, default=1) if self.seasonal else 1
        window = max(lookback.window, 2 * season)

        def mean_from(first: int) -> Term:
            lags = range(first, window + 1, season)[: self.values or lookback.span]
            return Term(source, first, lags[-1], season if len(lags) > 1 else 1)

        first = 1 + -step % season
        base = mean_from(first)
        terms = [(base, 1.0)]
        if self.anchored:
            terms += [(Term(source, 1, 1), 1.0), (mean_from(1 + season), -1.0)]
        if self.drift:
            width = season if self.seasonal else min(self.values or 1, window // 2)
            gap = window - width
            slope = ((base.first + base.last) / 2 - 1 + step) / gap
            terms += [(Term(source, 1, width), slope), (Term(source, gap + 1, window), -slope)]
        return terms


BASELINES = (
    BaselineMethod("the last value"),
    BaselineMethod("the last season", seasonal=True),
    BaselineMethod("the mean of the last seasons", seasonal=True, values=4),
    BaselineMethod("the recent mean", values=None),
    BaselineMethod("the last value with drift", drift=True),
    BaselineMethod("the last season with drift", seasonal=True, drift=True),
    BaselineMethod("the last seasons at the newest level", seasonal=True, values=4, anchored=True),
    BaselineMethod("the last value with growth", drift=True, transform="log"),
    BaselineMethod("the last values with growth", values=4, drift=True, transform="log"),
    BaselineMethod("the last season with growth", seasonal=True, drift=True, transform="log"),
)


@dataclass(frozen=True, eq=False)
class Baseline(Pipeline, tag="pipeline.rule"):
    """Each output is a weighted sum of three columns of `lags`, both given as (outputs, 3)."""

    lags: Lags
    numbers: np.ndarray
    weights: np.ndarray
    seasons: dict[str, int]
    transform: str = "none"

    @property
    def history(self) -> int:
        return int(self.lags.terms[:, 1].max())

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        for output, numbers, weights in zip(self.outputs, self.numbers, self.weights, strict=True):
            yield output, [self.lags.columns[number] for number in numbers[weights != 0]]

    def _forecast(self, panel: Panel, origins: Origins, bounds: Bounds) -> np.ndarray:
        reader = Reader(panel, origins, dict.fromkeys(self.seasons, self.transform), self.seasons)
        values = self.lags.read(reader, {}, np.arange(len(self.lags.columns)))
        terms = np.where(self.weights != 0, values[:, self.numbers] * self.weights, 0)
        return untransformed(terms.sum(axis=2), self.transform)
