"""The methods of a fitted forecaster that take in new rows, and that look ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from lagwise.app.state import ONLY_A_SAMPLE, State, Tables
from lagwise.core.errors import LagwiseError, naming_typos, warn
from lagwise.core.notices import Notice
from lagwise.data.new_rows import with_new_rows
from lagwise.data.panel import Panel
from lagwise.data.source import Table
from lagwise.evaluation import watch
from lagwise.evaluation.backtest import Backtest
from lagwise.forecasting import history as histories
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing


class Updating(State):
    @naming_typos
    def update(
        self, rows: Table, *, extra: Tables = (), reading: Mapping[str, Any] | None = None
    ) -> Self:
        """Take new rows into the kept history, with no refit. A failed update changes nothing.

        `notes_` then says how the last forecasts did, and `last_forecasts_` holds them. A warning
        says if the model has become clearly worse than at its validation.

        Args:
            rows: The rows since the history's end, of any series. Those at earlier times correct
                the history, and those with an empty target give the known columns' future.
            extra: The new rows of the further tables.
            reading: Options of `read_table`, such as {"sheet": "May"}.

        Returns:
            This forecaster, whose `predict` now starts after the new rows.

        Examples:
            >>> from lagwise import Forecaster, load_laser
            >>> laser = load_laser()
            >>> forecaster = Forecaster(horizon=3, lags=12, model="linear").fit(laser[:1000])
            >>> forecaster.update(laser[1000:1005]).predict()["time"].tolist()
            [1005, 1006, 1007]
        """
        fitted, held = self.fitted_, self.history_
        if held.is_sample:
            raise LagwiseError(f"New rows alone will not do. {ONLY_A_SAMPLE}")
        panel = data = with_new_rows(held, rows, extra=extra, reading=reading)
        warnings = list(data.warnings)
        histories.served(panel, fitted, warnings)
        panel = fitted.repairs.examined_again(held, panel, warnings)
        data = replace(data, series=list(panel.series), warnings=warnings)
        data, scores = reviewed(fitted, held, data, self.request())
        self._keep(fitted, replace(data, series=histories.recent(panel, fitted)), scores)
        warn(self.history_.warnings)
        return self


def reviewed(
    fitted: Fitted, held: Panel, data: Panel, request: Request
) -> tuple[Panel, Backtest | None]:
    """The data with notes on the accuracy since the `held` rows, and the scored forecasts."""
    from lagwise.report import summary
    from lagwise.report.accuracy import Accuracy

    seen = histories.rows_held(held, data)
    try:
        scores = watch.last_forecasts(fitted, data, seen, request)
        warnings = watch.decline(fitted, data, seen)
    except LagwiseError as error:
        scores = None
        warnings = [Notice("not_scored", f"The last forecasts could not be scored. {error}")]
    accuracy = scores and Accuracy(scores, data.schema.targets[0], len(data.series) > 1)
    texts = summary.last_forecasts(accuracy, data.schema) if accuracy else []
    notes = [Notice("last_forecasts", text) for text in texts]
    return replace(data, notes=data.notes + notes, warnings=data.warnings + warnings), scores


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
