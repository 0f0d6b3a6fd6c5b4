"""Trains many networks of differing inputs, sizes and weight decays as batched tensors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from lagwise.data.problem import Problem, Task
from lagwise.errors import LagwiseError
from lagwise.models.network import Network
from lagwise.models.network_objective import Layout, NetworkObjective
from lagwise.optim.population import sound_members
from lagwise.optim.settings import Optimizer
from lagwise.regression.jobs import Program
from lagwise.regression.ridge import Ridge
from lagwise.regression.training import Training

# The optimiser's state for one chunk, in numbers. A lone member may take up to the limit.
CHUNK_CELLS = 16_000_000
MEMBER_LIMIT = 400_000_000
# A chunk is cut where padding its members to one shape would cost more than a further chunk does.
PADDING_ALLOWED = 0.3
CHUNK_OVERHEAD = 20_000
# The ridge solution that a skip path starts from need not be exact.
START_ROWS = 5000


@dataclass(frozen=True)
class Group:
    """The restarts of one network."""

    task: Task
    neurons: int
    decay: float

    @property
    def targets(self) -> np.ndarray:
        return np.atleast_1d(self.task.target)


@dataclass(frozen=True)
class Population:
    problem: Problem
    training: Training
    optimizer: Optimizer
    restarts: int
    skip: bool
    huber: float | None
    error_weight: float = 1.0

    def train(self, groups: Sequence[Group]) -> Program[list[list[Network]]]:
        """For each group, the members that did not diverge, the lowest training loss first."""
        ridge = Ridge(self.problem, most_rows=START_ROWS)
        trained: dict[int, list[Network]] = {}
        for numbers in self._chunks(groups):
            chunk = [groups[number] for number in numbers]
            layout = self._layout(chunk)
            objective = self._objective(chunk, layout)
            start = torch.stack([self._start(group, layout, ridge) for group in chunk])
            job = self.optimizer.start(objective, start.to(objective.x), self.training.seed)
            yield job
            results = zip(numbers, job.weights.cpu(), job.losses.cpu(), strict=True)
            for number, weights, losses in results:
                trained[number] = self._survivors(groups[number], layout, weights, losses)
        return [trained[number] for number in range(len(groups))]

    def _layout(self, chunk: Sequence[Group]) -> Layout:
        inputs = max(len(group.task.columns) for group in chunk)
        neurons = max(group.neurons for group in chunk)
        return Layout(inputs, neurons, len(chunk[0].targets), self.skip)

    def _chunks(self, groups: Sequence[Group]) -> Iterator[list[int]]:
        shapes = [(len(g.targets), g.neurons, len(g.task.columns)) for g in groups]
        chunk: list[int] = []
        widest = used = 0
        for number in sorted(range(len(groups)), key=shapes.__getitem__):
            targets, neurons, inputs = shapes[number]
            own = Layout(inputs, neurons, targets, self.skip).size
            if self.optimizer.state_cells(own) * self.restarts > MEMBER_LIMIT:
                raise LagwiseError(
                    f"{self.restarts} networks of {own:,} weights are too large for this "
                    "optimizer. Use fewer neurons, inputs or restarts, or optimizer=adam."
                )
            padded = Layout(max(widest, inputs), neurons, targets, self.skip).size
            count = len(chunk) + 1
            waste = count * padded - used - own
            full = count * self.restarts * self.optimizer.state_cells(padded) > CHUNK_CELLS
            ragged = waste > PADDING_ALLOWED * used and waste * self.restarts > CHUNK_OVERHEAD
            if chunk and (full or ragged or shapes[chunk[0]][0] != targets):
                yield chunk
                chunk, widest, used = [], 0, 0
            chunk.append(number)
            widest, used = max(widest, inputs), used + own
        if chunk:
            yield chunk

    def _objective(self, chunk: Sequence[Group], layout: Layout) -> NetworkObjective:
        problem = self.problem
        used = np.unique(np.concatenate([group.task.columns for group in chunk])).astype(int)
        # Two lines come before the columns in use: ones for the biases, and zeros for padding.
        x = np.zeros((2 + len(used), len(problem.x)), f"float{self.training.precision}")
        x[0] = 1
        for line, column in zip(x[2:], used, strict=True):
            line[:] = problem.x[:, column]
        columns = np.ones((len(chunk), layout.inputs + 1), dtype=int)
        columns[:, 0] = 0
        for line, group in zip(columns, chunk, strict=True):
            line[1 : len(group.task.columns) + 1] = 2 + np.searchsorted(used, group.task.columns)

        tasks = {task: n for n, task in enumerate(dict.fromkeys(g.task for g in chunk))}
        y = problem.y.take(np.hstack([task.target for task in tasks]), axis=1)
        y = y.reshape(len(y), len(tasks), layout.targets)
        for task, number in tasks.items():
            if task.rows is not None:
                y[~task.rows, number] = np.nan
        counts = np.maximum(np.isfinite(y).sum(axis=(0, 2)), 1)
        numbers = np.array([tasks[group.task] for group in chunk])

        device = self.training.device
        dtype = torch.float64 if self.training.precision == 64 else torch.float32

        def real(values: object) -> torch.Tensor:
            return torch.as_tensor(values, dtype=dtype, device=device)

        targets = numbers[:, None] * layout.targets + np.arange(layout.targets)
        return NetworkObjective(
            layout,
            real(x),
            real(y.reshape(len(y), -1)).T.contiguous(),
            torch.as_tensor(columns, device=device),
            torch.as_tensor(targets, device=device),
            real([group.decay / self.error_weight for group in chunk]),
            real(counts[numbers]),
            real(layout.penalised()),
            self.huber,
        )

    def _start(self, group: Group, layout: Layout, ridge: Ridge) -> torch.Tensor:
        """Random neurons. With a skip path, the network starts close to the ridge solution."""
        inputs, neurons = len(group.task.columns), group.neurons
        weights = torch.zeros(self.restarts, layout.size, dtype=torch.float64)
        first, output, bias = (view.numpy() for view in layout.split(weights))
        for restart in range(self.restarts):
            hidden, outer = _random_weights(
                self.training.seed, restart, inputs, neurons, layout.targets
            )
            first[restart, :neurons, : inputs + 1] = hidden
            output[restart, :, :neurons] = outer * (0.1 if self.skip else 1)
        if self.skip:
            for index, target in enumerate(group.targets):
                task = Task(group.task.columns, int(target), group.task.rows)
                line = ridge.solve(task, max(group.decay, 1.0))
                first[:, layout.neurons + index, 1 : inputs + 1] = line.weights
                bias[:, index] = line.bias
        return weights

    def _survivors(
        self, group: Group, layout: Layout, weights: torch.Tensor, losses: torch.Tensor
    ) -> list[Network]:
        remedy = "Lower optimizer.learning_rate, or use optimizer=lbfgs."
        sound = sound_members(weights, losses, "network", remedy, self.training.note).numpy()
        inputs, neurons = len(group.task.columns), group.neurons
        first, output, bias = (view.numpy() for view in layout.split(weights))
        first = first[:, :, : inputs + 1]
        linear = first[:, layout.neurons :]
        if not self.skip:
            linear = np.zeros((self.restarts, layout.targets, inputs + 1), first.dtype)
        return [
            Network(
                first[member, :neurons, 1:].T.copy(),
                first[member, :neurons, 0].copy(),
                output[member, :, :neurons].T.copy(),
                linear[member, :, 1:].T.copy(),
                bias[member] + linear[member, :, 0],
                {"neurons": neurons, "weight_decay": group.decay},
            )
            for member in np.argsort(losses.numpy(), kind="stable")
            if sound[member]
        ]


@lru_cache(maxsize=256)
def _random_weights(
    seed: int, restart: int, inputs: int, neurons: int, targets: int
) -> tuple[np.ndarray, np.ndarray]:
    """Drawn from a member's own shape and number, so that its company cannot matter."""
    random = np.random.default_rng([seed, restart])
    hidden = random.normal(size=(neurons, inputs + 1))
    hidden[:, 0] *= 0.5
    hidden[:, 1:] *= 0.7 / np.sqrt(max(inputs, 1))
    return hidden, random.normal(size=(targets, neurons)) * 0.5 / np.sqrt(neurons)
