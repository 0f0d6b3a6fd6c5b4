"""All that a model says from the end of some series, for Python, the commands and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.ingestion import Reading
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel, by_target
from lagwise.data.source import Table
from lagwise.evaluation.explanation import explain
from lagwise.forecasting import history, prediction
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing
from lagwise.forecasting.tables import forecast_table
from lagwise.forecasting.totals import (
    forecast_totals,
    planned_sums,
    require_dependence,
    sample_table,
)


@dataclass(frozen=True, eq=False)
class Outlook:
    """Each table adds what its reader should know to `warnings`."""

    fitted: Fitted
    panel: Panel
    request: Request
    origin: object = "observed"
    warnings: list[Notice] = field(default_factory=list)

    @cached_property
    def prepared(self) -> Panel:
        """The series that can be forecast, each cut at its origin, checked and repaired."""
        return self._ready(prediction.cut(self.fitted, self.panel, self.origin, self.warnings))

    def _ready(self, cut: Panel) -> Panel:
        """No more rows than a model file keeps, so that a saved model explains in the same way."""
        panel = prediction.checked(self.fitted, cut, self.warnings)
        if panel.lengths.max() <= history.rows_kept(self.fitted, len(panel.series)):
            return panel
        return Panel(panel.schema, history.recent(panel, self.fitted))

    @cached_property
    def forecast(self) -> pd.DataFrame:
        panel = self.prepared
        begin_stage("forecasting")
        values = self.fitted.forecast(panel, panel.ends, self.request)
        return self._on_open_days(forecast_table(panel, panel.ends, self.fitted.outputs, values))

    @cached_property
    def explanation(self) -> pd.DataFrame:
        drivers = explain(self.fitted, self.prepared, self.request.point, self.warnings)
        return self._on_open_days(drivers)

    def totals(self, summing: Summing, in_batches: bool = False) -> pd.DataFrame:
        """`in_batches`, a group has further members elsewhere, and gets only its share."""
        fitted, warnings = self.fitted, self.warnings
        require_dependence(fitted)
        recorded = prediction.cut(fitted, self.panel, self.origin, warnings, bool(summing.by))
        recorded = fitted.repairs.examined(recorded, warnings)
        sums = planned_sums(summing, recorded, fitted.outputs, warnings)
        going_on, _ = recorded.around(sums[0].origins)
        ready = self.prepared if going_on is recorded and not summing.by else self._ready(going_on)
        begin_stage("adding up")
        paths = fitted.dependence[sums[0].target].paths
        return forecast_totals(fitted, ready, ready.ends, sums, self.request, paths, in_batches)

    def what_if(
        self, plans: Mapping[str, Table], summing: Summing | None, reading: Reading = None
    ) -> pd.DataFrame:
        """The forecast or the totals under each plan, and their `change` from this one's."""
        if not any(spec.known for spec in self.panel.schema.channels):
            raise LagwiseError(
                "A plan changes known columns, and the model has none: see data.known."
            )
        if not (isinstance(plans, Mapping) and plans):
            raise LagwiseError('what_if takes plans by name, such as {"cut": table}.')
        usual = self.totals(summing) if summing else self.forecast
        keys, tables = list(usual.loc[:, :"step"]), {}
        for name, plan in plans.items():
            panel = with_future(self.panel, plan, reading=reading, amends=True)
            self.warnings.extend(panel.warnings)
            other = replace(self, panel=panel)
            table = other.totals(summing) if summing else other.forecast
            change = table["forecast"] - table[keys].merge(usual, how="left")["forecast"]
            if not change.any():
                text = "The plan {name} changes nothing: it is the same, or the model ignores it."
                self.warnings.append(Notice("no_effect", text, name=quoted(name)))
            tables[name] = table.assign(change=change)
        return pd.concat(tables, names=["scenario"]).reset_index(0).reset_index(drop=True)

    def sample(self, paths: int, seed: int) -> pd.DataFrame:
        return self._on_open_days(sample_table(self.fitted, self.prepared, paths, seed))

    def _on_open_days(self, table: pd.DataFrame) -> pd.DataFrame:
        panel, outputs = self.prepared, self.fitted.outputs
        by_steps = by_target(outputs).items()
        off: Any = np.hstack(
            [panel.days_off(name, panel.ends, steps) for name, (_, steps) in by_steps]
        )
        if not off.any():
            return table
        template = f"{panel.subject} had no row on some weekdays for weeks. Those are not forecast."
        self.warnings.extend(panel.notices(off.any(axis=1), "days_off", template))
        return forecast_table(panel, panel.ends, outputs, {})[~off.ravel()].merge(table)
