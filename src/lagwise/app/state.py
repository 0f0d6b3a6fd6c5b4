"""What a fit leaves in a forecaster, and the attributes and the few lines that show it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from lagwise.core.errors import LagwiseError, printable, warn
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.data.ingestion import conform
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel
from lagwise.data.schema import Schema
from lagwise.data.source import Table
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.outlook import Outlook
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.forecasting.tables import leaderboard_table, selection_table, settings_table

Tables = Table | Sequence[Table]
ONLY_A_SAMPLE = Notice(
    "sample",
    "The model holds only the sample of series that it was fitted on. For the others, give their "
    "whole history as data.path (history= in Python).",
)


class State:
    """The base of each part of `Forecaster`, with the settings that those parts read."""

    seed: int
    levels: Sequence[float]
    quantiles: Sequence[float]
    point: str

    def request(
        self, levels: Sequence[float] | None = None, quantiles: Sequence[float] | None = None
    ) -> Request:
        """Say which columns a forecast is to have.

        Args:
            levels: Prediction intervals in percent. By default, the constructor's.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.

        Returns:
            These and `point`, checked. A fit with a hierarchy gives the mean.
        """
        levels = self.levels if levels is None else levels
        request = Request.of(levels, self.quantiles if quantiles is None else quantiles, self.point)
        reconciled = hasattr(self, "_fitted") and self.fitted_.hierarchy
        return replace(request, point="mean") if reconciled else request

    @property
    def fitted_(self) -> Fitted:
        """What was learned: an ensemble, or one for each series."""
        self._require_fit()
        return self._fitted

    @property
    def history_(self) -> Panel:
        """The end of the data that was fitted, with any updates, which `predict` starts from."""
        self._require_fit()
        return self._history

    @property
    def schema_(self) -> Schema:
        """The columns, their roles and the frequency."""
        return self.history_.schema

    @property
    def selection_(self) -> pd.DataFrame:
        """The kept inputs: step, input, source, lag, rank."""
        return selection_table(self.fitted_, self.schema_)

    @property
    def leaderboard_(self) -> pd.DataFrame:
        """Each member that was tried: member, validation_error, weight, seconds."""
        return leaderboard_table(self.fitted_, self.schema_)

    @property
    def settings_(self) -> pd.DataFrame:
        """The leading model's settings at each step, such as validated numbers of neurons."""
        return settings_table(self.fitted_, self.schema_)

    @property
    def validation_error_(self) -> float | None:
        """The first target's validation MAE; for many series, each scaled as in MASE."""
        return self.fitted_.validation_error

    @property
    def choices_(self) -> list[str]:
        """What validation chose: each member of the ensemble, with its weight."""
        return self.fitted_.choices

    @property
    def notices_(self) -> pd.DataFrame:
        """What the last fit or update, and the last forecast, had to say: kind, level, id, text.

        A notice about some of many series has a row for each.
        """
        levels = {"note": self.history_.notes, "warning": self._warnings}
        rows = [
            (notice.kind, level, id, str(notice))
            for level, notices in levels.items()
            for notice in notices
            for id in notice.series or [None]
        ]
        return pd.DataFrame(rows, columns=["kind", "level", "id", "text"], dtype=object)

    @property
    def notes_(self) -> list[str]:
        """What was understood of the data."""
        return [*map(str, self.history_.notes)]

    @property
    def warnings_(self) -> list[str]:
        """What was filled, dropped or skipped."""
        return [*map(str, self._warnings)]

    @property
    def last_forecasts_(self) -> Backtest | None:
        """The forecasts of the newest update's rows, beside their truth; or None. Not saved."""
        self._require_fit()
        return self._last_forecasts

    def _keep(self, fitted: Fitted, history: Panel, scores: Backtest | None = None) -> None:
        self._fitted, self._last_forecasts = fitted, scores
        self._history = replace(history, compared={})
        self._since_fit: list[Notice] = []

    def _require_fit(self) -> None:
        if not hasattr(self, "_fitted"):
            raise NotFitted("This Forecaster is not fitted yet. Call fit first.")

    @property
    def _warnings(self) -> list[Notice]:
        return [*self.history_.warnings, *self._since_fit]

    def _tell(self, warnings: Iterable[Notice]) -> None:
        """Log the warnings of a read-only call, and keep them until the next such call."""
        told = self.history_.warnings
        self._since_fit = [warning for warning in dict.fromkeys(warnings) if warning not in told]
        warn(self._since_fit)

    def _data(self, history: Table | Panel | None, extra: Tables) -> Panel:
        if isinstance(history, Panel):
            return history
        held = self.history_
        if history is not None:
            return conform(held.schema, history, extra=extra)
        return replace(held, warnings=[*held.warnings, ONLY_A_SAMPLE]) if held.is_sample else held

    @contextmanager
    def _outlook(
        self,
        history: Table | Panel | None,
        future: Table | None,
        extra: Tables,
        origin: object,
        levels: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> Iterator[Outlook]:
        request = self.request(levels, quantiles)
        panel = with_future(self._data(history, extra), future)
        yield (outlook := Outlook(self.fitted_, panel, request, origin))
        self._tell([*panel.warnings, *outlook.warnings])


class NotFitted(LagwiseError, AttributeError):
    """An AttributeError too, so that `hasattr` tells whether a forecaster is fitted."""


MEMBERS_NAMED = 3
INPUTS_NAMED = 4


def description(fitted: Fitted, history: Panel) -> str:
    """A fit's summary. It makes no forecast, so it is quick however many series there are."""
    from lagwise.report.findings import Findings
    from lagwise.report.sentences import number
    from lagwise.report.summary import horizon

    schema, series = history.schema, history.series
    extent, measure = f"{len(series):,} series", "scaled MAE"
    if len(series) == 1:
        extent, measure = f"up to {series[0].grid.show(series[0].length - 1)}", "MAE"
    error, choices, inputs = fitted.validation_error, fitted.choices, _leading_inputs(fitted)
    if (more := len(choices) - MEMBERS_NAMED) > 0:
        choices = [*choices[:MEMBERS_NAMED], f"and {more:,} more in leaderboard_"]
    facts = {
        "data": f"{schema.frequency.label}, {extent}",
        "horizon": horizon(Findings(fitted, history)),
        "error": None if error is None else f"{number(error)} in validation ({measure})",
        "model": "\n            ".join(choices),
        "inputs": inputs and f"{listing(inputs)} lead at step {fitted.outputs[0].step}",
        "warnings": history.warnings and f"{len(history.warnings):,} in warnings_",
    }
    lines = (f"  {name:<10}{text}" for name, text in facts.items() if text)
    return printable("\n".join([f"Forecaster of {listing(schema.targets)}", *lines]))


def _leading_inputs(fitted: Fitted) -> list[str]:
    """Those that the heaviest trained members most often rank highest for the first output."""
    counts = Counter(
        column.name
        for ensemble in fitted.ensembles.values()
        for pipeline in ensemble.leading()[:1]
        for column in next(pipeline.used())[1][:INPUTS_NAMED]
    )
    return [name for name, _ in counts.most_common(INPUTS_NAMED)]
