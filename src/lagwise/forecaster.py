"""The public estimator. It wires the stages together and holds no mathematics."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from lagwise import history as histories
from lagwise.components import make_plan
from lagwise.data.dataset import Dataset, build_dataset, conform, with_future
from lagwise.data.names import require_name
from lagwise.data.panel import Output, Panel
from lagwise.data.schema import Schema
from lagwise.data.source import Table
from lagwise.errors import LagwiseError, require_integer
from lagwise.evaluation import sensitivity
from lagwise.evaluation.backtest import Backtest, Schedule, evaluate
from lagwise.evaluation.fitted import NO_INTERVALS, Fitted, Trained, covered
from lagwise.evaluation.intervals import check_levels
from lagwise.evaluation.tables import forecast_table, selection_table, settings_table
from lagwise.features.base import Family
from lagwise.features.statements import Statement
from lagwise.files import write_file
from lagwise.optim.settings import Optimizer
from lagwise.records import Record
from lagwise.regression.model import Model
from lagwise.selection.base import Selector
from lagwise.storage import load_records, save_records
from lagwise.tuning.many import fit_trained, without_short
from lagwise.tuning.monitor import Monitor
from lagwise.tuning.plan import Plan
from lagwise.tuning.rolling import run_backtest
from lagwise.tuning.settings import Compute, Recipe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("lagwise")


@dataclass(frozen=True, eq=False)
class State(Record, tag="state"):
    """What `fit` leaves: the model, and the end of the data that it was fitted on."""

    trained: Trained
    history: Dataset

    @cached_property
    def panel(self) -> Panel:
        return Panel(self.history.schema, self.history.series)


@dataclass(eq=False)
class Forecaster:
    """Selects inputs, trains and forecasts. docs/python.md describes the arguments.

    A selector, model, optimiser or feature family is a name or a configured object.
    """

    horizon: int | Sequence[int] | None = None
    lags: int | str = "auto"
    strategy: str = "direct"
    selector: str | Selector = "sisal"
    model: str | Model = "mlp"
    optimizer: str | Optimizer = "auto"
    seed: int = 0
    features: Sequence[str | Family | Mapping[str, Any]] = ()
    pca: float | None = None
    levels: Sequence[float] = ()
    shared: bool = True
    recipe: Recipe = field(default_factory=Recipe)
    trainer: Compute = field(default_factory=Compute)

    def get_params(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    def plan(self) -> Plan:
        """The settings, checked and resolved."""
        plan = make_plan(self.get_params())
        if check_levels(self.levels) and not plan.recipe.validate:
            raise LagwiseError(NO_INTERVALS)
        return plan

    def fit(
        self,
        table: Table | Dataset,
        target: str | Sequence[str] | None = None,
        *,
        monitor: Monitor | None = None,
        **columns: Any,
    ) -> Self:
        """Learn from every row. `columns` are time, known, past, extra, id and grid options."""
        plan = self.plan()
        data = _dataset(table, target, columns)
        warnings = list(data.warnings)
        panel = without_short(Panel(data.schema, data.series), warnings)
        trained = fit_trained(panel, monitor or Monitor(), plan)
        warnings += trained.notes
        kept = histories.recent(panel.only(covered(trained, panel)), trained)
        self._state = State(trained, Dataset(data.schema, kept, data.notes, warnings))
        _warn(warnings)
        return self

    def predict(
        self,
        history: Table | Dataset | None = None,
        future: Table | None = None,
        levels: Sequence[float] | None = None,
        *,
        extra: object = (),
    ) -> pd.DataFrame:
        """Forecast after the end of the training data or, with no refit, of `history`."""
        wanted = check_levels(self.levels if levels is None else levels)
        trained, data = self.state_.trained, self._history(history, extra)
        if future is not None:
            data = with_future(data, future)
        warnings = list(data.warnings)
        untouched = history is None and future is None
        panel = self.state_.panel if untouched else Panel(data.schema, data.series)
        panel = histories.ready(panel, trained, warnings)
        _warn([warning for warning in warnings if warning not in self.warnings_])
        if history is not None:
            panel = Panel(panel.schema, histories.recent(panel, trained, spare=0))
        values = trained.forecast(panel, panel.ends, wanted)
        return forecast_table(panel, panel.ends, trained.outputs, values)

    def backtest(
        self,
        table: Table | Dataset,
        target: str | Sequence[str] | None = None,
        *,
        test: float = 0.2,
        stride: int | None = None,
        refit: int | None = None,
        window: int | None = None,
        levels: Sequence[float] | None = None,
        monitor: Monitor | None = None,
        **columns: Any,
    ) -> Backtest:
        """Fit before the newest `test` rows, and forecast through them every `stride` steps.

        The stride defaults to the horizon. A fit is repeated every `refit` origins (default: never)
        on the last `window` rows (default: all so far). This forecaster is left as it was.
        """
        plan = self.plan()
        if hasattr(self, "_state") and target is None and set(columns) <= {"extra"}:
            data = self._history(table, columns.get("extra", ()))
        else:
            data = _dataset(table, target, columns)
        stride = plan.steps_for(data.schema)[-1] if stride is None else stride
        schedule = Schedule(test, stride, None if refit in (0, "never") else refit, window)
        schedule.check()
        _warn(data.warnings)
        wanted = check_levels(self.levels if levels is None else levels)
        panel = Panel(data.schema, data.series)
        return run_backtest(panel, plan, schedule, wanted, monitor or Monitor())

    def evaluate(
        self,
        history: Table | Dataset,
        start: int | None = None,
        stride: int = 1,
        *,
        extra: object = (),
    ) -> Backtest:
        """Score this fitted model, with no refit, on the rows of `history` from `start` on.

        By default it starts after the first whole window. MASE is scaled by `history` itself.
        """
        trained, panel = self.state_.trained, self._panel(history, extra)
        origins = histories.scorable(panel, trained, start, stride)
        return evaluate(trained, panel, panel, origins, check_levels(self.levels))

    def sensitivity(
        self,
        history: Table | Dataset | None = None,
        replications: int = 1000,
        *,
        extra: object = (),
    ) -> pd.DataFrame:
        """Each input's share of the squared derivatives (`ssd`), over `history` or recent rows."""
        require_integer("replications", replications, most=10_000)
        trained, panel = self.state_.trained, self._panel(history, extra)
        origins = histories.full_windows(panel, trained)
        return sensitivity.sensitivity_table(trained, panel, origins, replications, self.seed)

    def partial_derivatives(
        self, history: Table | Dataset | None = None, step: int | None = None, *, extra: object = ()
    ) -> pd.DataFrame:
        """For each observation and input, its `value` and the standardised `derivative`."""
        trained, panel = self.state_.trained, self._panel(history, extra)
        origins = histories.full_windows(panel, trained)
        return sensitivity.derivative_table(trained, panel, origins, step)

    def statements(self, step: int = 1, target: str | None = None) -> list[Statement]:
        """A linear model in words, such as "mean of x over lags 6 to 7, weight 1.3"."""
        trained, targets = self.state_.trained, self.schema_.targets
        if not isinstance(trained, Fitted):
            raise LagwiseError("Statements describe one model, and each series has its own.")
        name = targets[0] if target is None else require_name(target, targets, "target", "target")
        return sensitivity.statements(trained, Output(name, step))

    def figures(self, backtest: Backtest | None = None) -> "dict[str, Figure]":
        """The report's figures by name. Those of held-out errors need a `backtest`."""
        from lagwise.report import Findings, figures

        state = self.state_
        return figures(Findings(state.trained, state.history, backtest, self.levels, self.seed))

    def report(self, path: str | os.PathLike, backtest: Backtest | None = None) -> None:
        """Write the report as one HTML file. Its held-out errors need a `backtest`."""
        from lagwise.report import Findings, Report

        trained, history = self.state_.trained, self.state_.history
        findings = Findings(trained, history, backtest, self.levels, self.seed, repr(self))
        write_file(Path(path), Report.of(findings).html)

    def save(self, path: str | os.PathLike) -> None:
        save_records({"settings": self.get_params(), "state": self.state_}, path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        content = load_records(path)
        forecaster = cls(**content["settings"])
        forecaster._state = content["state"]
        return forecaster

    @property
    def state_(self) -> State:
        if not hasattr(self, "_state"):
            raise NotFitted("This Forecaster is not fitted yet. Call fit first.")
        return self._state

    @property
    def schema_(self) -> Schema:
        return self.state_.history.schema

    @property
    def selection_(self) -> pd.DataFrame:
        """The kept inputs: step, input, source, lag, rank."""
        return selection_table(self.state_.trained, self.schema_)

    @property
    def settings_(self) -> pd.DataFrame:
        """The leading model's settings at each step, such as validated numbers of neurons."""
        return settings_table(self.state_.trained, self.schema_)

    @property
    def sensitivity_(self) -> pd.DataFrame:
        return self.sensitivity()

    @property
    def validation_error_(self) -> float | None:
        return self.state_.trained.validation_error

    @property
    def choices_(self) -> list[str]:
        """What validation chose: each member of the blend, with its weight."""
        trained = self.state_.trained
        if not isinstance(trained, Fitted):
            return [f"a model of its own for each of {len(trained.ids):,} series"]
        return [f"{member.weight:.0%} {member.description}" for member in trained.blend.members]

    @property
    def notes_(self) -> list[str]:
        """What was understood of the data."""
        return self.state_.history.notes

    @property
    def warnings_(self) -> list[str]:
        """What was filled, dropped or skipped."""
        return self.state_.history.warnings

    def _history(self, history: Table | Dataset | None, extra: object) -> Dataset:
        if history is None:
            return self.state_.history
        return (
            history if isinstance(history, Dataset) else conform(self.schema_, history, extra=extra)
        )

    def _panel(self, history: Table | Dataset | None, extra: object) -> Panel:
        data = self._history(history, extra)
        return Panel(data.schema, data.series)


class NotFitted(LagwiseError, AttributeError):
    """An AttributeError too, so that `hasattr` tells whether a forecaster is fitted."""


def _dataset(table: Table | Dataset, target: object, columns: Mapping[str, Any]) -> Dataset:
    return table if isinstance(table, Dataset) else build_dataset(table, target=target, **columns)


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning(warning)
