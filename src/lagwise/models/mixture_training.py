"""Many mixtures as one torch module, with their penalised likelihood and its EM algorithm."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lagwise.models.networks.network import Gated, Network
from lagwise.optim.optimizers import Optimizer
from lagwise.optim.population import ALL, Group, Layout, Objective, Population, Shape
from lagwise.optim.rounds import Evaluate, RoundOptimizer, State, adopt, dot, solve_or_zero
from lagwise.regression.problem import Task
from lagwise.regression.ridge import Ridge

# A component this far behind in log-likelihood adds nothing to a row. Left to underflow, its
# responsibility would be a denormal number, which slows a matrix product many times over.
NEGLIGIBLE = 40.0

# Keeps logarithms and divisions finite for a component that has lost all its rows.
TINY = 1e-20

# A component's units. Its neurons follow these two.
GATE, LINEAR = 0, 1


@dataclass(frozen=True)
class MixtureLayout(Layout):
    """Each component has a gate unit, a linear unit, tanh neurons (maybe none) and a spread."""

    inputs: int
    components: int
    neurons: int

    @property
    def units(self) -> int:
        return self.neurons + 2

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of one component's units (the bias first), its output weights and its spread."""
        return [(self.units, self.inputs + 1), (self.neurons,), ()]

    @property
    def size(self) -> int:
        return self.components * super().size

    def split(self, weights: Tensor) -> list[Tensor]:
        return super().split(weights.unflatten(-1, (self.components, -1)))

    def components_of(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gate's logits and the experts' means, each (groups, members, components, rows)."""
        first, output, _ = self.split(weights)
        units = torch.bmm(first.flatten(1, -2), x).unflatten(1, first.shape[1:-1])
        logits, linear, hidden = units.split([1, 1, self.neurons], dim=-2)
        if self.neurons:
            linear = linear + output[..., None, :] @ hidden.tanh()
        return logits.squeeze(-2), linear.squeeze(-2)


class MixtureObjective(Objective):
    """`(-2 log-likelihood + decay * (|gate|^2 + sum of |expert|^2 / its variance)) / count`.

    Dividing by the variance makes each expert minimise its share of the squared errors plus
    `decay * |weights|^2`, like any other model. A variance is `floor + exp(spread)`.
    """

    @property
    def floor(self) -> float:
        return self.population.settings["floor"]

    @torch.enable_grad()
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        leaf: Any = weights.detach().requires_grad_()
        penalty = self.penalty(leaf)
        penalty.sum().backward()
        loss = penalty.detach()
        width = weights.shape[1] * self.layout.components * self.layout.units
        for groups, x, y in self.tiles(width):
            deviance = self.expect(leaf[groups], x, y)[0]
            deviance.sum().backward()
            loss[groups] += deviance.detach()
        return loss / self.count[:, None], leaf.grad / self.count[:, None, None]

    def penalty(self, weights: Tensor) -> Tensor:
        first, output, spread = self.layout.split(weights)
        squares = first[..., 1:].square().sum(dim=-1)
        expert_squares = squares[..., LINEAR:].sum(dim=-1) + output.square().sum(dim=-1)
        total = squares[..., GATE] + expert_squares / (self.floor + spread.exp())
        return self.decay[:, None] * total.sum(dim=-1)

    def expect(self, weights: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's -2 log-likelihood on a tile; then its components' odds and residuals."""
        logits, means = self.layout.components_of(weights, x)
        residuals = y.nan_to_num()[:, None] - means
        variances = self.floor + self.layout.split(weights)[-1][..., None].exp()
        joint = logits.log_softmax(dim=2) - (math.tau * variances).log() / 2
        joint = joint.addcmul(residuals * residuals, -0.5 / variances)
        peak = joint.detach().amax(dim=2, keepdim=True)
        odds = (joint - peak).clamp_min(-NEGLIGIBLE).exp()
        likelihoods = odds.sum(dim=2).log() + peak[:, :, 0]
        return -2 * (likelihoods * y.isfinite()).sum(dim=-1), odds, residuals


class MixturePopulation(Population):
    """Without the setting `gated`, the components' shares do not depend on the inputs.

    Each component has `neurons` beside its linear path, and a noise variance of at least `floor`.
    """

    kind = "mixture"
    remedy = "Raise model.variance_floor, or for model=experts lower optimizer.learning_rate."
    objective_type = MixtureObjective

    @staticmethod
    def layout_for(shape: Shape, settings: dict[str, Any]) -> MixtureLayout:
        return MixtureLayout(shape.inputs, shape.size, settings["neurons"])

    @staticmethod
    def can_join(shape: Shape, other: Shape) -> bool:
        return shape.size == other.size

    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
        inputs = self._lines(x)[self.columns[groups]]
        logits, means = self.layout.components_of(self.weights[groups], inputs)
        return (logits.softmax(dim=2) * means).sum(dim=2, keepdim=True)

    def _draw(self, group: Group, parts: list[np.ndarray], ridge: Ridge, seed: int) -> None:
        """Experts scattered about the ridge solution by as much as its residuals; a random gate."""
        task = Task(np.array(group.columns, int), group.targets[0])
        line = ridge.solve(task, max(group.decay, 1))
        x, y = ridge.problem.table(task)
        variance = ((line.predict(x) - y) ** 2).sum() / max(len(y), 1)
        # An input that never varies gets no gradient, so a random weight on it would stay.
        varies = np.append(True, (x != x[:1]).any(axis=0))

        first, output, spread = parts
        first = first[..., : len(varies)]
        for restart, (units, outer) in enumerate(zip(first, output, strict=True)):
            # Drawn from a member's own shape and number, so that the other members cannot matter.
            random = np.random.default_rng([seed, restart])
            units[:] = random.normal(size=units.shape) * varies / np.sqrt(varies.sum())
            outer[:] = random.normal(size=outer.shape) * 0.1 * np.sqrt(variance)
        if not self.settings["gated"]:
            first[:, :, GATE] = 0
        first[:, :, LINEAR] *= np.sqrt(variance)
        first[:, :, LINEAR] += np.append(line.bias, line.weights)
        spread[:] = np.log(max(variance, self.settings["floor"]))

    def _predictor(self, group: Group, weights: Tensor) -> Gated:
        first, output, spread = self._parts(weights[0])
        first = first[..., : len(group.columns) + 1]
        # The experts form one network, in which each neuron feeds its own expert's output alone.
        owners = np.eye(group.size, dtype=output.dtype).repeat(self.layout.neurons, axis=0)
        hidden = np.concatenate(first[:, LINEAR + 1 :])
        experts = Network.of_layers(hidden, owners * output.reshape(-1, 1), first[:, LINEAR])
        settings = {"components": group.size, "weight_decay": group.decay}
        variances = self.settings["floor"] + np.exp(spread.astype(float))
        gate = first[:, GATE].T
        return Gated(gate[1:].copy(), gate[0].copy(), experts, variances, settings)


@dataclass(frozen=True)
class EM(Optimizer):
    """Expectation-maximisation for linear mixtures, with the settings of `Mixture`."""

    iterations: int
    tolerance: float

    def build(self, params: ParamsT, seed: int = 0, endless: bool = False) -> RoundOptimizer:
        return PopulationEM(params, self, seed)

    def state_cells(self, parameters: int) -> int:
        return parameters**2


class PopulationEM(RoundOptimizer):
    """One pass over the rows scores the proposed weights and makes the next proposal."""

    iterations_per_step = 1

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: MixtureObjective) -> State:
        loss, proposal = self._expect(objective, weights)
        return {"loss": loss, "active": loss.isfinite(), "proposal": proposal}

    def iterate(
        self, state: State, evaluate: Evaluate, objective: MixtureObjective, numbers: range
    ) -> None:
        active = state["active"]
        loss, proposal = self._expect(objective, state["proposal"])
        state["active"] = active & (state["loss"] - loss > self.settings.tolerance)
        adopt(state, active, weights=state["proposal"], loss=loss)
        state["proposal"] = proposal

    def _expect(self, objective: MixtureObjective, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The loss of these weights, and the weights that their responsibilities lead to."""
        layout = objective.layout
        loss = objective.penalty(weights)
        # For each component, the sums of x x^T, x times residual and residual squared, by share.
        size = layout.inputs + 1
        grams = weights.new_zeros(*loss.shape, layout.components, size, size)
        moments, errors = torch.zeros_like(grams[..., 0]), torch.zeros_like(grams[..., 0, 0])
        for groups, x, y in objective.tiles(weights.shape[1] * layout.components * size):
            deviance, odds, residuals = objective.expect(weights[groups], x, y)
            shares = odds * (y.isfinite()[:, None] / odds.sum(dim=2, keepdim=True))
            weighted = shares[..., None, :] * x[:, None, None]
            pulls = shares * residuals
            loss[groups] += deviance
            grams[groups].flatten(1, -2).baddbmm_(weighted.flatten(1, -2), x.mT)
            moments[groups].flatten(1, -2).baddbmm_(pulls.flatten(1, -2), x.mT)
            errors[groups] += dot(pulls, residuals)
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
        first, _, spread = objective.layout.split(result)
        linear = first[..., LINEAR, :]
        decay = objective.decay[:, None, None, None] * torch.ones_like(moments)
        decay[..., 0] = 0
        trace = grams.diagonal(dim1=-2, dim2=-1).sum(dim=-1, keepdim=True)
        damping = 10 * torch.finfo(grams.dtype).eps * trace + TINY
        systems = grams + torch.diag_embed(decay + damping)
        move = solve_or_zero(systems, moments - decay * linear)
        linear += move

        errors = errors - dot(move, 2 * moments - (grams @ move[..., None])[..., 0])
        rows = grams[..., 0, 0].clamp_min(TINY)
        variances = (errors + dot(decay * linear, linear)) / rows
        spread[:] = (variances - objective.floor).clamp_min(TINY).log()
        first[..., GATE, 0] = (rows / objective.count[:, None, None]).log()
        return result
