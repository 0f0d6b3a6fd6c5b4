"""What the parametric and monotone families share: a fitted curve for each function and lag."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lagwise.errors import LagwiseError
from lagwise.features.base import Column, Window, Windows, span_name
from lagwise.features.curves.curve import Curve, Domain
from lagwise.features.curves.fitting import CurveFitter
from lagwise.features.windowed import WindowBlock, WindowFamily, read
from lagwise.records import Record
from lagwise.sampling import sample

# Evaluating a curve's parameters costs rows x co-regressors (the plain lags), so both are capped.
FITTED_ROWS = 3_000
CO_REGRESSORS = 200
ROWS_PER_CO_REGRESSOR = 5


@dataclass(frozen=True)
class FittedCurve(Record, tag="curves.fitted"):
    function: str
    domain: Domain
    parameters: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class CurveBlock(WindowBlock):
    """One fitted curve for each column, applied to the column's lag."""

    table: ClassVar[Mapping[str, Curve]]

    curves: tuple[FittedCurve, ...]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        result = np.empty((len(values), len(keep)))
        for place, number in enumerate(keep):
            curve = self.curves[number]
            x = curve.domain.apply(values[:, self.columns[number].lag - window.first_lag])
            result[:, place] = self.table[curve.function].formula(x, *curve.parameters)
        return result


@dataclass(frozen=True, kw_only=True)
class CurveFamily(WindowFamily):
    """Each of `functions`, fitted to each of the newest `window` values of each source."""

    relative: ClassVar[bool] = False
    block_type: ClassVar[type[CurveBlock]]

    window: int | None = 1
    functions: Sequence[str]

    def check(self) -> None:
        super().check()
        self._require_list("functions", self.block_type.table)
        if not self.functions:
            raise LagwiseError(f"{self.tag}.functions must name at least one function.")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> CurveBlock:
        chosen = self._choose(windows)
        self._limit_columns(len(self.functions) * sum(window.length for window in chosen))
        rows = sample(len(target), FITTED_ROWS, seed)
        plain = _co_regressors(windows, chosen, len(rows))
        fitter = CurveFitter(np.hstack([read(values, w, rows) for w in plain]), target[rows])
        lags = [(w.source, lag) for w in plain for lag in range(w.first_lag, w.last_lag + 1)]
        columns, curves = [], []
        for window in chosen:
            for lag, series in enumerate(read(values, window).T, start=window.first_lag):
                # On one or two distinct values, every curve is a copy of the plain lag.
                if len(np.unique(series)) < 3 or series.std() == 0:
                    continue
                own_lag = lags.index((window.source, lag))
                for function in self.functions:
                    curve = self.block_type.table[function]
                    domain = Domain.learn(series, curve.positive)
                    parameters = fitter.fit(curve, domain.apply(series[rows]), own_lag)
                    curves.append(FittedCurve(function, domain, parameters))
                    name = f"{function}({span_name(window.source, lag, lag)})"
                    columns.append(Column(name, window.source, lag))
        return self.block_type(tuple(columns), chosen, tuple(curves))


def _co_regressors(windows: Sequence[Window], chosen: Sequence[Window], rows: int) -> list[Window]:
    """The plain lags to include in the linear model in which the curves are fitted.

    Each series gets an equal number of its newest lags, and always the lags that get a curve.
    """
    share = max(1, min(CO_REGRESSORS, rows // ROWS_PER_CO_REGRESSOR) // len(windows))
    curved = {window.source: window.length for window in chosen}
    return [replace(w, length=max(min(w.length, share), curved.get(w.source, 0))) for w in windows]
