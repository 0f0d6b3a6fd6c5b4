"""What a report is about, and what follows from it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import Schema
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.bootstrap import REPLICATIONS
from lagwise.evaluation.in_sample import InSample, with_intervals
from lagwise.evaluation.outlook import Outlook
from lagwise.evaluation.sensitivity import sensitivity_table
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import MissingFuture
from lagwise.forecasting.prediction import ending_at
from lagwise.forecasting.request import MEDIAN, Request
from lagwise.forecasting.sums import Summing, usual_summing
from lagwise.forecasting.tables import position_table, recorded_values, selection_table
from lagwise.regression.model import NoDerivatives
from lagwise.report.accuracy import NO_SERIES, SEVERITY, Accuracy, rows_of

# In-sample forecasts are made from so many origins at most, and of so many values over all steps.
MOST_ORIGINS, MOST_FORECASTS = 3000, 75_000
# A chart opens on so many horizons of history, and on no fewer rows.
HORIZONS_OF_HISTORY, LEAST_HISTORY = 4, 60


class Explanation:
    """What one model reads to forecast the main target, and how much each input counts.

    Attributes:
        id: The series that is explained, if each has a model of its own.
        member: The heaviest trained one, which error paths and sensitivities describe.
        kept: The inputs of all members: step, input, source, lag, rank.
        selections: At the nearest and the farthest modelled step, the selection and the number of
            inputs read.
    """

    def __init__(self, fitted: Fitted, panel: Panel, seed: int) -> None:
        ensembles = fitted.ensembles
        self.id = id = max(ensembles, key=lambda id: ensembles[id].leaders[0] is not None)
        self.model, self.member, self.seed = ensembles[id], ensembles[id].leaders[0], seed
        self.panel = panel.only(np.array([id in (None, series.id) for series in panel.series]))
        self.target = panel.schema.target
        self.kept = rows_of(selection_table(self.model, panel.schema), target=self.target)
        by_step = {
            output.step: (model.selections[index], len(model.columns))
            for pipeline in self.model.leading()
            for output, model, index in pipeline.steps()
            if output.target == self.target
        }
        self.selections = {step: by_step[step] for step in nearest_and_farthest(by_step)}

    @cached_property
    def shares(self) -> dict[int, pd.DataFrame]:
        """At those steps, `input`, `ssd` and `ssd_std`, the largest first, if any input counts."""
        try:
            table = sensitivity_table(self.model, self.panel, REPLICATIONS, self.seed)
        except NoDerivatives:
            return {}
        table = table.sort_values("ssd", ascending=False, kind="stable")
        steps = rows_of(table, target=self.target).groupby("step")
        return {step: rows for step, rows in steps if step in self.selections and rows["ssd"].any()}


def nearest_and_farthest(steps: Collection[int]) -> list[int]:
    return sorted({min(steps), max(steps)}) if len(steps) else []


@dataclass(frozen=True, eq=False)
class Findings:
    """A fitted model with its data. `settings` and `command` are the text that repeats the fit.

    `scored` is the fit that made the backtest's forecasts, where that is known. `summing` says
    which totals to give. "auto" gives the horizon's, if the target is plainly an amount. The
    summary begins with the `preface`. `source` names the data's file or files.
    """

    fitted: Fitted
    data: Panel
    backtest: Backtest | None = None
    request: Request = MEDIAN
    seed: int = 0
    settings: str = ""
    command: str = ""
    origin: object = "observed"
    scored: Fitted | None = None
    summing: Summing | Literal["auto"] | None = "auto"
    preface: str = ""
    source: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.backtest, Backtest | None):
            raise LagwiseError("backtest must be a result of Forecaster.backtest, or None.")

    @property
    def schema(self) -> Schema:
        return self.data.schema

    @property
    def target(self) -> str:
        return self.schema.target

    @property
    def many(self) -> bool:
        return self.data.many_series

    @cached_property
    def accuracy(self) -> Accuracy | None:
        return Accuracy.of(self.backtest, self.data)

    @cached_property
    def explanation(self) -> Explanation:
        return Explanation(self.fitted, self.data, self.seed)

    @cached_property
    def forecast(self) -> pd.DataFrame | None:
        """None if known columns lack their future values, as the first warning then says."""
        try:
            return self.outlook.forecast
        except MissingFuture as missing:
            text = f"There is no forecast yet. {missing}"
            self.outlook.warnings.insert(0, Notice("no_forecast", text))
            return None

    @cached_property
    def totals(self) -> pd.DataFrame | None:
        summing = self.summing
        if isinstance(summing, str):
            usual = usual_summing(self.data, self.steps(self.target))
            summing = usual if self.fitted.dependence else None
        return self.outlook.totals(summing) if summing and self.forecast is not None else None

    @cached_property
    def shown(self) -> Request:
        """The request, with intervals even if it has none, where the fit can give them."""
        return with_intervals(self.request, self.fitted)

    @cached_property
    def in_sample(self) -> InSample:
        """Over the newest rows up to the origin."""
        most = min(MOST_ORIGINS, max(MOST_FORECASTS // len(self.fitted.outputs), 1))
        panel = ending_at(self.data, self.origin, [])
        return InSample(self.fitted, panel, self.shown, [], most=most)

    @cached_property
    def contributions(self) -> pd.DataFrame | None:
        """The forecast, split among its drivers."""
        try:
            return None if self.forecast is None else self.outlook.explanation
        except LagwiseError as refusal:
            self.outlook.warnings.append(Notice("no_explanation", str(refusal)))
            return None

    @property
    def forecast_warnings(self) -> list[Notice]:
        """Those of the forecast, its totals and its explanation, which this has made."""
        self.totals, self.contributions  # noqa: B018
        return self.outlook.warnings

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """The errors of the series that have a forecast, the worst first and the unscored last.

        With no forecast, it has all series.
        """
        if self.forecast is not None and "id" in self.forecast:
            ids = self.forecast["id"].unique()
        else:
            ids = [series.id for series in self.in_sample.panel.series]
        errors = self.accuracy.by_series if self.accuracy else NO_SERIES
        return errors.reindex(ids).sort_values(SEVERITY, ascending=False)

    @cached_property
    def example(self) -> object:
        """The series that stands for all: that of median error, or else the first."""
        errors = self.ranked["forecast"].sort_values(kind="stable")
        return errors.index[errors.count() // 2]

    def leading(self, most: int) -> list[object]:
        """The series to show where there is room for so many: the example, then the worst."""
        return [self.example, *self.ranked.index.drop([self.example])][:most]

    def of_example(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of that series and of the main target."""
        return rows_of(table, id=self.example, target=self.target)

    def recent(self, ids: Collection[object], rows: int) -> pd.DataFrame:
        """Some series' newest rows up to the origin. The `value` is NaN in a gap."""
        panel, parts = self.in_sample.panel, {}
        panel = panel.only(np.array([series.id in ids for series in panel.series]))
        for target in self.schema.targets:
            stop = panel.newest(target, panel.ends) + 1
            at = Origins.between((stop - rows).clip(0), stop)
            parts[target] = recorded_values(panel, target, at.owner, at.position)
        return position_table(panel, parts)

    def history(self, id: object, target: str) -> pd.Series:
        """The values that a chart of one series shows, by time."""
        rows = rows_of(self.recent([id], self.rows_shown(target)), target=target)
        return rows.set_index("time")["value"]

    def steps(self, target: str) -> list[int]:
        return [output.step for output in self.fitted.outputs if output.target == target]

    def rows_shown(self, target: str) -> int:
        """Of the history, in a chart."""
        return max(HORIZONS_OF_HISTORY * self.steps(target)[-1], LEAST_HISTORY)

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.fitted, self.data, self.shown, self.origin)
