"""The methods of a forecaster that take in what has come since its fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from lagwise.data.new_rows import with_new_rows
from lagwise.data.panel import Panel
from lagwise.data.source import Table
from lagwise.errors import LagwiseError, naming_typos, warn
from lagwise.evaluation import watch
from lagwise.evaluation.backtest import Backtest
from lagwise.forecaster.state import ONLY_A_SAMPLE, State, Tables
from lagwise.forecasting import history as histories
from lagwise.forecasting import repairs
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.notices import Notice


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
        data = with_new_rows(held, rows, extra=extra, reading=reading)
        panel, warnings = data, list(data.warnings)
        histories.served(panel, fitted, warnings)
        if fitted.robust:
            panel = repairs.examined_again(held, panel)
            told = repairs.describe(held)
            warnings += [found for found in repairs.describe(panel) if found not in told]
        data = replace(data, series=list(panel.series), warnings=warnings)
        data, scores = reviewed(fitted, held, data, self.request())
        self._keep(fitted, replace(data, series=histories.recent(panel, fitted)), scores)
        warn(self.history_.warnings)
        return self


def reviewed(
    fitted: Fitted, held: Panel, data: Panel, request: Request
) -> tuple[Panel, Backtest | None]:
    """The data, with words on how the model did after the `held` rows; and those forecasts."""
    from lagwise.report import summary
    from lagwise.report.accuracy import Accuracy

    panel = data
    seen = histories.rows_held(held, panel)
    try:
        scores = watch.last_forecasts(fitted, panel, seen, request)
        warnings = watch.decline(fitted, panel, seen)
    except LagwiseError as error:
        scores, warnings = (
            None,
            [Notice("not_scored", f"The last forecasts could not be scored. {error}")],
        )
    accuracy = scores and Accuracy(scores, data.schema.targets[0], len(data.series) > 1)
    texts = summary.last_forecasts(accuracy, data.schema) if accuracy else []
    notes = [Notice("last_forecasts", text) for text in texts]
    return replace(data, notes=data.notes + notes, warnings=data.warnings + warnings), scores
