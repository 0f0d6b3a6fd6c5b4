"""The loss of a population of tanh networks, with its derivatives written out by hand.

Autograd would keep every activation of every member. Here the work is cut into tiles of groups by
rows that fit the processor's cache, and each tile is a few matrix products. A neuron's tanh(z) is
computed as 2 sigmoid(2 z) - 1, which some processors do several times faster. The usual case, one
target in float32 on the CPU, is left to `kernel.py` and `curvature_kernel.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lagwise.models.networks import kernel
from lagwise.optim.objective import BETAS, EPSILON, AdamStep, Objective
from lagwise.optim.rounds import suits_kernel
from lagwise.runtime.threads import in_shares

TILE_CELLS = 700_000
TILE_ROWS = 2048
# A further thread is worth waking for so many weights times rows.
THREAD_WORK = 1_500_000
# Of more restarts than this, each goes as a group of its own, so that threads can share them.
MOST_TOGETHER = 32


@dataclass(frozen=True)
class Layout:
    """Where a member's weights lie in its flat vector.

    Smaller members are padded with zero weights. These have zero gradient, and so stay zero.
    """

    inputs: int
    neurons: int
    targets: int
    skip: bool

    @property
    def units(self) -> int:
        """Rows of the first layer: the neurons, then a linear unit for each target's skip path."""
        return self.neurons + self.skip * self.targets

    @property
    def size(self) -> int:
        return self.units * (self.inputs + 1) + self.targets * (self.neurons + 1)

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of the first layer (each unit's bias first), the output weights and their bias."""
        first, output, bias = weights.split(
            [self.units * (self.inputs + 1), self.targets * self.neurons, self.targets], dim=-1
        )
        return (
            first.unflatten(-1, (self.units, self.inputs + 1)),
            output.unflatten(-1, (self.targets, self.neurons)),
            bias,
        )

    def penalised(self) -> Tensor:
        """1 for each weight and 0 for each bias."""
        mask = torch.ones(self.size)
        first, _, bias = self.split(mask)
        first[:, 0] = 0
        bias[:] = 0
        return mask


@dataclass(frozen=True, eq=False)
class NetworkObjective(Objective):
    """`(sum of errors + decay * |weights|^2) / count`, where an error is squared or Huber's.

    All groups share `x` and `y`, each (variables, rows); a NaN in `y` counts for nothing. `columns`
    and `targets` number each group's own lines of them. Its first input is a line of ones.
    `present` marks each group's neurons that are not padding.
    """

    layout: Layout
    x: Tensor
    y: Tensor
    columns: Tensor
    targets: Tensor
    decay: Tensor
    count: Tensor
    present: Tensor
    penalised: Tensor
    huber: float | None

    @property
    def rows(self) -> int:
        return self.x.shape[1]

    def take(self, groups: Tensor) -> "NetworkObjective":
        names = ("columns", "targets", "decay", "count", "present")
        return replace(self, **{name: getattr(self, name)[groups] for name in names})

    def minibatch(self, rows: Tensor) -> "NetworkObjective":
        return self._on(self.x.index_select(1, rows), self.y.index_select(1, rows))

    def minibatches(self, dealt: Sequence[Tensor]) -> Sequence[Objective]:
        if not suits_kernel(self.x):
            return super().minibatches(dealt)
        return list(map(self._on, _dealt(self.x, dealt), _dealt(self.y, dealt)))

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        if self._suits_kernel(weights) and weights.shape[1] > MOST_TOGETHER:
            apart = self.take(torch.arange(len(weights)).repeat_interleave(weights.shape[1]))
            loss, gradient = apart.evaluate(weights.flatten(0, 1)[:, None])
            return loss.view(weights.shape[:2]), gradient.view(weights.shape)
        if self._suits_kernel(weights):
            own, arrays = weights.detach().contiguous().numpy(), self._arrays
            losses, slopes = np.empty(own.shape[:2], own.dtype), np.empty_like(own)
            in_shares(
                lambda part: _by_kernel(own, losses, slopes, part, *arrays),
                len(own),
                own.size * self.rows // THREAD_WORK,
            )
            return torch.from_numpy(losses), torch.from_numpy(slopes)
        members = weights.shape[1]
        loss = weights.new_zeros(weights.shape[:2])
        gradient = torch.zeros_like(weights)
        for x, y in self._row_tiles():
            for part in _slices(len(weights), members * self.layout.units * x.shape[1]):
                inputs, truth = _gather(x, self.columns[part]), _gather(y, self.targets[part])
                self._accumulate(weights[part], inputs, truth, loss[part], gradient[part])
        # Rounding leaves padding a tiny gradient, which Adam would take a full step along.
        self.layout.split(gradient)[1].mul_(self.present[:, None, None])
        pull = weights * self._decays[:, None]
        loss += (pull * weights).sum(dim=-1)
        gradient.add_(pull).mul_(2 / self.count[:, None, None])
        return loss / self.count[:, None], gradient

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        layout = self.layout
        if layout.targets > 1:
            return super().curvature(weights, wanted)
        groups, chosen = wanted.nonzero()[:, 0], weights[wanted][:, None]
        hessian = weights.new_empty(len(groups), layout.size, layout.size)
        if self._suits_kernel(weights):
            from lagwise.models.networks.curvature_kernel import gauss_newton

            of_members = (chosen[:, 0], self.columns[groups], self.targets[groups], hessian)
            each, (x, y, _, *rest) = [one.detach().numpy() for one in of_members], self._arrays[1]
            in_shares(
                lambda part: gauss_newton(*(one[part] for one in each), x, y, *rest),
                len(groups),
                hessian.numel() * self.rows // (8 * THREAD_WORK),
            )
        else:
            self._add_gauss_newton(chosen, groups, hessian.zero_())
        hessian.diagonal(dim1=1, dim2=2).add_(self._decays[groups])
        return hessian.mul_(2 / self.count[groups, None, None])

    def adam(
        self, weights: Tensor, mean: Tensor, square: Tensor, steps: Sequence[AdamStep]
    ) -> Tensor:
        if not self._suits_kernel(weights):
            return super().adam(weights, mean, square, steps)
        state = [part.numpy() for part in (weights, mean, square)]
        batches = [cast(NetworkObjective, step.batch)._arrays for step in steps]
        loss, gradient = np.empty(weights.shape[:2], np.float32), np.empty_like(state[0])

        # A thread takes its groups through all the steps, and so waits for the others only once.
        def descend(groups: slice) -> None:
            own = [part[groups] for part in (*state, gradient)]
            for arrays, (_, rate, number) in zip(batches, steps, strict=True):
                _by_kernel(state[0], loss, gradient, groups, *arrays)
                kernel.adam(*own, rate, number, BETAS, EPSILON)

        work = weights.numel() * sum(step.batch.rows for step in steps)
        in_shares(descend, len(weights), work // THREAD_WORK)
        return torch.from_numpy(loss)

    def _on(self, x: Tensor, y: Tensor) -> "NetworkObjective":
        """The same loss on some of the rows."""
        share = x.shape[1] / self.rows
        return replace(self, x=x, y=y, decay=self.decay * share, count=self.count * share)

    def _suits_kernel(self, weights: Tensor) -> bool:
        return suits_kernel(weights) and self.layout.targets == 1

    @cached_property
    def _arrays(self) -> tuple[list[np.ndarray], list[Any]]:
        """The kernel's arguments: those with a line for each group, and those that all share."""
        of_groups = (self.columns, self.targets, self.decay, self.count)
        shared = [part.contiguous().numpy() for part in (self.x, self.y, self.penalised)]
        huber = np.float32(np.inf if self.huber is None else self.huber)
        return [p.contiguous().numpy() for p in of_groups], [*shared, self.layout.units, huber]

    @property
    def _decays(self) -> Tensor:
        return self.decay[:, None] * self.penalised

    def _row_tiles(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.rows <= TILE_ROWS:
            return iter([(self.x, self.y)])
        return zip(self.x.split(TILE_ROWS, dim=1), self.y.split(TILE_ROWS, dim=1), strict=True)

    def _forward(self, weights: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first layer's units, its neurons' sigmoids, and the residuals (0 if unobserved)."""
        neurons, (first, output, bias) = self.layout.neurons, self.layout.split(weights)
        units = torch.bmm((2 * first).flatten(1, 2), x).unflatten(1, first.shape[1:3])
        residual = (bias - output.sum(dim=-1))[..., None] - y[:, None]
        if self.layout.skip:
            residual.add_(units[:, :, neurons:], alpha=0.5)
        # One pass over all units is quicker than a strided pass over the neurons alone.
        sigmoids = units.sigmoid_()[:, :, :neurons]
        residual.add_(output @ sigmoids, alpha=2)
        return units, sigmoids, residual.nan_to_num_(0.0, torch.inf, -torch.inf)

    def _accumulate(
        self, weights: Tensor, x: Tensor, y: Tensor, loss: Tensor, gradient: Tensor
    ) -> None:
        """Add one tile's summed error, and half its gradient."""
        layout = self.layout
        units, sigmoids, residual = self._forward(weights, x, y)
        if self.huber is None:
            force = residual
            loss += (residual * residual).sum(dim=(2, 3))
        else:
            force = residual.clamp(-self.huber, self.huber)
            loss += residual.mul_(2).sub_(force).mul_(force).sum(dim=(2, 3))
        _, output, _ = layout.split(weights)
        of_first, of_output, of_bias = layout.split(gradient)
        total = force.sum(dim=-1)
        of_bias += total
        of_output.add_(force @ sigmoids.mT, alpha=2).sub_(total[..., None])
        # With one target, its output weights can scale the small product instead of the tile.
        single, outgoing = layout.targets == 1, 4 * output.mT
        upstream = force.expand_as(sigmoids) if single else outgoing @ force
        torch.ops.aten.sigmoid_backward.grad_input(upstream, sigmoids, grad_input=sigmoids)
        if layout.skip:
            units[:, :, layout.neurons :] = force
        product = torch.bmm(units.flatten(1, 2), x.mT).view_as(of_first)
        if single:
            product[:, :, : layout.neurons] *= outgoing
        of_first += product

    def _add_gauss_newton(self, weights: Tensor, groups: Tensor, matrices: Tensor) -> None:
        for x, y in self._row_tiles():
            for part in _slices(len(groups), self.layout.size * x.shape[1] // 2):
                inputs = _gather(x, self.columns[groups[part]])
                truth = _gather(y, self.targets[groups[part]])
                jacobian = self._jacobian(weights[part], inputs, truth)
                matrices[part].baddbmm_(jacobian, jacobian.mT)

    def _jacobian(self, weights: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(members, parameters, rows), each row scaled by the root of its weight in the loss."""
        layout = self.layout
        _, sigmoids, residual = self._forward(weights, x, y)
        hidden, root = 2 * sigmoids[:, 0] - 1, y.isfinite().to(x.dtype)
        if self.huber is not None:
            root *= (self.huber / residual[:, 0].abs()).clamp_max(1).sqrt()
        slopes = (1 - hidden * hidden) * layout.split(weights)[1][:, 0].mT * root
        if layout.skip:
            slopes = torch.cat([slopes, root], dim=1)
        jacobian = x.new_empty(len(x), layout.size, x.shape[-1])
        first = layout.units * (layout.inputs + 1)
        of_first = jacobian[:, :first].unflatten(1, (layout.units, layout.inputs + 1))
        torch.mul(slopes[:, :, None], x[:, None], out=of_first)
        torch.mul(hidden, root, out=jacobian[:, first:-1])
        jacobian[:, -1:] = root
        return jacobian


def _by_kernel(
    weights: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    groups: slice,
    of_groups: list[np.ndarray],
    shared: list[Any],
) -> None:
    """Fills in the `loss` and the `gradient` of some `groups`."""
    kernel.evaluate(*(part[groups] for part in (weights, *of_groups, loss, gradient)), *shared)


def _dealt(table: Tensor, dealt: Sequence[Tensor]) -> list[Tensor]:
    """For each list of rows, the lines of a table at those."""
    lines, rows = table.detach().contiguous().numpy(), torch.cat(list(dealt)).numpy()
    cuts, blocks = np.cumsum([0, *map(len, dealt)]), np.empty(len(lines) * len(rows), lines.dtype)
    in_shares(
        lambda part: kernel.deal(lines, part.start, part.stop, rows, cuts, blocks),
        len(lines),
        blocks.size // THREAD_WORK,
    )
    parts = np.split(blocks, cuts[1:-1] * len(lines))
    return [torch.from_numpy(part.reshape(len(lines), -1)) for part in parts]


def _slices(count: int, cells_each: int) -> Iterator[slice]:
    tiles = -(-count * cells_each // TILE_CELLS)
    size = -(-count // max(tiles, 1))
    return (slice(start, start + size) for start in range(0, count, size))


def _gather(lines: Tensor, index: Tensor) -> Tensor:
    if not lines.is_contiguous():
        return lines[index]
    return lines.index_select(0, index.flatten()).unflatten(0, index.shape)
