"""Many tanh networks of differing inputs, sizes and weight decays, as one torch module."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lagwise.core.errors import LagwiseError
from lagwise.models.networks.network import Network
from lagwise.models.networks.objective import Layout, NetworkObjective
from lagwise.optim.job import Wanted
from lagwise.optim.optimizers import Optimizer
from lagwise.optim.population import Group, Population
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge

# The optimiser's state for one chunk, in numbers. A lone member may take up to the limit.
CHUNK_CELLS = 16_000_000
MEMBER_LIMIT = 400_000_000
# A chunk is cut where padding its members to one shape would cost more than a further chunk does.
PADDING_ALLOWED = 0.3
CHUNK_OVERHEAD = 20_000
# The ridge solution that a skip path starts from need not be exact.
START_ROWS = 5000


class NetworkPopulation(Population):
    """`skip`, `combine` and `huber` are as in `MLP`. `error_weight` weighs errors against decay."""

    kind = "network"
    remedy = "Try another optimizer or, under optimizer=adam, a lower optimizer.learning_rate."

    used: Tensor
    columns: Tensor
    targets: Tensor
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
        layout = Layout(inputs, max(g.size for g in groups), len(groups[0].targets), skip)
        settings = {"skip": skip, "combine": combine, "huber": huber, "error_weight": error_weight}
        super().__init__(groups, restarts, layout.size, **settings)
        self.layout = layout
        self.decays /= error_weight

        used = np.unique([column for group in groups for column in group.columns]).astype(int)
        # Two lines come before the columns in use: ones for the biases, and zeros for padding.
        columns = np.ones((len(groups), inputs + 1), dtype=int)
        columns[:, 0] = 0
        for line, group in zip(columns, groups, strict=True):
            line[1 : len(group.columns) + 1] = 2 + np.searchsorted(used, group.columns)
        used = np.append([0, 0], used)
        targets = np.array([group.targets for group in groups])
        present = np.arange(layout.neurons) < np.array([[group.size] for group in groups])
        arrays = {"used": used, "columns": columns, "targets": targets, "present": present}
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)
        self.register_buffer("penalised", layout.penalised().double(), persistent=False)

    def objective(self, x: Tensor, y: Tensor) -> NetworkObjective:
        share = self._share(x)
        return NetworkObjective(
            self.layout,
            self._lines(x),
            y.T.to(self.weights).contiguous(),
            self.columns,
            self.targets,
            self.decays * share,
            self.counts * share,
            self.present,
            self.penalised,
            self.settings["huber"],
        )

    def members(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        first, output, bias = self.layout.split(self.weights[groups])
        units = first @ self._lines(x)[self.columns[groups]][:, None]
        neurons = self.layout.neurons
        result = output @ units[:, :, :neurons].tanh() + bias[..., None]
        return result + units[:, :, neurons:] if self.layout.skip else result

    def squared_weights(self) -> Tensor:
        """Each member's sum of squared weights, biases left out."""
        return (self.weights.square() * self.penalised).sum(dim=-1)

    def _lines(self, x: Tensor) -> Tensor:
        """(variables, rows): a line of ones, a line of zeros, and the columns in use."""
        lines = x.T.index_select(0, self.used.to(x.device)).to(self.weights)
        lines[0], lines[1] = 1, 0
        return lines

    def _starting_weights(self, problem: Problem, seed: int) -> Tensor:
        """Random neurons. With a skip path, a network starts close to the ridge solution."""
        layout, ridge = self.layout, Ridge(problem, most_rows=START_ROWS)
        weights = torch.zeros(self.weights.shape, dtype=torch.float64)
        parts = (view.numpy() for view in layout.split(weights))
        for group, first, output, bias in zip(self.groups, *parts, strict=True):
            inputs, neurons = len(group.columns), group.size
            for restart in range(len(first)):
                hidden, outer = _random_weights(seed, restart, inputs, neurons, layout.targets)
                first[restart, :neurons, : inputs + 1] = hidden
                output[restart, :, :neurons] = outer * (0.1 if layout.skip else 1)
            for index, target in enumerate(group.targets if layout.skip else ()):
                line = ridge.solve(Task(np.array(group.columns, int), target), max(group.decay, 1))
                first[:, layout.neurons + index, 1 : inputs + 1] = line.weights
                bias[:, index] = line.bias
        return weights

    def _predictor(self, group: Group, weights: Tensor) -> Network:
        layout, inputs, neurons = self.layout, len(group.columns), group.size
        members = []
        for first, output, bias in zip(*(v.numpy() for v in layout.split(weights)), strict=True):
            hidden, linear = first[:neurons, : inputs + 1], first[layout.neurons :, : inputs + 1]
            if not layout.skip:
                linear = np.zeros((layout.targets, inputs + 1), first.dtype)
            linear = np.column_stack([bias + linear[:, 0], linear[:, 1:]])
            network = Network.of_layers(
                hidden, output[:, :neurons].T, linear, neurons=neurons, weight_decay=group.decay
            )
            if self.settings["combine"] == "best":
                return network
            members.append(network)
        return Network.average(members)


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
