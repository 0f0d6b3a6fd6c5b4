"""The penalised likelihood of a population of mixtures of regressions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lagwise.optim.objective import Objective

TILE_CELLS = 1_000_000
TILE_ROWS = 2048
# A component this far behind in log-likelihood adds nothing to a row. Left to underflow, its
# responsibility would be a denormal number, which slows a matrix product many times over.
NEGLIGIBLE = 40.0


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
        for tile in self.tiles(width):
            leaf = weights[tile.groups].detach().requires_grad_()
            deviance = self.expect(leaf, tile)[0]
            gradient[tile.groups] += torch.autograd.grad(deviance.sum(), leaf)[0]
            loss[tile.groups] += deviance.detach()
        return loss / self.count[:, None], gradient / self.count[:, None, None]

    def penalty(self, weights: Tensor) -> Tensor:
        parts = self.layout.split(weights)
        squares = parts.first[..., 1:].square().sum(dim=-1)
        of_experts = squares[..., 1:].sum(dim=-1) + parts.output.square().sum(dim=-1)
        total = squares[..., 0] + of_experts / self.variances(parts)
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

    def tiles(self, width: int) -> Iterator[Tile]:
        """Pieces that fit the cache, for work on `width` numbers for each row of a group."""
        x, y, usable = self.x, self.y[:, None, None], self.usable[:, None, None]
        step = max(TILE_CELLS // (width * min(x.shape[1], TILE_ROWS)), 1)
        for first in range(0, len(x), step):
            for start in range(0, x.shape[1], TILE_ROWS):
                part, rows = slice(first, first + step), slice(start, start + TILE_ROWS)
                yield Tile(part, x[part, rows].mT, y[part, ..., rows], usable[part, ..., rows])
