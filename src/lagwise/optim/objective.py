"""The loss of a population on some rows.

Weights have the shape (groups, members of a group, parameters). The members of a group read the
same data, so one matrix product serves them all. Nothing else joins members: each ends as it would
have ended alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from lagwise.core.errors import LagwiseError

BETAS, EPSILON = (0.9, 0.99), 1e-8
# A tile has at most so many rows, and as many groups as keep its work within so many numbers.
TILE_ROWS, TILE_CELLS = 2048, 1_000_000


class AdamStep(NamedTuple):
    """One update of Adam: its minibatch, its learning rate, and its number from 1 on."""

    batch: "Objective"
    rate: float
    number: int


class Objective(ABC):
    """A loss for each member of a population."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many rows minibatches are drawn from."""

    @abstractmethod
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's loss and gradient."""

    @abstractmethod
    def minibatch(self, rows: Tensor) -> "Objective":
        """An unbiased estimate of this objective from some of its rows."""

    def minibatches(self, dealt: Sequence[Tensor]) -> "Sequence[Objective]":
        """One for each list of rows."""
        # Gathering all rows in one pass reads each column once, while it is in the cache.
        shuffled = self.minibatch(rows := torch.cat(list(dealt)))
        runs = torch.arange(len(rows), device=rows.device).split([*map(len, dealt)])
        return [shuffled.minibatch(run) for run in runs]

    @abstractmethod
    def take(self, groups: Tensor) -> "Objective":
        """The objective of these groups alone."""

    def adam(
        self, weights: Tensor, mean: Tensor, square: Tensor, steps: Sequence[AdamStep]
    ) -> Tensor:
        """Update the weights and Adam's two moments in place, and give the last step's losses.

        The `steps` are on minibatches of this objective, which may know a quicker way through them.
        """
        for batch, rate, number in steps:
            loss, gradient = batch.evaluate(weights)
            adam(
                [weights],
                [gradient.contiguous()],
                [mean],
                [square],
                [],
                [torch.tensor(number - 1.0, device=weights.device)],
                fused=True,
                amsgrad=False,
                beta1=BETAS[0],
                beta2=BETAS[1],
                lr=rate,
                weight_decay=0.0,
                eps=EPSILON,
                maximize=False,
            )
        return loss

    def tiles(self, groups: int, width: int) -> Iterator[tuple[slice, slice]]:
        """Slices of groups and of rows that fit the cache, at `width` numbers a group and row."""
        step = max(TILE_CELLS // max(width * min(self.rows, TILE_ROWS), 1), 1)
        for first in range(0, groups, step):
            for start in range(0, self.rows, TILE_ROWS):
                yield slice(first, first + step), slice(start, start + TILE_ROWS)

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        """Gauss-Newton Hessians, (count, parameters, parameters), of the members in a mask."""
        raise LagwiseError("optimizer=lm needs a least-squares model. Use lbfgs or adam.")
