"""Many tanh networks of differing inputs, sizes and weight decays, as one torch module."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from lagwise.models.networks.network import Network
from lagwise.models.networks.objective import NetworkLayout, NetworkObjective
from lagwise.optim.population import ALL, Group, Population, Shape
from lagwise.regression.problem import Task
from lagwise.regression.ridge import Ridge


class NetworkPopulation(Population):
    """Its settings are `restarts`, `skip`, `huber` and optionally `combine`, as in `MLP`.

    An `error_weight` weighs the errors against the decay. `penalised` marks all but the biases.
    """

    kind = "network"
    remedy = "Try another optimizer or, under optimizer=adam, a lower optimizer.learning_rate."
    objective_type = NetworkObjective
    most_cells = 400_000_000
    # The ridge solution that a skip path starts from need not be exact.
    start_rows = 5000

    penalised: Tensor

    def __init__(self, groups: Sequence[Group], **settings: Any) -> None:
        super().__init__(groups, **settings)
        self.decays /= settings.get("error_weight", 1)
        self.register_constants(penalised=np.ones(self.layout.size))
        first, _, bias = self.layout.split(self.penalised)
        first[:, 0] = bias[:] = 0

    @staticmethod
    def layout_for(shape: Shape, settings: dict[str, Any]) -> NetworkLayout:
        return NetworkLayout(*shape, settings["skip"])

    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
        first, output, bias = self.layout.split(self.weights[groups])
        units = first @ self._lines(x)[self.columns[groups]][:, None]
        neurons = self.layout.neurons
        result = output @ units[:, :, :neurons].tanh() + bias[..., None]
        return result + units[:, :, neurons:] if self.layout.skip else result

    def squared_weights(self) -> Tensor:
        """Each member's sum of squared weights, biases left out."""
        return (self.weights.square() * self.penalised).sum(dim=-1)

    def _draw(self, group: Group, parts: list[np.ndarray], ridge: Ridge, seed: int) -> None:
        """Random neurons. With a skip path, a network starts close to the ridge solution."""
        layout, inputs, neurons = self.layout, len(group.columns), group.size
        first, output, bias = parts
        for restart in range(len(first)):
            hidden, outer = _random_weights(seed, restart, inputs, neurons, layout.targets)
            first[restart, :neurons, : inputs + 1] = hidden
            output[restart, :, :neurons] = outer * (0.1 if layout.skip else 1)
        for index, target in enumerate(group.targets if layout.skip else ()):
            line = ridge.solve(Task(np.array(group.columns, int), target), max(group.decay, 1))
            first[:, layout.neurons + index, 1 : inputs + 1] = line.weights
            bias[:, index] = line.bias

    def _predictor(self, group: Group, weights: Tensor) -> Network:
        """The mean of networks with one hidden layer is one wider network."""
        layout, inputs, neurons = self.layout, len(group.columns), group.size
        first, output, bias = self._parts(
            weights[:1] if self.settings.get("combine") == "best" else weights
        )
        first = first[..., : inputs + 1]
        paths = first[:, layout.neurons :].mean(axis=0)
        linear = paths if layout.skip else np.zeros((layout.targets, inputs + 1), first.dtype)
        linear[:, 0] += bias.mean(axis=0)
        hidden, output = np.concatenate(first[:, :neurons]), np.concatenate(output.mT[:, :neurons])
        return Network.of_layers(
            hidden, output / len(first), linear, neurons=neurons, weight_decay=group.decay
        )


@lru_cache(maxsize=256)
def _random_weights(
    seed: int, restart: int, inputs: int, neurons: int, targets: int
) -> tuple[np.ndarray, np.ndarray]:
    """Drawn from a member's own shape and number, so that the other members cannot matter."""
    random = np.random.default_rng([seed, restart])
    hidden = random.normal(size=(neurons, inputs + 1))
    hidden[:, 0] *= 0.5
    hidden[:, 1:] *= 0.7 / np.sqrt(max(inputs, 1))
    return hidden, random.normal(size=(targets, neurons)) * 0.5 / np.sqrt(neurons)
