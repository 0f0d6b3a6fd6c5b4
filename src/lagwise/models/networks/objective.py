"""The loss of a population of tanh networks, and its derivatives.

The usual case, one target in float32 on the CPU, runs in the compiled loops of `kernel.py`. The
rest is left to autograd, on tiles that fit the processor's cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from lagwise.core.threads import in_shares
from lagwise.models.networks import kernel
from lagwise.optim.population import BETAS, EPSILON, AdamStep, Objective
from lagwise.optim.rounds import suits_kernel

# A further thread is worth waking for so many weights, or cells of the curvature, times rows.
THREAD_WORK, THREAD_CURVATURE = 1_500_000, 12_000_000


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
        return self.neurons + self.targets if self.skip else self.neurons

    @property
    def size(self) -> int:
        return self.units * (self.inputs + 1) + self.targets * (self.neurons + 1)

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of the first layer (each unit's bias first), the output weights and their bias."""
        units, targets = self.units, self.targets
        first, output, bias = weights.split(
            [units * (self.inputs + 1), targets * self.neurons, targets], -1
        )
        return first.unflatten(-1, (units, -1)), output.unflatten(-1, (targets, -1)), bias

    def predict(self, weights: Tensor, x: Tensor) -> Tensor:
        """(groups, members, targets, rows), from each group's `x` as (1 + inputs, rows)."""
        first, output, bias = self.split(weights)
        units = (first.flatten(1, 2) @ x).unflatten(1, first.shape[1:3])
        neurons, skip = units.tensor_split([self.neurons], dim=2)
        result = output @ neurons.tanh() + bias[..., None]
        return result + skip if self.skip else result

    def penalised(self) -> Tensor:
        """1 for each weight and 0 for each bias."""
        mask = torch.ones(self.size, dtype=torch.float64)
        first, _, bias = self.split(mask)
        first[:, 0] = bias[:] = 0
        return mask


@dataclass(frozen=True, eq=False)
class NetworkObjective(Objective):
    """`(sum of errors + decay * |weights|^2) / count`, where an error is squared or Huber's.

    All groups share `x` and `y`, each (variables, rows). `columns` and `targets` number each
    group's own lines of them, and its first input is a line of ones. `penalised` marks all
    weights but the biases. With squared errors, the threshold `huber` is infinite.
    """

    by_group = ("columns", "targets")

    layout: Layout
    columns: Tensor
    targets: Tensor
    penalised: Tensor
    huber: float

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        groups, members, _ = weights.shape
        if not self._suits_kernel(weights):
            return self._by_autograd(weights, self._penalty, self._errors, self.layout.units)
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
                jacobian = self._jacobian(weights[part], x, y)
                hessian[part].baddbmm_(jacobian.mT, jacobian)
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
        return self.x.numpy(), self.y.numpy(), self.layout.units, np.float32(self.huber)

    @cached_property
    def _by_group(self) -> list[np.ndarray]:
        return [part.numpy() for part in (self.columns, self.targets, self.decay, self.count)]

    def _evaluate_in_kernel(
        self, weights: np.ndarray, loss: np.ndarray, gradient: np.ndarray, groups: slice
    ) -> None:
        """Fills in the `loss` and the `gradient` of some `groups`."""
        arrays = (array[groups] for array in (weights, *self._by_group, loss, gradient))
        kernel.evaluate(*arrays, self.penalised.numpy(), *self._shared)

    @property
    def _decays(self) -> Tensor:
        return self.decay[:, None] * self.penalised

    def _read(self, groups: slice, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return x[self.columns[groups]], y[self.targets[groups, None]]

    def _penalty(self, weights: Tensor) -> Tensor:
        return (weights.square() * self._decays[:, None]).sum(dim=-1)

    def _errors(self, weights: Tensor, x: Tensor, y: Tensor) -> Tensor:
        predictions = self.layout.predict(weights, x)
        truth = torch.where(y.isnan(), predictions.detach(), y)
        return 2 * huber_loss(predictions, truth, "none", self.huber).sum(dim=(-2, -1))

    @torch.enable_grad()
    def _jacobian(self, weights: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(members, rows, parameters), each row scaled by the root of its weight in the loss."""
        # Each row has a copy of the weights, and so gets a gradient of its own.
        copies = weights[:, None].repeat(1, x.shape[-1], 1).requires_grad_()
        predictions = self.layout.predict(
            copies.flatten(0, 1)[:, None], x.mT.flatten(0, 1)[..., None]
        )
        errors = predictions.view_as(y) - y
        roots = (self.huber / errors.abs()).clamp_max(1).sqrt().nan_to_num()
        return torch.autograd.grad(errors, copies, roots)[0]
