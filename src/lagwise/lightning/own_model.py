"""A user's own network as a model, so that a forecaster can use it and backtests can refit it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lagwise.core.progress import counting
from lagwise.lightning.datamodule import training_loader
from lagwise.lightning.heads import DirectHead
from lagwise.lightning.own_networks import OwnNetworks
from lagwise.lightning.preselection import Preselection
from lagwise.lightning.trainer import quiet_trainer
from lagwise.optim import Adam, Optimizer
from lagwise.optim.population import Group
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Affine, Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.selection import Selection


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
class OwnModel(Model):
    """Trains a new module of `network` for each task, as a head trained its own.

    Args:
        network: Builds a module from its number of inputs.
        error: The mean error of a forecast against its truth.
        weight_decay: As for a head.
        optimizer: With as many iterations as the head made. Adam's `batch` is the loader's.
    """

    takes_optimizer = False
    linear_stand_in = False

    network: Callable[[int], nn.Module]
    error: Callable[[Tensor, Tensor], Tensor]
    weight_decay: float
    optimizer: Optimizer

    @property
    def name(self) -> str:
        return "your own network"

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        with torch.random.fork_rng([]), torch.enable_grad():
            tasks = counting(problem.tasks, "networks")
            return finished([self._fit(*problem.table(task), training) for task in tasks])

    def _fit(self, x: np.ndarray, y: np.ndarray, training: Training) -> Predictor:
        if not x.size:
            return Affine.constant(x, y)
        torch.manual_seed(training.seed)
        columns = np.arange(x.shape[1])
        networks = OwnNetworks(
            self.network, [Group(columns.tolist(), [0], 0, self.weight_decay)], [len(y)]
        )
        # One step that reads every column.
        masks = Preselection("none")
        masks.selections = [Selection(columns, len(columns))]
        masks.mask = torch.ones(1, len(columns)).bool()
        head = DirectHead(
            masks, optimizer=self.optimizer, network=networks, loss=self.error, seed=training.seed
        )
        size = self.optimizer.batch if isinstance(self.optimizer, Adam) else None
        with quiet_trainer("cpu", []) as trainer:
            trainer.fit(
                head,
                training_loader(Problem(x, y[:, None], ()), size, training.seed, torch.float32),
            )
        return OwnPredictor.of(networks.steps[0])
