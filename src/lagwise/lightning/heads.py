"""A head for each strategy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lagwise.core.errors import LagwiseError
from lagwise.data.panel import Origins
from lagwise.features.matrix import Design
from lagwise.forecasting.pipelines import Pipeline, Recursive, StepModel, earlier_forecasts
from lagwise.lightning.datamodule import WindowDataModule
from lagwise.lightning.head import Head
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem


class DirectHead(Head):
    """The direct strategy: each step has its own inputs and its own network.

    It takes the arguments of `Head`.
    """

    strategy = "direct"


class RecursiveHead(Head):
    """The recursive strategy: one network forecasts step 1, and is fed its own forecasts.

    `forward` and the logged losses are of step 1; `predict` goes through the whole horizon. It
    takes the arguments of `Head`.
    """

    strategy = "recursive"

    def _columns(self) -> dict[int, list[int]]:
        outputs = self.masks.outputs
        columns = {row: kept for row, kept in super()._columns().items() if outputs[row].step == 1}
        if not columns:
            raise LagwiseError(
                'Recursion needs masks for step 1. Give the DataModule strategy="recursive".'
            )
        return columns

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, WindowDataModule):
            _require_recursion(data)

    def pipeline(self, data: WindowDataModule, steps: tuple[StepModel, ...]) -> Pipeline:
        _require_recursion(data)
        design = replace(data.design, inputs=data.design.inputs.of_outputs(self._places))
        return Recursive.of(data.plan.outputs(data.panel.schema), design, steps)

    def _forecast(self, x: Tensor, data: WindowDataModule, origins: Origins) -> np.ndarray:
        places = tuple(range(len(self._places)))
        step = StepModel(places, np.arange(x.shape[1]), _HeadPredictor(self, x), ())
        return self.pipeline(data, (step,)).forecast(data.panel, origins, data.bounds)


class DirRecHead(Head):
    """The DirRec strategy (Sorjamaa and Lendasse, 2006): steps also read the earlier forecasts.

    Each network gets the earlier networks' present forecasts, never the true values, and no
    gradient flows back through them. It takes the arguments of `Head`.
    """

    strategy = "dirrec"

    @torch.no_grad()
    def inputs(self, x: Tensor) -> Tensor:
        """A batch `x` with the forecasts of the earlier steps as further columns."""
        if not self._moving:
            return x
        width, steps = x.shape[1], len(self._places)
        # len(x) would fix the batch size in an exported program.
        extended = torch.cat([x.T, x.new_zeros(steps, x.shape[0])]).T
        for place in range(steps - 1):
            extended[:, width + place] = self.networks(extended, slice(place, place + 1))[:, 0]
        return extended

    @cached_property
    def _moving(self) -> bool:
        # A forecaster trains one step at a time, with held-out forecasts among the candidates.
        columns = (column for group in self.networks.groups for column in group.columns)
        return max(columns, default=-1) >= len(self.masks.candidates)

    def _columns(self) -> dict[int, list[int]]:
        width = len(self.masks.candidates)
        return {
            row: columns + earlier_forecasts(width, row).tolist()
            for row, columns in super()._columns().items()
        }

    def _starting_problem(self, design: Design) -> Problem:
        return design.problem.with_spare_columns(len(design.problem.tasks))


@dataclass(frozen=True, eq=False)
class _HeadPredictor(Predictor):
    """Lets a pipeline call a head. `like` has the type and the device of its batches."""

    head: Head
    like: Tensor

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.head(torch.from_numpy(x).to(self.like)).double().cpu().numpy()


def _require_recursion(data: WindowDataModule) -> None:
    """Past columns must be delayed, and every target must move on at the same rate."""
    channels = data.panel.schema.channels
    replace(data.plan, strategy="recursive").outputs(data.panel.schema)
    if data.plan.strategy != "recursive" and any(spec.role == "past" for spec in channels):
        raise LagwiseError(
            "Recursion has no future values of past columns. Give the DataModule "
            'strategy="recursive", which delays them by the horizon.'
        )
