"""What the three heads share: running a training program under Lightning's Trainer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule

from lagwise.data.panel import Output
from lagwise.features.design import Design
from lagwise.regression.jobs import Job, Program
from lagwise.regression.model import Model
from lagwise.regression.training import Training
from lagwise.selection.base import Selector
from lagwise.selection.result import Selection
from lagwise.strategies.pipelines import Pipeline


@dataclass(frozen=True, eq=False)
class Variant:
    """A model, and where to cut the selector's ranking for it."""

    model: Model
    width: str | None


class Head(LightningModule, ABC):
    """Trains a pipeline for each variant. A training step is one round of the current job."""

    def __init__(
        self,
        outputs: Sequence[Output],
        selector: Selector,
        variants: Sequence[Variant],
        options: Training,
    ) -> None:
        super().__init__()
        # Each member has an optimiser state of its own, which torch's optimisers cannot hold.
        self.automatic_optimization = False
        self.outputs = tuple(outputs)
        self.selector = selector
        self.variants = variants
        self.options = options
        self.pipelines: list[Pipeline] = []
        self.job: Job | None = None
        self._program: Program[list[Pipeline]] | None = None
        self._finished: list[dict[str, Any]] = []
        self._restored: list[dict[str, Any]] = []

    @classmethod
    def batches(cls, outputs: Sequence[Output], multi_output: bool) -> list[Sequence[Output]]:
        """The outputs, in groups that can be trained apart."""
        return [outputs]

    @property
    def modelled(self) -> Sequence[Output]:
        """The outputs that the design needs."""
        return self.outputs

    @abstractmethod
    def program(self, design: Design) -> Program[list[Pipeline]]: ...

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, design: Design, index: int) -> None:
        if self._program is None:
            self._program = self.program(design)
        while self.job is None or self.job.done:
            if self.job is not None:
                self._finished.append(self.job.state_dict())
            try:
                self.job = next(self._program)
            except StopIteration as end:
                self.pipelines, self.job = end.value, None
                self.trainer.should_stop = True
                return
            if len(self._finished) < len(self._restored):
                self.job.load_state_dict(self._restored[len(self._finished)])
        self.job.advance()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        current = [] if self.job is None else [self.job.state_dict()]
        checkpoint["jobs"] = self._finished + current

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restored = checkpoint["jobs"]


def kept_columns(selection: Selection, protected: np.ndarray) -> np.ndarray:
    """The selector's columns in its order, then the protected ones that it dropped."""
    return np.append(selection.columns, protected[~np.isin(protected, selection.columns)])
