"""Many mixtures as one torch module, with their penalised likelihood and its EM algorithm."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lagwise.models.networks.network import Gated, Network
from lagwise.optim.cholesky import solve_or_zero
from lagwise.optim.job import Wanted
from lagwise.optim.objective import Objective
from lagwise.optim.optimizers import Optimizer
from lagwise.optim.population import Group, Population
from lagwise.optim.rounds import Evaluate, RoundOptimizer, dot
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge

# A component this far behind in log-likelihood adds nothing to a row. Left to underflow, its
# responsibility would be a denormal number, which slows a matrix product many times over.
NEGLIGIBLE = 40.0

# A chunk's copies of the inputs and its optimiser's state, in numbers.
CHUNK_CELLS = 24_000_000

# Keeps logarithms and divisions finite for a component that has lost all its rows.
TINY = 1e-20


class Parts(NamedTuple):
    """Views of flat weights, by component. Whatever reads the inputs has its bias first."""

    first: Tensor
    output: Tensor
    spread: Tensor

    @property
    def gate(self) -> Tensor:
        return self.first[..., 0, :]

    @property
    def linear(self) -> Tensor:
        return self.first[..., 1, :]

    @property
    def hidden(self) -> Tensor:
        return self.first[..., 2:, :]


@dataclass(frozen=True)
class MixtureLayout:
    """Each component has a gate unit, a linear unit, tanh neurons (maybe none) and a spread.

    Members with fewer inputs are padded with zero inputs, whose weights stay zero.
    """

    inputs: int
    components: int
    neurons: int

    @property
    def units(self) -> int:
        return self.neurons + 2

    @property
    def size(self) -> int:
        return self.components * (self.units * (self.inputs + 1) + self.neurons + 1)

    def split(self, weights: Tensor) -> Parts:
        sizes = [self.units * (self.inputs + 1), self.neurons, 1]
        first, output, spread = weights.unflatten(-1, (self.components, -1)).split(sizes, dim=-1)
        return Parts(first.unflatten(-1, (self.units, self.inputs + 1)), output, spread[..., 0])

    def components_of(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gate's logits and the experts' means, each (groups, members, components, rows)."""
        parts = self.split(weights)
        units = torch.bmm(parts.first.flatten(1, 3), x).unflatten(1, parts.first.shape[1:4])
        logits, linear, hidden = units.split([1, 1, self.neurons], dim=3)
        if self.neurons:
            linear = linear + parts.output[..., None, :] @ hidden.tanh()
        return logits[..., 0, :], linear[..., 0, :]


class Tile(NamedTuple):
    """Some rows of some groups: x (groups, inputs, rows), y and usable (groups, 1, 1, rows)."""

    groups: slice
    x: Tensor
    y: Tensor
    usable: Tensor


@dataclass(frozen=True, eq=False)
class MixtureObjective(Objective):
    """`(-2 log-likelihood + decay * (|gate|^2 + sum of |expert|^2 / its variance)) / count`.

    Dividing by the variance makes each expert minimise its share of the squared errors plus
    `decay * |weights|^2`, like any other model. A variance is `floor + exp(spread)`. Each group has
    its own `x` (rows, 1 + inputs), `y` and 0-or-1 `usable`.
    """

    layout: MixtureLayout
    floor: float
    x: Tensor
    y: Tensor
    usable: Tensor
    decay: Tensor
    count: Tensor

    @property
    def rows(self) -> int:
        return self.x.shape[1]

    def take(self, groups: Tensor) -> "MixtureObjective":
        names = ("x", "y", "usable", "decay", "count")
        return replace(self, **{name: getattr(self, name)[groups] for name in names})

    def minibatch(self, rows: Tensor) -> "MixtureObjective":
        share = len(rows) / self.rows
        parts = {name: getattr(self, name).index_select(1, rows) for name in ("x", "y", "usable")}
        return replace(self, decay=self.decay * share, count=self.count * share, **parts)

    @torch.enable_grad()
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        leaf = weights.detach().requires_grad_()
        penalty = self.penalty(leaf)
        (gradient,) = torch.autograd.grad(penalty.sum(), leaf)
        loss = penalty.detach()
        width = weights.shape[1] * self.layout.components * self.layout.units
        for tile in self.data_tiles(width):
            leaf = weights[tile.groups].detach().requires_grad_()
            deviance = self.expect(leaf, tile)[0]
            gradient[tile.groups] += torch.autograd.grad(deviance.sum(), leaf)[0]
            loss[tile.groups] += deviance.detach()
        return loss / self.count[:, None], gradient / self.count[:, None, None]

    def penalty(self, weights: Tensor) -> Tensor:
        parts = self.layout.split(weights)
        squares = parts.first[..., 1:].square().sum(dim=-1)
        expert_squares = squares[..., 1:].sum(dim=-1) + parts.output.square().sum(dim=-1)
        total = squares[..., 0] + expert_squares / self.variances(parts)
        return self.decay[:, None] * total.sum(dim=-1)

    def variances(self, parts: Parts) -> Tensor:
        return self.floor + parts.spread.exp()

    def expect(self, weights: Tensor, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's -2 log-likelihood; then responsibilities and residuals, with rows last."""
        logits, means = self.layout.components_of(weights, tile.x)
        residuals = tile.y - means
        variances = self.variances(self.layout.split(weights))[..., None]
        joint = logits.log_softmax(dim=2) - (2 * math.pi * variances).log() / 2
        joint = joint + residuals.square() * (-0.5 / variances)
        peak = joint.detach().amax(dim=2, keepdim=True)
        odds = (joint - peak).clamp_min(-NEGLIGIBLE).exp()
        total = odds.sum(dim=2, keepdim=True)
        deviance = -2 * ((total.log() + peak) * tile.usable).sum(dim=(2, 3))
        return deviance, odds.detach() * (tile.usable / total.detach()), residuals

    def data_tiles(self, width: int) -> Iterator[Tile]:
        """The data of each of the `tiles`."""
        y, usable = self.y[:, None, None], self.usable[:, None, None]
        for part, rows in self.tiles(len(self.x), width):
            yield Tile(part, self.x[part, rows].mT, y[part, ..., rows], usable[part, ..., rows])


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
        for table, group in zip(inputs, groups, strict=True):
            table[:, 1 : len(group.columns) + 1] = x[:, group.columns]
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
        if not self.settings["gated"]:
            gate[:] = 0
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
        experts = Network.of_layers(hidden, owners * output.reshape(-1, 1), linear)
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


@dataclass(frozen=True)
class EM(Optimizer):
    """Expectation-maximisation for linear mixtures, with the settings of `Mixture`."""

    iterations: int
    tolerance: float

    def build(self, params: ParamsT, seed: int = 0, endless: bool = False) -> RoundOptimizer:
        return PopulationEM(params, self.iterations, tolerance=self.tolerance)

    def state_cells(self, parameters: int) -> int:
        return parameters**2


class PopulationEM(RoundOptimizer):
    """One pass over the rows scores the proposed weights and makes the next proposal."""

    iterations_per_step = 1

    def begin(
        self, weights: Tensor, evaluate: Evaluate, objective: MixtureObjective
    ) -> dict[str, Tensor]:
        loss, proposal = self._expect(objective, weights)
        return {"weights": weights, "loss": loss, "active": loss.isfinite(), "proposal": proposal}

    def iterate(
        self, state: dict[str, Tensor], evaluate: Evaluate, objective: MixtureObjective
    ) -> None:
        active = state["active"]
        loss, proposal = self._expect(objective, state["proposal"])
        state["active"] = active & (state["loss"] - loss > self.defaults["tolerance"])
        state["weights"] = torch.where(active[..., None], state["proposal"], state["weights"])
        state["loss"] = torch.where(active, loss, state["loss"])
        state["proposal"] = proposal

    def _expect(self, objective: MixtureObjective, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The loss of these weights, and the weights that their responsibilities lead to."""
        layout = objective.layout
        loss = objective.penalty(weights)
        # For each component, the sums of x x^T, x times residual and residual squared, by share.
        size = layout.inputs + 1
        grams = weights.new_zeros(*loss.shape, layout.components, size, size)
        moments, errors = torch.zeros_like(grams[..., 0]), torch.zeros_like(grams[..., 0, 0])
        for tile in objective.data_tiles(weights.shape[1] * layout.components * size):
            deviance, shares, residuals = objective.expect(weights[tile.groups], tile)
            weighted = shares[..., None, :] * tile.x.contiguous()[:, None, None]
            pulls = shares * residuals
            loss[tile.groups] += deviance
            grams[tile.groups].flatten(1, 3).baddbmm_(weighted.flatten(1, 3), tile.x.mT)
            moments[tile.groups].flatten(1, 2).baddbmm_(pulls.flatten(1, 2), tile.x.mT)
            errors[tile.groups] += dot(pulls, residuals)
        proposal = self._maximise(objective, weights, grams, moments, errors)
        return loss / objective.count[:, None], proposal

    def _maximise(
        self,
        objective: MixtureObjective,
        weights: Tensor,
        grams: Tensor,
        moments: Tensor,
        errors: Tensor,
    ) -> Tensor:
        """Solve each component's weighted ridge regression, as a move from its present weights.

        A slight damping of the move keeps collinear inputs solvable. Unlike further weight decay it
        cannot lower the likelihood, and does not shift the solution.
        """
        result = weights.clone()
        parts = objective.layout.split(result)
        decay = objective.decay[:, None, None, None] * torch.ones_like(moments)
        decay[..., 0] = 0
        trace = grams.diagonal(dim1=-2, dim2=-1).sum(dim=-1, keepdim=True)
        damping = 10 * torch.finfo(grams.dtype).eps * trace + TINY
        systems = grams + torch.diag_embed(decay + damping)
        move = solve_or_zero(systems, moments - decay * parts.linear)
        parts.linear.add_(move)

        errors = errors - dot(move, 2 * moments - (grams @ move[..., None])[..., 0])
        rows = grams[..., 0, 0].clamp_min(TINY)
        variances = (errors + dot(decay * parts.linear, parts.linear)) / rows
        parts.spread.copy_((variances - objective.floor).clamp_min(TINY).log())
        parts.gate[..., 0] = (rows / objective.count[:, None, None]).log()
        return result
