"""The loss of a population of tanh networks, with its derivatives written out by hand.

The usual case, one target in float32 on the CPU, runs in the compiled loops of `kernel.py`. The
rest runs in torch, on tiles that fit the processor's cache. There tanh(z) is 2 sigmoid(2 z) - 1,
which some processors compute several times faster. With autograd, training on the CPU in float64 or
with several targets would take up to twice as long.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagwise.core.threads import in_shares
from lagwise.models.networks import kernel
from lagwise.optim.population import BETAS, EPSILON, AdamStep, Layout, Objective
from lagwise.optim.rounds import suits_kernel

# A further thread is worth waking for so many weights, or cells of the curvature, times rows.
THREAD_WORK, THREAD_CURVATURE = 1_500_000, 12_000_000
# Of more restarts than this, each goes as a group of its own, so that threads can share them.
MOST_TOGETHER = 32


@dataclass(frozen=True)
class NetworkLayout(Layout):
    targets: int
    neurons: int
    inputs: int
    skip: bool

    @property
    def units(self) -> int:
        """Rows of the first layer: the neurons, then a linear unit for each target's skip path."""
        return self.neurons + self.targets if self.skip else self.neurons

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the first layer (each unit's bias first), the output weights and their bias."""
        return [(self.units, self.inputs + 1), (self.targets, self.neurons), (self.targets,)]


class NetworkObjective(Objective):
    """`(sum of errors + decay * |weights|^2) / count`, where an error is squared or Huber's."""

    @property
    def huber(self) -> float | None:
        return self.population.settings["huber"]

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        groups, members, _ = weights.shape
        if not self._suits_kernel(weights):
            return self._evaluate_in_torch(weights)
        if members > MOST_TOGETHER:
            apart = self.take(torch.arange(groups).repeat_interleave(members))
            losses, gradients = apart.evaluate(weights.flatten(0, 1)[:, None])
            return losses.view(groups, members), gradients.view_as(weights)
        array = weights.detach().contiguous().numpy()
        loss = np.empty((groups, members), array.dtype)
        gradient = np.empty_like(array)
        fill = partial(self._evaluate_in_kernel, array, loss, gradient)
        in_shares(fill, groups, array.size * self.rows // THREAD_WORK)
        return torch.from_numpy(loss), torch.from_numpy(gradient)

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        if self.layout.targets > 1:
            return super().curvature(weights, wanted)
        # From here on, each wanted member is a group of its own.
        members = self.take(wanted.nonzero()[:, 0])
        weights = weights[wanted]
        count, size = weights.shape
        hessian = weights.new_empty(count, size, size)
        if suits_kernel(weights):
            arrays = [part.numpy() for part in (weights, members.columns, members.targets, hessian)]
            in_shares(
                lambda part: kernel.gauss_newton(*(array[part] for array in arrays), *self._shared),
                count,
                hessian.numel() * self.rows // THREAD_CURVATURE,
            )
        else:
            hessian.zero_()
            for part, x, y in members.tiles(size):
                jacobian = self._jacobian(weights[part, None], x, y)
                hessian[part].baddbmm_(jacobian, jacobian.mT)
        hessian.diagonal(dim1=1, dim2=2).add_(members._decays)
        return hessian.mul_(2 / members.count[:, None, None])

    def adam(
        self, weights: Tensor, mean: Tensor, square: Tensor, steps: Sequence[AdamStep]
    ) -> Tensor:
        if not self._suits_kernel(weights):
            return super().adam(weights, mean, square, steps)
        array = weights.numpy()
        loss, gradient = np.empty_like(array[..., 0]), np.empty_like(array)

        # A thread takes its groups through all the steps, and so waits for the others only once.
        def descend(groups: slice) -> None:
            state = [
                part[groups].ravel() for part in (array, mean.numpy(), square.numpy(), gradient)
            ]
            for batch, rate, number in steps:
                batch._evaluate_in_kernel(array, loss, gradient, groups)
                kernel.adam(*state, rate, number, *BETAS, EPSILON)

        work = array.size * sum(step.batch.rows for step in steps)
        in_shares(descend, len(array), work // THREAD_WORK)
        return torch.from_numpy(loss)

    def _suits_kernel(self, weights: Tensor) -> bool:
        return suits_kernel(weights) and self.layout.targets == 1

    @cached_property
    def _shared(self) -> tuple[Any, ...]:
        """The kernels' last arguments, which all groups share."""
        return self.x.numpy(), self.y.numpy(), self.layout.units, np.float32(self.huber or np.inf)

    @cached_property
    def _by_group(self) -> list[np.ndarray]:
        return [part.numpy() for part in (self.columns, self.targets, self.decay, self.count)]

    def _evaluate_in_kernel(
        self, weights: np.ndarray, loss: np.ndarray, gradient: np.ndarray, groups: slice
    ) -> None:
        """Fills in the `loss` and the `gradient` of some `groups`."""
        arrays = (array[groups] for array in (weights, *self._by_group, loss, gradient))
        kernel.evaluate(*arrays, self.population.penalised.numpy(), *self._shared)

    @property
    def _decays(self) -> Tensor:
        return self.decay[:, None] * self.population.penalised

    def _evaluate_in_torch(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        loss = weights.new_zeros(weights.shape[:2])
        gradient = torch.zeros_like(weights)
        for groups, x, y in self.tiles(weights.shape[1] * self.layout.units):
            self._accumulate(weights[groups], x, y, loss[groups], gradient[groups])
        # Rounding leaves padding a tiny gradient, which Adam would take a full step along.
        present = self.layout.split(weights)[0][:, :, None, : self.layout.neurons].any(dim=-1)
        self.layout.split(gradient)[1].mul_(present)
        pull = weights * self._decays[:, None]
        loss += (pull * weights).sum(dim=-1)
        gradient.add_(pull).mul_(2 / self.count[:, None, None])
        return loss / self.count[:, None], gradient

    def _forward(self, weights: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first layer's units, its neurons' sigmoids, and the residuals (0 if unobserved)."""
        neurons = self.layout.neurons
        first, output, bias = self.layout.split(weights)
        units = torch.bmm((2 * first).flatten(1, 2), x).unflatten(1, first.shape[1:-1])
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
        layout, neurons = self.layout, self.layout.neurons
        units, sigmoids, residual = self._forward(weights, x, y)
        # Half of each error's derivative. Without a threshold, the error is `residual**2`.
        force = residual if self.huber is None else residual.clamp(-self.huber, self.huber)
        loss += (2 * residual).sub_(force).mul_(force).sum(dim=(-2, -1))
        first_gradient, output_gradient, bias_gradient = layout.split(gradient)
        total = force.sum(dim=-1)
        bias_gradient += total
        output_gradient.add_(force @ sigmoids.mT, alpha=2).sub_(total[..., None])
        # With one target, its output weights can scale the small product instead of the tile.
        single = layout.targets == 1
        outgoing = 4 * layout.split(weights)[1].mT
        upstream = force.expand_as(sigmoids) if single else outgoing @ force
        torch.ops.aten.sigmoid_backward.grad_input(upstream, sigmoids, grad_input=sigmoids)
        if layout.skip:
            units[:, :, neurons:] = force
        product = torch.bmm(units.flatten(1, 2), x.mT).view_as(first_gradient)
        if single:
            product[:, :, :neurons] *= outgoing
        first_gradient += product

    def _jacobian(self, weights: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(members, parameters, rows), each row scaled by the root of its weight in the loss."""
        layout = self.layout
        _, sigmoids, residual = self._forward(weights, x, y)
        hidden = 2 * sigmoids[:, 0] - 1
        root = y.isfinite().to(x.dtype)
        if self.huber is not None:
            root *= (self.huber / residual[:, 0].abs()).clamp_max(1).sqrt()
        slopes = (1 - hidden * hidden) * layout.split(weights)[1][:, 0].mT * root
        if layout.skip:
            slopes = torch.cat([slopes, root], dim=1)
        jacobian = x.new_empty(len(x), layout.size, x.shape[-1])
        first, output, bias = (part.movedim(1, -1) for part in layout.split(jacobian.mT))
        torch.mul(slopes[:, :, None], x[:, None], out=first)
        output[:, 0], bias[:] = hidden * root, root
        return jacobian
