"""Many mixtures of regressions with one number of components, as one torch module."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lagwise.models.mixtures.gated import Gated
from lagwise.models.mixtures.objective import MixtureLayout, MixtureObjective
from lagwise.models.networks.network import Network
from lagwise.optim.job import Wanted
from lagwise.optim.optimizers import Optimizer
from lagwise.optim.population import Group, Population
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge

# A chunk's copies of the inputs and its optimiser's state, in numbers.
CHUNK_CELLS = 24_000_000


class MixturePopulation(Population):
    """Without `gated`, the components' shares do not depend on the inputs.

    Each component has `neurons` beside its linear path, and a noise variance of at least `floor`.
    """

    kind = "mixture"
    remedy = "Raise model.variance_floor, or for model=experts lower optimizer.learning_rate."

    def __init__(
        self, groups: Sequence[Group], restarts: int, floor: float, gated: bool, neurons: int
    ) -> None:
        layout = MixtureLayout(max(len(g.columns) for g in groups), groups[0].size, neurons)
        super().__init__(groups, restarts, layout.size, floor=floor, gated=gated, neurons=neurons)
        self.layout = layout

    def objective(self, x: Tensor, y: Tensor) -> MixtureObjective:
        truth = y.T[[group.targets[0] for group in self.groups]].to(self.weights)
        share = self._share(x)
        return MixtureObjective(
            self.layout,
            self.settings["floor"],
            self._inputs(x, self.groups),
            truth.nan_to_num(),
            truth.isfinite().to(truth),
            self.decays * share,
            self.counts * share,
        )

    def members(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        inputs = self._inputs(x, self.groups[groups]).mT
        logits, means = self.layout.components_of(self.weights[groups], inputs)
        return (logits.softmax(dim=2) * means).sum(dim=2, keepdim=True)

    def _inputs(self, x: Tensor, groups: Sequence[Group]) -> Tensor:
        """(groups, rows, 1 + inputs): a one for the bias, the group's columns, then zeros."""
        inputs = self.weights.new_zeros(len(groups), x.shape[0], self.layout.inputs + 1)
        inputs[..., 0] = 1
        for own, group in zip(inputs, groups, strict=True):
            own[:, 1 : len(group.columns) + 1] = x[:, group.columns]
        return inputs

    def _starting_weights(self, problem: Problem, seed: int) -> Tensor:
        ridge = Ridge(problem)
        return torch.stack([self._scattered(group, ridge, seed) for group in self.groups])

    def _scattered(self, group: Group, ridge: Ridge, seed: int) -> Tensor:
        """Experts scattered about the ridge solution by as much as its residuals; a random gate."""
        task, layout = Task(np.array(group.columns, int), group.targets[0]), self.layout
        line = ridge.solve(task, max(group.decay, 1.0))
        x, y = ridge.problem.table(task)
        variance = ((line.predict(x) - y) ** 2).sum() / max(len(y), 1)
        size = len(task.columns) + 1
        # An input that never varies gets no gradient, so a random weight on it would stay.
        varies = np.append(True, (x != x[:1]).any(axis=0))

        weights = torch.zeros(self.weights.shape[1:], dtype=torch.float64)
        first, output, spread = (view.numpy() for view in layout.split(weights))
        for restart in range(len(weights)):
            # Drawn from a member's own shape and number, so that the other members cannot matter.
            random = np.random.default_rng([seed, restart])
            draws = random.normal(size=(layout.components, layout.units, size))
            first[restart, ..., :size] = draws * varies / np.sqrt(varies.sum())
            output[restart] = random.normal(size=output.shape[1:]) * 0.1 * np.sqrt(variance)
        gate, linear = first[:, :, 0, :size], first[:, :, 1, :size]
        gate *= self.settings["gated"]
        linear *= np.sqrt(variance)
        linear += np.append(line.bias, line.weights)
        spread[:] = np.log(max(variance, self.settings["floor"]))
        return weights

    def _predictor(self, group: Group, weights: Tensor) -> Gated:
        first, output, spread = (view.numpy() for view in self.layout.split(weights[0]))
        first = first[..., : len(group.columns) + 1]
        gate, linear, hidden = first[:, 0], first[:, 1], np.vstack(list(first[:, 2:]))
        # The experts form one network, in which each neuron feeds its own expert's output alone.
        owners = np.eye(group.size, dtype=output.dtype).repeat(self.layout.neurons, axis=0)
        experts = Network(
            hidden[:, 1:].T.copy(),
            hidden[:, 0].copy(),
            owners * output.reshape(-1, 1),
            linear[:, 1:].T.copy(),
            linear[:, 0].copy(),
        )
        settings = {"components": group.size, "weight_decay": group.decay}
        variances = self.settings["floor"] + np.exp(spread.astype(float))
        return Gated(gate[:, 1:].T.copy(), gate[:, 0].copy(), experts, variances, settings)


def mixture_chunks(
    wanted: Sequence[Wanted], rows: int, restarts: int, neurons: int, optimizer: Optimizer
) -> Iterator[list[int]]:
    """The numbers of mixtures that train together: the widest first, as it sets the layout."""
    for components in sorted({option[0] for _, option in wanted}):
        waiting = [n for n, (_, option) in enumerate(wanted) if option[0] == components]
        waiting.sort(key=lambda n: -len(wanted[n][0].columns))
        while waiting:
            layout = MixtureLayout(len(wanted[waiting[0]][0].columns), components, neurons)
            cells = rows * (layout.inputs + 3) + restarts * optimizer.state_cells(layout.size)
            size = max(CHUNK_CELLS // cells, 1)
            yield waiting[:size]
            waiting = waiting[size:]
