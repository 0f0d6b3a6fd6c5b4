"""The forecaster for sktime. It needs the extra `lagwise[sktime]`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from sktime.datatypes import update_data
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from lagwise.app.forecaster import Forecaster
from lagwise.core.errors import LagwiseError

# sktime converts every other container to one of these: a series, a panel or a hierarchy.
FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class LagwiseForecaster(BaseForecaster):
    """A `Forecaster` behind sktime's interface. All series of a panel are fitted together.

    Args:
        forecaster: The settings, by default those of `Forecaster()`. `fh` replaces its horizon
            and gap.
        table_options: Keywords of `Forecaster.fit`, such as {"country": "PL"}. Each column of `X`
            is known in advance, unless `known` lists only some.

    Attributes:
        forecaster_: The fitted copy of `forecaster`. Its targets' names begin with "y_".

    Examples:
        >>> from lagwise import Forecaster, load_laser
        >>> from lagwise.sktime import LagwiseForecaster
        >>> forecaster = LagwiseForecaster(Forecaster(lags=12, model="linear"))
        >>> forecaster.fit(load_laser()[:1000], fh=[1, 5]).predict().index.tolist()
        [1000, 1004]
    """

    _tags = {  # noqa: RUF012
        "y_inner_mtype": FRAMES,
        "X_inner_mtype": FRAMES,
        "capability:multivariate": True,
        "capability:missing_values": True,
        "capability:update": True,
        "capability:pred_int": True,
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def __init__(
        self, forecaster: Forecaster | None = None, table_options: Mapping[str, Any] | None = None
    ) -> None:
        self.forecaster = forecaster
        self.table_options = table_options
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon) -> None:
        self._cur_y = y
        self._cur_X = X
        options: dict[str, Any] = {"known": X, **(self.table_options or {})}
        steps = list(fh.to_relative(self.cutoff))
        # The prefix keeps the targets apart from columns of X, which may have the same names.
        self.forecaster_ = replace(self.forecaster or Forecaster(), horizon=steps, gap=0).fit(
            _long(self._history()), y.add_prefix("y_"), time="index", id="instance", **options
        )

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> None:
        self._cur_y = update_data(self._cur_y, y)
        self._cur_X = update_data(self._cur_X, X)
        if update_params:
            self._fit(self._cur_y, self._cur_X, self.fh)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._forecast(fh, X, ()).set_axis(self._cur_y.columns, axis=1)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        columns = self._get_columns("predict_quantiles", alpha=alpha)
        return self._forecast(fh, X, alpha).set_axis(columns, axis=1)

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, quantiles: Sequence[float]
    ) -> pd.DataFrame:
        """A column for each target and quantile. With no quantiles, the point forecasts."""
        history = self._history()
        steps = fh.to_relative(self.cutoff)
        table = _long(history)
        future = _long(update_data(self._cur_X, X))
        forecast = self.forecaster_.predict(table, future, (), quantiles=quantiles, origin="end")
        wanted = pd.MultiIndex.from_product([table["instance"].unique(), list(steps)])
        try:
            rows = forecast.set_index(["id", "step"]).loc[wanted]
        except KeyError as error:
            raise LagwiseError(f"Some series or steps have no forecast: {error}") from None
        # Each series and step has a row for each target.
        values = rows.filter(like="quantile_" if quantiles else "forecast").to_numpy()
        return pd.DataFrame(values.reshape(len(wanted), -1), steps.get_expected_pred_idx(history))

    def _history(self) -> pd.DataFrame:
        """`y` and `X` up to the cutoff, which `update_predict` may move back."""
        rows = self._cur_y.add_prefix("y_")
        if self._cur_X is not None:
            rows = rows.join(self._cur_X)
        return rows[rows.index.get_level_values(-1) <= self.cutoff[0]]

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Returns cheap settings for sktime's `check_estimator`."""
        return [
            {"forecaster": Forecaster(model=model, effort="quick")} for model in ("linear", "theta")
        ]


def _long(frame: pd.DataFrame | None) -> Any:
    """With its index in two columns. Whole numbers named "index" are never taken for years."""
    if frame is None:
        return None
    index = frame.index
    instance = index.droplevel(-1).map(str) if index.nlevels > 1 else "y"
    return frame.reset_index(drop=True).assign(index=index.get_level_values(-1), instance=instance)
