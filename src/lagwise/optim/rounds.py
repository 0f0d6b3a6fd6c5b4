"""What the population's torch optimisers share: a step is a round of several iterations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.optim.optimizer import ParamsT

from lagwise.optim.objective import Objective

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

# Groups that have ended are set aside once no more than this share is still running.
STILL_RUNNING = 0.85
# Callbacks expect these of every optimiser. Only Adam has a rate, and the decay is in the loss.
CALLBACKS_READ = {"lr": 1.0, "weight_decay": 0.0}


class RoundOptimizer(torch.optim.Optimizer, ABC):
    """Minimises each member's own loss, with a state of its own for each.

    The closure fills the gradients and returns the losses as (groups, members). It may leave out
    the groups that are not in `running`. Each `step` is given all training rows.

    Args:
        params: A population's one parameter. Or, for separate modules, a parameter group for each
            that is marked `"member": True`.
        iterations: The most iterations over all steps.
        moving: Whether the loss changes from one step to the next, so that no member ends for good.
    """

    iterations_per_step: ClassVar[int]
    # How many iterations a call of `iterate` makes, unless fewer are left.
    iterations_at_once: ClassVar[int] = 1

    def __init__(
        self, params: ParamsT, iterations: float = math.inf, moving: bool = False, **defaults: Any
    ) -> None:
        super().__init__(params, CALLBACKS_READ | defaults)
        self.iterations = iterations
        self.moving = moving

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = [CALLBACKS_READ | group for group in state_dict["param_groups"]]
        super().load_state_dict(state_dict | {"param_groups": groups})

    @abstractmethod
    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Any) -> dict[str, Tensor]:
        """The first state: `weights`, `loss`, `active` and more, each with the groups first."""

    @abstractmethod
    def iterate(self, state: dict[str, Tensor], evaluate: Evaluate, objective: Any) -> None:
        """Update the state, leaving members that are not active as they are."""

    @property
    def iteration(self) -> int:
        return self._overall.get("iteration", 0)

    @property
    def running(self) -> Tensor | None:
        """The numbers of the groups that are still trained, or None if all are."""
        return self._overall.get("running")

    @property
    def finished(self) -> bool:
        return self.iteration >= self.iterations or self._overall.get("converged", False)

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor] | None = None, objective: Objective | None = None
    ) -> Tensor:
        """Make a few iterations.

        Args:
            closure: Computes the losses and their gradients at the present weights. Without one,
                the `objective` does.
            objective: The loss of the running groups, for methods that need more than gradients.

        Returns:
            Each member's loss, as (groups, members).
        """
        overall, running = self._overall, self.running
        if self.finished:
            return overall["losses"]
        rows = slice(None) if running is None else running

        def evaluate(trial: Tensor) -> tuple[Tensor, Tensor]:
            if closure is None:
                assert objective is not None
                return objective.evaluate(trial)
            self._write(trial, rows)
            with torch.enable_grad():
                losses = closure().detach()
            gradient = self._read(lambda p: torch.zeros_like(p) if p.grad is None else p.grad)
            # Taken over, so that the next closure cannot overwrite it.
            self.zero_grad()
            return losses if len(losses) == len(trial) else losses[rows], gradient[rows]

        weights = self._read(Tensor.detach)[rows].clone()
        state = self._members
        # A callback may have changed the weights since the last step.
        if not state or not torch.equal(weights.nan_to_num(), state["weights"].nan_to_num()):
            state.update(self.begin(weights, evaluate, objective))
        elif self.moving:
            state["loss"], state["gradient"] = evaluate(weights)
            state["active"] = state["loss"].isfinite()
        last = int(min(self.iteration + self.iterations_per_step, self.iterations))
        while self.iteration < last:
            self.iterate(state, evaluate, objective)
            overall["iteration"] = min(self.iteration + self.iterations_at_once, last)
        self._write(state["weights"], rows)
        overall.setdefault("losses", state["loss"].clone())[rows] = state["loss"]
        if not self.moving:
            self._set_aside_ended(state)
        return overall["losses"]

    def _set_aside_ended(self, state: dict[str, Tensor]) -> None:
        active = state["active"].any(dim=1).nonzero()[:, 0]
        if not len(active):
            self._overall["converged"] = True
        elif len(active) <= STILL_RUNNING * len(state["active"]):
            self._overall["running"] = active if self.running is None else self.running[active]
            state.update({name: value[active] for name, value in state.items()})

    # Kept under names, since torch casts what it keeps under a parameter to that parameter's type.
    @property
    def _overall(self) -> dict[str, Any]:
        return self.state["overall"]  # type: ignore[index]

    @property
    def _members(self) -> dict[str, Tensor]:
        return self.state["members"]  # type: ignore[index]

    def _read(self, part: Callable[[Tensor], Tensor]) -> Tensor:
        """The weights or their gradients, as (groups, members, parameters)."""
        if not self.param_groups[0].get("member"):
            return part(self.param_groups[0]["params"][0])
        flat = [
            torch.cat([part(p).flatten() for p in group["params"]]) for group in self.param_groups
        ]
        return pad_sequence(flat, batch_first=True)[:, None]

    def _write(self, weights: Tensor, rows: Tensor | slice) -> None:
        if not self.param_groups[0].get("member"):
            self.param_groups[0]["params"][0][rows] = weights
            return
        for number, (flat,) in zip(
            torch.arange(len(self.param_groups))[rows], weights, strict=True
        ):
            start = 0
            for parameter in self.param_groups[number]["params"]:
                parameter.copy_(flat[start : start + parameter.numel()].view_as(parameter))
                start += parameter.numel()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each member's inner product."""
    return (a * b).sum(dim=-1)


def suits_kernel(weights: Tensor) -> bool:
    """Whether the compiled loops can take the place of torch's operations."""
    return weights.is_cpu and weights.dtype == torch.float32
