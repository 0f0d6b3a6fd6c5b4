"""The quantile network as a torch module, and its loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from lagwise.models.networks.network import PROBABILITIES, QuantileNetwork, forward
from lagwise.optim.population import ALL, Group, Layout, Objective, Population, Shape
from lagwise.regression.ridge import Ridge

# Of the layers, so many are each step's own. The rest are shared by all steps.
OWN_LAYERS = 4


@dataclass(frozen=True)
class QuantileLayout(Layout):
    inputs: int
    neurons: int

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the layers that `forward` takes."""
        inputs, neurons, outputs = self.inputs, self.neurons, len(PROBABILITIES)
        own = [(neurons, inputs), (1, inputs), (neurons, 1), (outputs, 1)]
        return [*own, (neurons, neurons), (neurons, 1), (outputs, neurons)]


def quantile_loss(quantiles: Tensor, truth: Tensor) -> Tensor:
    """Twice the pinball loss, as a mean over the last axis. It is 0 where the truth is NaN."""
    errors = (truth[..., None] - quantiles).nan_to_num()
    return (errors.abs() + errors * (2 * errors.new_tensor(PROBABILITIES) - 1)).mean(dim=-1)


class QuantileObjective(Objective):
    """`(quantile loss + decay * |hidden and output weights|^2) / count`."""

    @torch.enable_grad()
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        population, leaf = self.population, weights.detach().requires_grad_()
        layers = self.layout.split(leaf)
        quantiles = population.quantiles(layers, self.x)
        errors = quantile_loss(quantiles, self.y[self.targets]).sum(dim=-1)
        penalty = (leaf.square() * population.penalised).sum(dim=-1)
        loss = (errors + self.decay[:, None] * penalty) / self.count[:, None]
        return loss.detach(), torch.autograd.grad(loss.sum(), leaf)[0]


class QuantilePopulation(Population):
    """Each group has its own first layer, linear path and output biases. All share the rest.

    Each holds a copy of the shared layers, and the mean of the copies is used.
    """

    kind = "quantile network"
    remedy = "Use optimizer=adam, with a lower optimizer.learning_rate."
    objective_type = QuantileObjective

    penalised: Tensor

    def __init__(self, groups: Sequence[Group], **settings: Any) -> None:
        super().__init__(groups, **settings)
        self.decays /= len(groups)
        # Neither the linear path nor the biases.
        penalised = np.repeat([1.0, 0, 0, 0, 1, 0, 1], [*map(math.prod, self.layout.shapes)])
        self.register_constants(penalised=penalised)

    @staticmethod
    def layout_for(shape: Shape, settings: dict[str, Any]) -> QuantileLayout:
        return QuantileLayout(shape.inputs, shape.size)

    @staticmethod
    def can_join(shape: Shape, other: Shape) -> bool:
        """Never, since they would then share their deeper layers."""
        return False

    def quantiles(self, layers: list[Tensor], lines: Tensor) -> Tensor:
        """(groups, restarts, rows, quantiles)."""
        shared = (layer.mean(dim=0) for layer in layers[OWN_LAYERS:])
        return forward([*layers[:OWN_LAYERS], *shared], lines[self.columns[:, None, 1:]])[0].mT

    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
        return self.quantiles(self.layout.split(self.weights), self._lines(x))[groups]

    def forward(self, x: Tensor, groups: slice = ALL) -> Tensor:
        """(rows, steps, quantiles)."""
        return self.members(x, groups)[:, 0].transpose(0, 1).sort().values

    def _draw(self, group: Group, parts: list[Any], ridge: Ridge, seed: int) -> None:
        """Small random layers, which start out near the quantiles of a normal distribution."""
        random = np.random.default_rng(seed)
        first, _, first_bias, bias, second, _, output = parts
        for layer in (second, output, first_bias, first[..., : len(group.columns)]):
            layer[:] = random.uniform(-1, 1, layer.shape) / np.sqrt(group.size)
        output *= 0.1
        bias[..., 0] = ndtri(PROBABILITIES) / 2

    def _predictor(self, group: Group, weights: Tensor) -> QuantileNetwork:
        first, skip, *biases = self._parts(weights[0])[:OWN_LAYERS]
        shared = self._parts(self.weights.to(weights).mean(dim=0)[0])[OWN_LAYERS:]
        inputs = len(group.columns)
        layers = first[:, :inputs], skip[:, :inputs], *biases, *shared
        settings = {"neurons": group.size, "weight_decay": group.decay}
        return QuantileNetwork(layers, PROBABILITIES, settings)
