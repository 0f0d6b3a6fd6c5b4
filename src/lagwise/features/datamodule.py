"""The design matrix as a LightningDataModule."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from lagwise.data.panel import Output, Panel
from lagwise.features.design import Blueprint, Design, build_design
from lagwise.features.inputs import Framing


class DesignModule(LightningDataModule):
    """Builds the design for any list of outputs.

    Every batch is the whole design. A population draws its own minibatches, and moves to the
    device only the columns of the chunk that it is training.
    """

    def __init__(
        self, panel: Panel, blueprint: Blueprint, framing: Framing, outputs: Sequence[Output]
    ) -> None:
        super().__init__()
        self.panel = panel
        self.blueprint = blueprint
        self.framing = framing
        self.outputs = outputs
        self.design: Design | None = None

    def setup(self, stage: str) -> None:
        self.design = build_design(self.panel, self.blueprint, self.framing, self.outputs)

    def teardown(self, stage: str) -> None:
        # A Trainer lives on in reference cycles, and would keep the matrix until the next sweep.
        self.design = None

    def train_dataloader(self) -> Iterator[Design | None]:
        return (self.design for _ in repeat(None))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        return batch
