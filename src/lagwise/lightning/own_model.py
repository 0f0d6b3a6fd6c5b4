"""A user's own network as a model, so that a forecaster can use it and backtests can refit it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lagwise.lightning.base import OwnNetworks
from lagwise.lightning.datamodule import training_loader
from lagwise.lightning.head import DirectHead
from lagwise.lightning.trainer import quiet_trainer
from lagwise.optim import Adam, Optimizer
from lagwise.optim.population import Group
from lagwise.regression.model import Predictor, TableModel
from lagwise.regression.problem import Problem

# A head that is given its networks needs no masks to build them from.
NO_MASKS: dict[str, Any] = {
    name: [] for name in ("candidates", "outputs", "selections", "scaling", "mask")
}


@dataclass(frozen=True, eq=False)
class OwnPredictor(Predictor):
    """One step's trained module."""

    module: nn.Module

    @classmethod
    def of(cls, module: nn.Module) -> "OwnPredictor":
        """A copy, which further training leaves as it is."""
        return cls(deepcopy(module).to("cpu", torch.float32).eval().requires_grad_(False))

    def predict(self, x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.module(torch.tensor(x, dtype=torch.float32)).reshape(-1).double().numpy()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            inputs = torch.tensor(x, dtype=torch.float32, requires_grad=True)
            (slopes,) = torch.autograd.grad(self.module(inputs).sum(), inputs)
        return slopes.double().numpy()


@dataclass(frozen=True, eq=False)
class OwnModel(TableModel):
    """Trains a new module of `network` for each task, as a head trained its own.

    Args:
        network: Builds a module from its number of inputs.
        error: The mean error of a forecast against its truth.
        weight_decay: As for a head.
        optimizer: With as many iterations as the head made. Adam's `batch` is the loader's.
    """

    unit = "networks"

    network: Callable[[int], nn.Module]
    error: Callable[[Tensor, Tensor], Tensor]
    weight_decay: float
    optimizer: Optimizer

    @property
    def name(self) -> str:
        return "your own network"

    @torch.enable_grad()
    def fit_table(self, x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        problem = Problem(x, y[:, None], ())
        group = Group(list(range(x.shape[1])), [0], 0, self.weight_decay)
        size = self.optimizer.batch if isinstance(self.optimizer, Adam) else None
        with torch.random.fork_rng([]), quiet_trainer("cpu", []) as trainer:
            torch.manual_seed(seed)
            networks = OwnNetworks(self.network, [group]).start(problem, seed)
            head = DirectHead(
                NO_MASKS, optimizer=self.optimizer, network=networks, loss=self.error, seed=seed
            )
            trainer.fit(head, training_loader(problem, size, seed, torch.float32))
        return OwnPredictor.of(networks.steps[0])
