"""Many small, independent models as one torch module."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.optim.objective import Objective
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem, Task


class Group(NamedTuple):
    """The restarts of one model: its columns of x and of y, its size, and its weight decay.

    The size counts a network's neurons, or a mixture's components.
    """

    columns: list[int]
    targets: list[int]
    size: int
    decay: float

    @classmethod
    def of(cls, task: Task, size: int, decay: float) -> "Group":
        return cls(task.columns.tolist(), [int(n) for n in task.targets], size, decay)


class Population(nn.Module, ABC):
    """Its one parameter, `weights`, has the shape (groups, restarts, parameters).

    A subclass takes `groups`, `restarts` and plain `settings`, so that a checkpoint can rebuild it.
    """

    kind: ClassVar[str]
    remedy: ClassVar[str]

    # How many training rows there are, and how many observed targets each group has in them.
    rows: Tensor
    counts: Tensor
    decays: Tensor

    def __init__(
        self, groups: Sequence[Group], restarts: int, parameters: int, **settings: Any
    ) -> None:
        super().__init__()
        self.groups = list(groups)
        self.settings = {"restarts": restarts} | settings
        shape = (len(groups), restarts, parameters)
        self.weights = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("rows", torch.ones((), dtype=torch.float64))
        self.register_buffer("counts", torch.ones(len(groups), dtype=torch.float64))
        decays = torch.tensor([group.decay for group in groups], dtype=torch.float64)
        self.register_buffer("decays", decays, persistent=False)

    @torch.no_grad()
    def start(self, problem: Problem, seed: int) -> Self:
        """Draw the starting weights for the training rows in `problem`."""
        observed = np.isfinite(problem.y).sum(axis=0)
        counts = [max(observed[group.targets].sum(), 1) for group in self.groups]
        self.counts.copy_(torch.tensor(counts))
        self.rows.fill_(len(problem.x))
        self.weights.copy_(self._starting_weights(problem, seed))
        return self

    @abstractmethod
    def objective(self, x: Tensor, y: Tensor) -> Objective:
        """The training loss on a batch of (rows, candidates) and (rows, outputs)."""

    @abstractmethod
    def members(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        """Every member's predictions, as (groups, restarts, targets, rows)."""

    def forward(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        """Each group's mean over its restarts that have not diverged, as (rows, outputs)."""
        return self.members(x, groups).nanmean(dim=1).flatten(0, 1).T

    def losses(self, objective: Objective, groups: Tensor | None = None) -> Tensor:
        """Each member's loss, for autograd. With `groups`, the objective is of those alone."""
        weights = self.weights if groups is None else self.weights[groups]
        return _KnownGradient.apply(weights, objective)

    def predictors(self, losses: Tensor, note: Callable[[Notice], None]) -> list[Predictor]:
        """Each group as a NumPy predictor. `losses` ranks the restarts; diverged ones drop out."""
        predictors = []
        # NumPy has no bfloat16, and a forecast should not add up in 16 bits.
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        trained = zip(
            self.groups, self.weights.detach().to("cpu", dtype), losses.cpu(), strict=True
        )
        for group, weights, restart_losses in trained:
            sound = restart_losses.isfinite() & weights.isfinite().all(dim=1)
            if not sound.any():
                raise LagwiseError(f"Every restart of a {self.kind} diverged. {self.remedy}")
            if not sound.all():
                note(Notice("diverged", f"A {self.kind} diverged in training and was dropped."))
            order = restart_losses.argsort(stable=True)
            predictors.append(self._predictor(group, weights[order[sound[order]]]))
        return predictors

    def _share(self, x: Tensor) -> Tensor:
        """A batch's share of the training rows. `len(x) / rows` would round twice."""
        return self.rows.new_full((), len(x)) / self.rows

    @abstractmethod
    def _starting_weights(self, problem: Problem, seed: int) -> Tensor: ...

    @abstractmethod
    def _predictor(self, group: Group, weights: Tensor) -> Predictor:
        """From a group's sound restarts, the lowest training loss first."""


class _KnownGradient(torch.autograd.Function):
    """Hands autograd the gradient that an objective computes along with its loss."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, objective: Objective) -> Tensor:
        losses, gradient = objective.evaluate(weights.detach())
        ctx.save_for_backward(gradient)
        return losses

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0] * upstream[..., None], None
