"""The methods of a forecaster that look ahead."""

from collections.abc import Sequence

import pandas as pd

from lagwise.data.panel import Panel
from lagwise.data.source import Table
from lagwise.errors import naming_typos
from lagwise.forecaster.state import State, Tables
from lagwise.forecasting.joint.sums import Summing

Columns = str | Sequence[str | Sequence[str]]


class Prediction(State):
    @naming_typos
    def predict(
        self,
        history: Table | Panel | None = None,
        future: Table | None = None,
        levels: Sequence[float] | None = None,
        *,
        extra: Tables = (),
        origin: object = "observed",
        quantiles: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """Forecast, with no refit.

        Args:
            history: The table to forecast after. By default, the one that was fitted.
            future: The known columns' future values, unless the history ends with them.
            levels: Prediction intervals in percent. By default, the constructor's.
            extra: The further tables that go with `history`.
            origin: Forecast after each series' last "observed" value, after the "end" of its rows,
                or after a time that all series share. Later values are not read.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.

        Returns:
            `time`, `step` and `forecast`; `lower_80` and `upper_80` for a level of 80; and
            `quantile_0.9` for a quantile of 0.9. Many series add `id`, and each id column if there
            are several. Several targets add `target`.
        """
        with self._outlook(
            self.request(levels, quantiles), history, future, extra, origin
        ) as outlook:
            return outlook.forecast

    @naming_typos
    def sample(
        self,
        paths: int = 200,
        seed: int = 0,
        *,
        history: Table | Panel | None = None,
        future: Table | None = None,
        extra: Tables = (),
        origin: object = "observed",
    ) -> pd.DataFrame:
        """Draw joint futures, which keep the errors' dependence over steps and between series.

        Args:
            paths: How many futures. At each step their values are quantiles of `predict`.
            seed: The same seed gives the same futures.
            history: As in `predict`, like `future`, `extra` and `origin`.

        Returns:
            `time`, `step`, `path` and `value`, with `id` and `target` as in `predict`.
        """
        with self._outlook(self.request(), history, future, extra, origin) as outlook:
            return outlook.sample(paths, seed)

    @naming_typos
    def totals(
        self,
        over: str = "horizon",
        by: Columns | None = None,
        levels: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        *,
        history: Table | Panel | None = None,
        future: Table | None = None,
        extra: Tables = (),
        origin: object = "observed",
    ) -> pd.DataFrame:
        """Forecast sums over steps and over series, with intervals of their own.

        Args:
            over: "horizon", "step", "cumulative", or a calendar period such as "W" or "MS".
            by: None keeps the series apart, and [] adds them all. A list of id or static columns
                groups them. Several such lists give the groups of each.
            levels: Prediction intervals in percent. By default, the constructor's.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.
            history: As in `predict`, like `future`, `extra` and `origin`.

        Returns:
            The columns that name each series or group; the first `time`, the `end` and the last
            `step` of each sum; its mean as `forecast`; and intervals and quantiles as in `predict`.
            Calendar periods add the part that is already `observed`.

        Examples:
            >>> import numpy as np
            >>> from lagwise import Forecaster
            >>> demand = np.random.default_rng(0).poisson(4, 300)
            >>> forecaster = Forecaster(horizon=10, model="linear").fit(demand)
            >>> list(forecaster.totals(quantiles=[0.9]))
            ['time', 'end', 'step', 'forecast', 'quantile_0.9']
        """
        with self._outlook(
            self.request(levels, quantiles), history, future, extra, origin
        ) as outlook:
            return outlook.totals(Summing.of(over, by, self.schema_))
