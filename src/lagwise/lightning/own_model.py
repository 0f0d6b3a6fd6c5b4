"""A user's own network as a model, so that a forecaster can use it and backtests can refit it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor, nn

from lagwise.lightning.own_networks import OwnNetworks
from lagwise.optim import Adam, Optimizer
from lagwise.optim.adam import batch_order, deal_rows
from lagwise.optim.population import Group
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Predictor
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Affine
from lagwise.regression.training import Training
from lagwise.runtime.progress import counting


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
            return finished([self._fit(problem, task, training.seed) for task in tasks])

    def _fit(self, problem: Problem, task: Task, seed: int) -> Predictor:
        table = problem.table(task)
        if not table[0].size:
            return Affine.constant(*table)
        x, y = (torch.tensor(own, dtype=torch.float32) for own in table)
        torch.manual_seed(seed)
        group = Group(list(range(x.shape[1])), [0], 0, self.weight_decay)
        networks = OwnNetworks(self.network, [group], [len(y)])

        def loss(rows: Tensor | slice = slice(None)) -> Tensor:
            decay = self.weight_decay / len(y) * networks.squared_weights()
            value = self.error(networks(x[rows])[:, 0], y[rows]) + decay
            value.sum().backward()
            return value

        if isinstance(settings := self.optimizer, Adam):
            adam, rates = settings.for_loader(networks.parameters(), settings.iterations)
            batches = deal_rows(len(y), settings.batch, seed)
            order = (n for epoch in count() for n in batch_order(len(batches), seed, epoch))
            for number in islice(order, settings.iterations):
                adam.zero_grad()
                loss(batches[number])
                adam.step()
                rates.step()
        else:
            optimizer = settings.build(networks.parameter_groups(), seed)
            while not optimizer.finished:
                optimizer.step(loss)
        return OwnPredictor.of(networks.steps[0])
