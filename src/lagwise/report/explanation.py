"""What one model reads to forecast the main target, and how much each input counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lagwise.data.panel import Panel
from lagwise.evaluation.sensitivity import derivative_table, sensitivity_table
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.member import Member
from lagwise.forecasting.tables import selection_table
from lagwise.regression.model import NoDerivatives
from lagwise.report.accuracy import rows_of
from lagwise.selection.base import Selection

REPLICATIONS = 1000


@dataclass(frozen=True, eq=False)
class Explanation:
    """If each series has a model of its own, `id` names the one that is explained."""

    model: Ensemble
    panel: Panel
    seed: int
    id: str | int | None = None

    @classmethod
    def of(cls, fitted: Fitted, panel: Panel, seed: int) -> "Explanation":
        if not isinstance(fitted, PerSeries):
            return cls(fitted.ensembles[None], panel, seed)
        pairs = list(zip(fitted.ids, fitted.models, strict=True))
        id, model = next((pair for pair in pairs if _heaviest_trained(pair[1])), pairs[0])
        is_chosen = np.array([series.id == id for series in panel.series])
        return cls(model, panel.only(is_chosen), seed, id)

    @property
    def target(self) -> str:
        return self.panel.schema.targets[0]

    @property
    def member(self) -> Member | None:
        """The member of the ensemble that error paths and sensitivities describe."""
        return _heaviest_trained(self.model)

    @cached_property
    def kept(self) -> pd.DataFrame:
        """The inputs of all members: step, input, source, lag, rank."""
        return rows_of(selection_table(self.model, self.panel.schema), target=self.target)

    @cached_property
    def selections(self) -> dict[int, tuple[Selection, int]]:
        """At the nearest and the farthest modelled step: the selection, and the inputs read."""
        by_step = {
            output.step: (model.selections[index], len(model.columns))
            for pipeline in (self.member.trained if self.member else ())
            for output, model, index in pipeline.steps()
            if output.target == self.target
        }
        return {step: by_step[step] for step in nearest_and_farthest(list(by_step))}

    @cached_property
    def shares(self) -> dict[int, pd.DataFrame]:
        """At those steps, `input`, `ssd` and `ssd_std`, the largest first, if any input counts."""
        try:
            table = sensitivity_table(self.model, self.panel, REPLICATIONS, self.seed)
        except NoDerivatives:
            return {}
        steps = {step: rows_of(table, target=self.target, step=step) for step in self.selections}
        return {
            step: rows.sort_values("ssd", ascending=False, kind="stable")
            for step, rows in steps.items()
            if rows["ssd"].sum() > 0
        }

    def derivatives(self, step: int) -> pd.DataFrame:
        table = derivative_table(self.model, self.panel, step)
        return rows_of(table, target=self.target)


def nearest_and_farthest(steps: list[int]) -> list[int]:
    return sorted({min(steps), max(steps)}) if steps else []


def _heaviest_trained(model: Ensemble) -> Member | None:
    return next((member for member in model.groups[0] if member.trained), None)
