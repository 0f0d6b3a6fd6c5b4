"""Trains many mixtures, each with its restarts, as batched tensors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lagwise.data.problem import Problem, Task
from lagwise.models.gated import Gated
from lagwise.models.mixture_objective import MixtureLayout, MixtureObjective
from lagwise.models.network import Network
from lagwise.optim.population import PopulationJob, sound_members
from lagwise.regression.jobs import Program
from lagwise.regression.model import Predictor
from lagwise.regression.ridge import Ridge
from lagwise.regression.training import Training

# A chunk's copies of the inputs and its optimiser's state, in numbers.
CHUNK_CELLS = 24_000_000

# A task, with its number of components and its weight decay.
Group = tuple[Task, tuple[int, float]]


@dataclass(frozen=True)
class MixturePopulation:
    """Without `gated`, the components' shares do not depend on the inputs.

    `start_job` begins the training, and `state_cells` says what it holds for one member.
    """

    problem: Problem
    training: Training
    restarts: int
    floor: float
    gated: bool
    neurons: int
    start_job: Callable[[MixtureObjective, torch.Tensor], PopulationJob]
    state_cells: Callable[[MixtureLayout], int]

    def train(self, groups: Sequence[Group]) -> Program[list[Predictor]]:
        """For each group, the restart of the highest penalised likelihood."""
        ridge = Ridge(self.problem)
        trained: dict[int, Predictor] = {}
        for numbers, layout in self._chunks(groups):
            chunk = [groups[number] for number in numbers]
            objective = self._objective(chunk, layout)
            start = torch.stack([self._start(group, layout, ridge) for group in chunk])
            job = self.start_job(objective, start.to(objective.x))
            yield job
            results = zip(numbers, job.weights.cpu(), job.losses.cpu(), strict=True)
            for number, weights, losses in results:
                best = self._best(weights, losses)
                trained[number] = self._predictor(groups[number], layout, best)
        return [trained[number] for number in range(len(groups))]

    def _chunks(self, groups: Sequence[Group]) -> Iterator[tuple[list[int], MixtureLayout]]:
        """Groups of one number of components, the widest first, since it sets the layout."""
        for components in sorted({option[0] for _, option in groups}):
            waiting = [n for n, (_, option) in enumerate(groups) if option[0] == components]
            waiting.sort(key=lambda n: -len(groups[n][0].columns))
            while waiting:
                layout = MixtureLayout(len(groups[waiting[0]][0].columns), components, self.neurons)
                cells = len(self.problem.x) * (layout.inputs + 3)
                size = max(CHUNK_CELLS // (cells + self.restarts * self.state_cells(layout)), 1)
                yield waiting[:size], layout
                waiting = waiting[size:]

    def _objective(self, chunk: Sequence[Group], layout: MixtureLayout) -> MixtureObjective:
        problem = self.problem
        dtype = np.float64 if self.training.precision == 64 else np.float32
        usable = np.array([problem.usable(task) for task, _ in chunk])
        x = np.zeros((*usable.shape, layout.inputs + 1), dtype)
        x[..., 0] = 1
        for own, (task, _) in zip(x, chunk, strict=True):
            own[:, 1 : len(task.columns) + 1] = problem.x[:, task.columns]
        y = np.where(usable, [problem.y[:, task.target] for task, _ in chunk], 0)
        decay, count = [option[1] for _, option in chunk], np.maximum(usable.sum(axis=1), 1)
        tensors = (
            torch.as_tensor(np.asarray(values, dtype), device=self.training.device)
            for values in (x, y, usable, decay, count)
        )
        return MixtureObjective(layout, self.floor, *tensors)

    def _start(self, group: Group, layout: MixtureLayout, ridge: Ridge) -> torch.Tensor:
        """Experts scattered about the ridge solution by as much as its residuals; a random gate."""
        task, (components, decay) = group
        line = ridge.solve(task, max(decay, 1.0))
        x, y = self.problem.table(task)
        variance = ((line.predict(x) - y) ** 2).sum() / max(len(y), 1)
        size = len(task.columns) + 1
        # An input that never varies gets no gradient, so a random weight on it would stay.
        varies = np.append(True, (x != x[:1]).any(axis=0))

        weights = torch.zeros(self.restarts, layout.size, dtype=torch.float64)
        first, output, spread = (view.numpy() for view in layout.split(weights))
        for restart in range(self.restarts):
            # Drawn from a member's own shape and number, so that its company cannot matter.
            random = np.random.default_rng([self.training.seed, restart])
            draws = random.normal(size=(components, layout.units, size))
            first[restart, ..., :size] = draws * varies / np.sqrt(varies.sum())
            output[restart] = random.normal(size=output.shape[1:]) * 0.1 * np.sqrt(variance)
        gate, linear = first[:, :, 0, :size], first[:, :, 1, :size]
        gate *= self.gated
        linear *= np.sqrt(variance)
        linear += np.append(line.bias, line.weights)
        spread[:] = np.log(max(variance, self.floor))
        return weights

    def _best(self, weights: torch.Tensor, losses: torch.Tensor) -> torch.Tensor:
        remedy = "Raise model.variance_floor, or for model=experts lower optimizer.learning_rate."
        sound = sound_members(weights, losses, "mixture", remedy, self.training.note)
        return weights[torch.where(sound, losses, torch.inf).argmin()]

    def _predictor(self, group: Group, layout: MixtureLayout, weights: torch.Tensor) -> Gated:
        task, (components, decay) = group
        first, output, spread = (view.numpy() for view in layout.split(weights))
        first = first[..., : len(task.columns) + 1]
        gate, linear, hidden = first[:, 0], first[:, 1], np.vstack(list(first[:, 2:]))
        # The experts form one network, in which each neuron feeds its own expert's output alone.
        owners = np.eye(components, dtype=output.dtype).repeat(self.neurons, axis=0)
        experts = Network(
            hidden[:, 1:].T.copy(),
            hidden[:, 0].copy(),
            owners * output.reshape(-1, 1),
            linear[:, 1:].T.copy(),
            linear[:, 0].copy(),
        )
        settings = {"components": components, "weight_decay": decay}
        variances = self.floor + np.exp(spread.astype(float))
        return Gated(gate[:, 1:].T.copy(), gate[:, 0].copy(), experts, variances, settings)
