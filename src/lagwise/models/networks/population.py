"""Many tanh networks of differing inputs, sizes and weight decays, as one torch module."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from lagwise.core.errors import LagwiseError
from lagwise.models.networks.network import Network
from lagwise.models.networks.objective import Layout, NetworkObjective
from lagwise.optim.job import Wanted
from lagwise.optim.optimizers import Optimizer
from lagwise.optim.population import ALL, Group, Population
from lagwise.regression.problem import Task
from lagwise.regression.ridge import Ridge

# The optimiser's state for one chunk, in numbers. A lone member may take up to the limit.
CHUNK_CELLS = 16_000_000
MEMBER_LIMIT = 400_000_000
# A chunk is cut where padding its members to one shape would cost more than a further chunk does.
PADDING_ALLOWED = 0.3
CHUNK_OVERHEAD = 20_000


class NetworkPopulation(Population):
    """`skip`, `combine` and `huber` are as in `MLP`. `error_weight` weighs errors against decay."""

    kind = "network"
    remedy = "Try another optimizer or, under optimizer=adam, a lower optimizer.learning_rate."
    # The ridge solution that a skip path starts from need not be exact.
    start_rows = 5000

    present: Tensor
    penalised: Tensor

    def __init__(
        self,
        groups: Sequence[Group],
        restarts: int,
        skip: bool = True,
        combine: str = "average",
        huber: float | None = None,
        error_weight: float = 1.0,
    ) -> None:
        inputs = max(len(group.columns) for group in groups)
        sizes = [group.size for group in groups]
        layout = Layout(inputs, max(sizes), len(groups[0].targets), skip)
        super().__init__(
            groups,
            layout,
            restarts=restarts,
            skip=skip,
            combine=combine,
            huber=huber,
            error_weight=error_weight,
        )
        self.decays /= error_weight
        present = np.greater.outer(sizes, range(layout.neurons))
        self.register_constants(present=present, penalised=layout.penalised().numpy())

    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
        first, output, bias = self.layout.split(self.weights[groups])
        units = first @ self._lines(x)[self.columns[groups]][:, None]
        neurons = self.layout.neurons
        result = output @ units[:, :, :neurons].tanh() + bias[..., None]
        return result + units[:, :, neurons:] if self.layout.skip else result

    def squared_weights(self) -> Tensor:
        """Each member's sum of squared weights, biases left out."""
        return (self.weights.square() * self.penalised).sum(dim=-1)

    def _objective(self, x: Tensor, y: Tensor, decay: Tensor, count: Tensor) -> NetworkObjective:
        return NetworkObjective(
            x,
            y,
            decay,
            count,
            self.layout,
            self.columns,
            self.targets,
            self.present,
            self.penalised,
            self.settings["huber"],
        )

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
            weights[:1] if self.settings["combine"] == "best" else weights
        )
        first = first[..., : inputs + 1]
        linear = np.zeros((layout.targets, inputs + 1), first.dtype)
        if layout.skip:
            linear[:, 1:] = first[:, layout.neurons :, 1:].mean(axis=0)
            bias = bias + first[:, layout.neurons :, 0]
        linear[:, 0] = bias.mean(axis=0)
        hidden, output = np.concatenate(first[:, :neurons]), np.concatenate(output.mT[:, :neurons])
        return Network.of_layers(
            hidden, output / len(first), linear, neurons=neurons, weight_decay=group.decay
        )


def network_chunks(
    wanted: Sequence[Wanted], restarts: int, skip: bool, optimizer: Optimizer
) -> Iterator[list[int]]:
    """The numbers of networks that train together: alike in shape, and few enough for memory."""
    shapes = [(len(task.targets), neurons, len(task.columns)) for task, (neurons, _) in wanted]
    chunk: list[int] = []
    widest = used = 0
    for number in sorted(range(len(wanted)), key=shapes.__getitem__):
        targets, neurons, inputs = shapes[number]
        size = Layout(inputs, neurons, targets, skip).size
        if optimizer.state_cells(size) * restarts > MEMBER_LIMIT:
            raise LagwiseError(
                f"{restarts} networks of {size:,} weights are too large for this optimizer. "
                "Use fewer neurons, inputs or restarts. Of the optimizers, adam needs least room."
            )
        padded = Layout(max(widest, inputs), neurons, targets, skip).size
        count = len(chunk) + 1
        waste = count * padded - used - size
        full = count * restarts * optimizer.state_cells(padded) > CHUNK_CELLS
        ragged = waste > PADDING_ALLOWED * used and waste * restarts > CHUNK_OVERHEAD
        if chunk and (full or ragged or shapes[chunk[0]][0] != targets):
            yield chunk
            chunk, widest, used = [], 0, 0
        chunk.append(number)
        widest, used = max(widest, inputs), used + size
    if chunk:
        yield chunk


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
