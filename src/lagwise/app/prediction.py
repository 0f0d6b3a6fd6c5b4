"""The methods that only read a fitted forecaster: they forecast, explain and draw."""

import math
import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lagwise.app.model_file import shareable_settings
from lagwise.app.state import State, Tables, description
from lagwise.core.errors import LagwiseError, naming_typos, require_integer, require_number
from lagwise.core.files import write_file
from lagwise.core.names import require_name
from lagwise.core.notices import Notice
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Output, Panel
from lagwise.data.series import Series
from lagwise.data.source import Table
from lagwise.evaluation import sensitivity
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.in_sample import ANOMALY_LEVEL, InSample, calibrated, with_intervals
from lagwise.features.statements import Statement
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.history import rows_kept
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing
from lagwise.io.writing import write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lagwise.report.findings import Findings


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
                or after a time that all series share. "09:00" is that time of day nearest to the
                newest value. Later values are not read.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.

        Returns:
            `time`, `step` and `forecast`; `lower_80` and `upper_80` for a level of 80; and
            `quantile_0.9` for a quantile of 0.9. Many series add `id`, and each id column if there
            are several. Several targets add `target`.
        """
        with self._outlook(history, future, extra, origin, levels, quantiles) as outlook:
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
        with self._outlook(history, future, extra, origin) as outlook:
            return outlook.sample(paths, seed)

    @naming_typos
    def totals(
        self,
        over: int | str = "horizon",
        by: Columns | None = None,
        levels: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        *,
        statistic: str = "sum",
        history: Table | Panel | None = None,
        future: Table | None = None,
        extra: Tables = (),
        origin: object = "observed",
    ) -> pd.DataFrame:
        """Forecast sums over steps and over series, with intervals of their own.

        Args:
            over: "horizon", "step", "cumulative", a number of first steps, or a calendar period
                such as "W" or "MS".
            by: None keeps the series apart, and [] adds them all. A list of id or static columns
                groups them. Several such lists give the groups of each.
            levels: Prediction intervals in percent. By default, the constructor's.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.
            statistic: "max" or "min" gives the peak or the trough in place of the sum.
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
        with self._outlook(history, future, extra, origin, levels, quantiles) as outlook:
            return outlook.totals(Summing.of(over, by, statistic, self.schema_))

    @naming_typos
    def what_if(
        self,
        plans: Mapping[str, Table],
        future: Table | None = None,
        levels: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        *,
        over: int | str | None = None,
        by: Columns | None = None,
        statistic: str = "sum",
        history: Table | Panel | None = None,
        extra: Tables = (),
        origin: object = "observed",
    ) -> pd.DataFrame:
        """Compare plans for the known columns.

        Args:
            plans: By name, tables like `future`. Each needs only the values that it changes.
            future: The plan to compare with, unless the history ends with it.
            levels: As in `predict`, like `quantiles`, `history`, `extra` and `origin`.
            over: Compare totals, as `totals` gives them with this, `by` and `statistic`.

        Returns:
            `scenario`, the columns of `predict` or `totals`, and the forecast's `change`.
        """
        with self._outlook(history, future, extra, origin, levels, quantiles) as outlook:
            return outlook.what_if(plans, Summing.asked(over, by, statistic, self.schema_))

    @naming_typos
    def explain(
        self,
        history: Table | Panel | None = None,
        future: Table | None = None,
        *,
        extra: Tables = (),
        origin: object = "observed",
    ) -> pd.DataFrame:
        """Split each forecast among its drivers, in the target's units.

        Args:
            history: As in `predict`, like `future`, `extra` and `origin`.

        Returns:
            `time`, `step`, `driver` and `contribution`, with `id` and `target` as in `predict`.
            A step's contributions add up to its forecast. A column's driver has its name.

        Examples:
            >>> from lagwise import Forecaster, load_laser
            >>> forecaster = Forecaster(horizon=1, lags=12, model="linear").fit(load_laser()[:1000])
            >>> forecaster.explain()["driver"].tolist()
            ['usual level', 'recent values']
        """
        with self._outlook(history, future, extra, origin) as outlook:
            return outlook.explanation

    @naming_typos
    def in_sample(
        self,
        history: Table | Panel | None = None,
        levels: Sequence[float] | None = None,
        *,
        extra: Tables = (),
    ) -> pd.DataFrame:
        """Forecast each value of a history from the ones before it, with no refit.

        On rows that the model was trained on, these are closer than new forecasts will be:
        `backtest` measures accuracy. A pretrained member takes no part.

        Args:
            history: The table to go through. By default, the last thousand rows or so.
            levels: Prediction intervals in percent. By default the constructor's, or 80 and 95.
            extra: The further tables that go with `history`.

        Returns:
            The columns of `predict`, and `truth`. `step` is 1, or the nearest of listed steps.

        Examples:
            >>> from lagwise import Forecaster, load_laser
            >>> forecaster = Forecaster(horizon=1, lags=12, model="linear").fit(load_laser()[:500])
            >>> list(forecaster.in_sample(levels=[80]).columns)
            ['time', 'step', 'forecast', 'lower_80', 'upper_80', 'truth']
        """
        request = self.request(levels)
        request = with_intervals(request, self.fitted_) if levels is None else request
        return self._in_sample(history, extra, request).table

    @naming_typos
    def anomalies(
        self,
        history: Table | Panel | None = None,
        level: float = ANOMALY_LEVEL,
        *,
        extra: Tables = (),
    ) -> pd.DataFrame:
        """List the values that lie outside their in-sample interval, or that were set aside.

        Args:
            history: The table to go through. By default, the last thousand rows or so.
            level: The interval in percent. At 99, about one usual value in 100 is listed too.
            extra: The further tables that go with `history`.

        Returns:
            `time`, `value`, `expected` and `kind`, with `id` and `target` as in `predict`. The kind
            is "high" or "low"; or "wild" or "episode" for a value that was set aside.
        """
        require_number("level", level, least=-math.inf)
        (level,) = self.request(level, ()).levels  # type: ignore[arg-type]
        found = self._in_sample(history, extra, self.request((), ()), level)
        if not calibrated(self.fitted_):
            text = "With recipe.validate=false there are no intervals: no value is high or low."
            self._tell([*self._since_fit, Notice("no_effect", text)])
        return found.anomalies

    @naming_typos
    def plot(
        self,
        id: object = None,
        ax: "Axes | None" = None,
        *,
        target: str | None = None,
        history: Table | Panel | None = None,
        future: Table | None = None,
        extra: Tables = (),
    ) -> "Axes":
        """Draw one series' recent history, its anomalies and its forecast.

        Args:
            id: The series, as in the `id` column of `predict`. By default, the first.
            ax: The matplotlib Axes to draw on. By default, those of a new figure.
            target: The target to draw. By default, the first.
            history: As in `predict`, like `future` and `extra`.

        Returns:
            The Axes. New ones show as a picture when they end a notebook's cell.
        """
        from lagwise.report.findings import Findings
        from lagwise.report.forecast_charts import plot

        fitted, data = self.fitted_, with_future(self._data(history, extra), future)
        # The first series is drawn. Only under a hierarchy does its forecast depend on the others.
        drawn = _series_named(data, id)
        others = [series for series in data.series if series is not drawn and fitted.hierarchy]
        data = replace(data, series=[drawn, *others])
        findings = Findings(fitted, data, request=self.request())
        axes = plot(findings, self._target(target), ax)
        self._tell([*data.warnings, *findings.outlook.warnings])
        return axes

    def sensitivity(
        self,
        history: Table | Panel | None = None,
        replications: int = 1000,
        *,
        extra: Tables = (),
    ) -> pd.DataFrame:
        """How much each input moves the leading model's forecast.

        Args:
            history: The rows to take derivatives at. By default, the last thousand or so.
            replications: Bootstrap resamples of those rows.
            extra: The further tables that go with `history`.

        Returns:
            For each step and input, its share `ssd` of the squared derivatives, and `ssd_std`.
        """
        require_integer("replications", replications, most=10_000)
        return sensitivity.sensitivity_table(
            self.fitted_, self._data(history, extra), replications, self.seed
        )

    def partial_derivatives(
        self, history: Table | Panel | None = None, step: int | None = None, *, extra: Tables = ()
    ) -> pd.DataFrame:
        """The leading model's derivatives, observation by observation.

        Args:
            history: The rows to take derivatives at. By default, the last thousand or so.
            step: The step to describe. By default, all.
            extra: The further tables that go with `history`.

        Returns:
            For each time, step and input, its `value` and the standardised `derivative`.
        """
        return sensitivity.derivative_table(self.fitted_, self._data(history, extra), step)

    def statements(self, step: int = 1, target: str | None = None) -> list[Statement]:
        """A linear model of plain values in words.

        Args:
            step: The step to describe.
            target: The target to describe. By default, the first.

        Returns:
            Statements that print as "mean of x over lags 6 to 7, weight 1.3".
        """
        fitted = self.fitted_
        if not isinstance(fitted, Ensemble):
            raise LagwiseError("Statements describe one model, and each series has its own.")
        return sensitivity.statements(fitted, Output(self._target(target), step))

    def figures(self, backtest: Backtest | None = None) -> "dict[str, Figure]":
        """Draw the report's figures.

        Args:
            backtest: A result of `backtest`, for the figures of held-out errors.

        Returns:
            matplotlib figures by name. A notebook shows any of them, or all.
        """
        from lagwise.report.page import figures

        return figures(self._findings(backtest))

    def report(self, path: str | os.PathLike, backtest: Backtest | None = None) -> None:
        """Write the report as one HTML file or, if its name ends in .xlsx, as a workbook.

        Args:
            path: The file to write.
            backtest: A result of `backtest`, for the held-out errors.
        """
        from lagwise.report.page import Report
        from lagwise.report.workbook import sheets

        shown = copy(self)
        vars(shown).update(shareable_settings(vars(self)))
        findings = self._findings(backtest, repr(shown))
        if (file := Path(path)).suffix.lower() == ".xlsx":
            write_table(file, findings.outlook.forecast, partial(sheets, findings))
        else:
            write_file(file, Report.of(findings).html)

    @property
    def sensitivity_(self) -> pd.DataFrame:
        """`sensitivity()` with its defaults."""
        return self.sensitivity()

    def __str__(self) -> str:
        return description(self.fitted_, self.history_) if hasattr(self, "fitted_") else repr(self)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """What IPython and notebooks show."""
        return {"text/plain": str(self)}

    def _findings(self, backtest: Backtest | None, settings: str = "") -> "Findings":
        from lagwise.report.findings import Findings

        return Findings(self.fitted_, self.history_, backtest, self.request(), self.seed, settings)

    def _target(self, name: str | None) -> str:
        targets = self.schema_.targets
        return targets[0] if name is None else require_name(name, targets, "target", "target")

    def _in_sample(
        self,
        history: Table | Panel | None,
        extra: Tables,
        request: Request,
        level: float = ANOMALY_LEVEL,
    ) -> InSample:
        fitted, panel = self.fitted_, self._data(history, extra)
        warnings = list(panel.warnings)
        if history is None and panel.lengths.max() >= rows_kept(fitted, len(panel.series)):
            warnings.append(
                Notice(
                    "in_sample",
                    f"The model keeps only the newest {panel.lengths.max():,} rows of a series. "
                    "Pass the table as history= to go through all of it.",
                )
            )
        found = InSample(fitted, panel, request, warnings, level)
        self._tell(warnings + found.warnings)
        return found


def _series_named(data: Panel, id: object) -> Series:
    if id is None:
        return data.series[0]
    if data.schema.id is None:
        raise LagwiseError(f"id={id!r} names one of many series, but the history has only one.")
    named = {str(series.id): series for series in data.series}
    return named[require_name(id, named, "id", "id")]
