"""The methods of a forecaster that explain and draw."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lagwise.data.dataset import Dataset, with_future
from lagwise.data.names import require_name
from lagwise.data.panel import Output
from lagwise.data.source import Table
from lagwise.errors import LagwiseError, naming_typos, require_integer, warn
from lagwise.evaluation import explanation, sensitivity
from lagwise.evaluation.backtest import Backtest
from lagwise.features.statements import Statement
from lagwise.files import write_file
from lagwise.forecaster.state import State, Tables
from lagwise.forecasting import prediction
from lagwise.forecasting.fitted import Ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Inspection(State):
    @naming_typos
    def explain(
        self,
        history: Table | Dataset | None = None,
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
        fitted, data = self.fitted_, self._data(history, extra)
        if future is not None:
            data = with_future(data, future)
        warnings = list(data.warnings)
        panel = prediction.prepared(fitted, data.panel(), origin, warnings)
        table = explanation.explain(fitted, panel, self.request().point, warnings)
        warn(warning for warning in warnings if warning not in self.warnings_)
        return table

    def sensitivity(
        self,
        history: Table | Dataset | None = None,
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
        fitted, panel = self.fitted_, self._data(history, extra).panel()
        return sensitivity.sensitivity_table(fitted, panel, replications, self.seed)

    def partial_derivatives(
        self, history: Table | Dataset | None = None, step: int | None = None, *, extra: Tables = ()
    ) -> pd.DataFrame:
        """The leading model's derivatives, observation by observation.

        Args:
            history: The rows to take derivatives at. By default, the last thousand or so.
            step: The step to describe. By default, all.
            extra: The further tables that go with `history`.

        Returns:
            For each time, step and input, its `value` and the standardised `derivative`.
        """
        fitted, panel = self.fitted_, self._data(history, extra).panel()
        return sensitivity.derivative_table(fitted, panel, step)

    def statements(self, step: int = 1, target: str | None = None) -> list[Statement]:
        """A linear model of plain values in words.

        Args:
            step: The step to describe.
            target: The target to describe. By default, the first.

        Returns:
            Statements that print as "mean of x over lags 6 to 7, weight 1.3".
        """
        fitted, targets = self.fitted_, self.schema_.targets
        if not isinstance(fitted, Ensemble):
            raise LagwiseError("Statements describe one model, and each series has its own.")
        name = targets[0] if target is None else require_name(target, targets, "target", "target")
        return sensitivity.statements(fitted, Output(name, step))

    def figures(self, backtest: Backtest | None = None) -> "dict[str, Figure]":
        """Draw the report's figures.

        Args:
            backtest: A result of `backtest`, for the figures of held-out errors.

        Returns:
            matplotlib figures by name.
        """
        from lagwise.report import Findings, figures

        return figures(Findings(self.fitted_, self.history_, backtest, self.request(), self.seed))

    def report(self, path: str | os.PathLike, backtest: Backtest | None = None) -> None:
        """Write the report as one HTML file.

        Args:
            path: The file to write.
            backtest: A result of `backtest`, for the held-out errors.
        """
        from lagwise.report import Findings, Report

        findings = Findings(
            self.fitted_, self.history_, backtest, self.request(), self.seed, repr(self)
        )
        write_file(Path(path), Report.of(findings).html)

    @property
    def sensitivity_(self) -> pd.DataFrame:
        """`sensitivity()` with its defaults."""
        return self.sensitivity()
