"""The methods of a forecaster that look ahead."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from lagwise.data.dataset import Dataset, with_future
from lagwise.data.source import Table
from lagwise.errors import naming_typos, warn
from lagwise.forecaster.state import State, Tables
from lagwise.forecasting import prediction

if TYPE_CHECKING:
    pass


class Prediction(State):
    @naming_typos
    def predict(
        self,
        history: Table | Dataset | None = None,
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
        request = self.request(levels, quantiles)
        fitted, data = self.fitted_, self._data(history, extra)
        if future is not None:
            data = with_future(data, future)
        warnings = list(data.warnings)
        panel = self._panel if history is None and future is None else data.panel()
        forecast = prediction.predict(fitted, panel, origin, request, warnings)
        warn(warning for warning in warnings if warning not in self.warnings_)
        return forecast
