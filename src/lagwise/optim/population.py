"""What the population optimisers share.

Weights have the shape (groups, members of a group, parameters). The members of a group read the
same data, which lets an objective serve them with one matrix product. Nothing else joins members:
each ends as it would have ended alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from lagwise.errors import LagwiseError
from lagwise.regression.jobs import Job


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

    @abstractmethod
    def take(self, groups: Tensor) -> "Objective":
        """The objective of these groups alone."""

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        """Gauss-Newton Hessians, (count, parameters, parameters), of the members in a mask."""
        raise LagwiseError("optimizer=lm needs a least-squares model. Use lbfgs or adam.")


class PopulationJob(Job):
    """Runs an optimiser's `iterate`, and stops paying for groups whose members have all ended.

    Subclasses keep all their tensors in `state`, each with the groups as its first axis. It holds
    at least `weights`, `loss` and `active`.
    """

    iterations_per_round: ClassVar[int]

    def __init__(self, objective: Objective, weights: Tensor, iterations: int) -> None:
        self.objective = objective
        self.iterations = iterations
        self.iteration = 0
        self.weights = weights.clone()
        self.losses = weights.new_full(weights.shape[:2], torch.nan)
        self.groups = torch.arange(len(weights), device=weights.device)
        self.state: dict[str, Tensor] = {}

    @abstractmethod
    def begin(self, weights: Tensor) -> dict[str, Tensor]:
        """The state before the first iteration."""

    @abstractmethod
    def iterate(self) -> None:
        """Update `state` once, leaving members that are not active as they are."""

    @property
    def progress(self) -> float:
        return self.iteration / self.iterations

    @property
    def loss(self) -> float:
        return float(self.losses.nanmedian())

    @torch.no_grad()
    def advance(self) -> None:
        if self.iteration == 0:
            self.state = self.begin(self.weights.clone())
        for _ in range(min(self.iterations_per_round, self.iterations - self.iteration)):
            self.iterate()
            self.iteration += 1
        self.weights[self.groups] = self.state["weights"]
        self.losses[self.groups] = self.state["loss"]
        running = self.state["active"].any(dim=1).nonzero()[:, 0]
        if self.done or not len(running):
            self.iteration, self.state = self.iterations, {}
        elif len(running) <= 0.85 * len(self.groups):
            self.groups = self.groups[running]
            self.objective = self.objective.take(running)
            self.state = {name: value[running] for name, value in self.state.items()}

    def state_dict(self) -> dict[str, Any]:
        names = ("iteration", "weights", "losses", "groups", "state")
        return {name: getattr(self, name) for name in names}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.weights.device
        self.iteration = state["iteration"]
        self.weights, self.losses = state["weights"].to(device), state["losses"].to(device)
        self.groups = state["groups"].to(device)
        self.state = {name: value.to(device) for name, value in state["state"].items()}
        if not self.done:
            self.objective = self.objective.take(self.groups)


def sound_members(
    weights: Tensor, losses: Tensor, kind: str, remedy: str, note: Callable[[str], None]
) -> Tensor:
    """The mask of a group's members that did not diverge. Losing them all is an error."""
    sound = losses.isfinite() & weights.isfinite().all(dim=1)
    if not sound.any():
        raise LagwiseError(f"Every restart of a {kind} diverged. {remedy}")
    if not sound.all():
        note(f"A {kind} diverged in training and was dropped.")
    return sound


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each member's inner product."""
    return (a * b).sum(dim=-1)
