"""What the population's torch optimisers share: a step is a round of several iterations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.optim.optimizer import ParamsT

from lagwise.core.deadline import check_time
from lagwise.optim.population import ALL, Groups

State = dict[str, Tensor]
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

# Groups that have ended are set aside once no more than this share is still running.
STILL_RUNNING = 0.85


class RoundOptimizer(torch.optim.Optimizer, ABC):
    """Minimises each member's own loss, with a state of its own for each.

    The closure fills the gradients and returns the losses as (groups, members). It may leave out
    the groups that are not in `running`. Each `step` is given all training rows.

    Args:
        params: A population's one parameter. Or, for separate modules, a parameter group for each
            that is marked `"member": True`.
        settings: The `lagwise.optim.Optimizer` that builds it.
        seed: Seeds what it draws at random.
        endless: Whether to go on beyond the settings' `iterations`.
    """

    iterations_per_step: ClassVar[int]
    # Whether the loss changes from one step to the next, so that no member ends for good.
    moving = False

    def __init__(self, params: ParamsT, settings: Any, seed: int, endless: bool = False) -> None:
        # Callbacks expect both. Only Adam has a rate, and the decay is part of the loss.
        super().__init__(params, {"lr": 1.0, "weight_decay": 0.0})
        self.settings, self.seed = settings, seed
        self.iterations = math.inf if endless else settings.iterations

    @abstractmethod
    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Any) -> State:
        """The first state beside the `weights`: `active` and more, each with the groups first."""

    @abstractmethod
    def iterate(self, state: State, evaluate: Evaluate, objective: Any, numbers: range) -> None:
        """Make the iterations with these `numbers`. Inactive members stay as they are."""

    @property
    def iteration(self) -> int:
        return self._overall.get("iteration", 0)

    @property
    def running(self) -> Groups:
        """The groups that are still trained."""
        return self._overall.get("running", ALL)

    @property
    def finished(self) -> bool:
        return self.iteration >= self.iterations or self._overall.get("converged", False)

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor] | None = None, objective: Any = None
    ) -> Tensor:
        """Make a few iterations.

        Args:
            closure: Computes the losses and their gradients at the present weights. Without one,
                the `objective` does.
            objective: The loss of the running groups, for methods that need more than gradients.

        Returns:
            Each member's loss, as (groups, members).
        """
        check_time()
        overall, state = self._overall, self.state["members"]  # type: ignore[index]
        if self.finished:
            return overall["losses"]
        evaluate = partial(self._evaluate, closure) if closure else objective.evaluate
        weights = self._read(Tensor.detach).clone()
        # A callback may have changed the weights since the last step.
        if not state or not torch.equal(weights.nan_to_num(), state["weights"].nan_to_num()):
            state.clear()
            state.update(self.begin(weights, evaluate, objective), weights=weights)
        elif self.moving:
            state.update(evaluated(*evaluate(weights)))
        stop = int(min(self.iteration + self.iterations_per_step, self.iterations))
        self.iterate(state, evaluate, objective, range(self.iteration, stop))
        overall["iteration"] = stop
        self._write(state["weights"])
        overall.setdefault("losses", state["loss"].clone())[self.running] = state["loss"]
        if not self.moving:
            self._set_aside_ended(state)
        return overall["losses"]

    def _evaluate(self, closure: Callable[[], Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        self._write(weights)
        with torch.enable_grad():
            losses = closure().detach()
        gradient = self._read(lambda p: torch.zeros_like(p) if p.grad is None else p.grad)
        # Taken over, so that the next closure cannot overwrite it.
        self.zero_grad()
        return losses if len(losses) == len(weights) else losses[self.running], gradient

    def _set_aside_ended(self, state: State) -> None:
        overall = self._overall
        active = state["active"].any(dim=1).nonzero()[:, 0]
        if not len(active):
            overall["converged"] = True
        elif len(active) <= STILL_RUNNING * len(state["active"]):
            overall["running"] = overall["running"][active] if "running" in overall else active
            state.update({name: value[active] for name, value in state.items()})

    # Kept under a name, since torch casts what it keeps under a parameter to that parameter's type.
    @property
    def _overall(self) -> dict[str, Any]:
        return self.state["overall"]  # type: ignore[index]

    def _read(self, part: Callable[[Tensor], Tensor]) -> Tensor:
        """The running groups' weights or their gradients, as (groups, members, parameters)."""
        first = self.param_groups[0]
        if "member" not in first:
            return part(first["params"][0])[self.running]
        flat = [
            torch.cat([part(p).flatten() for p in group["params"]]) for group in self.param_groups
        ]
        return pad_sequence(flat, batch_first=True)[self.running, None]

    def _write(self, weights: Tensor) -> None:
        groups = self.param_groups
        if "member" not in groups[0]:
            groups[0]["params"][0][self.running] = weights
            return
        for number, (flat,) in zip(torch.arange(len(groups))[self.running], weights, strict=True):
            for parameter in groups[number]["params"]:
                parameter.copy_(flat[: parameter.numel()].view_as(parameter))
                flat = flat[parameter.numel() :]


def evaluated(loss: Tensor, gradient: Tensor) -> State:
    """The state of members that set out from a point with this loss and gradient."""
    return {"loss": loss, "gradient": gradient, "active": loss.isfinite()}


def adopt(state: State, members: Tensor, **values: Tensor) -> None:
    """Give new `values` to the `members` of a mask."""
    for name, value in values.items():
        mask = members if value.ndim == members.ndim else members[..., None]
        state[name] = torch.where(mask, value, state[name])


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each member's inner product."""
    return (a * b).sum(dim=-1)


def suits_kernel(weights: Tensor) -> bool:
    """Whether the compiled loops can take the place of torch's operations."""
    return weights.is_cpu and weights.dtype == torch.float32


def solve_or_zero(systems: Tensor, sides: Tensor) -> Tensor:
    """The solution of each positive definite system; zero where rounding left one indefinite."""
    # Older releases of torch have no Cholesky kernels for Apple's GPUs, and none has for 16 bits.
    systems = systems.to(torch.promote_types(systems.dtype, torch.float32))
    lower, failed = torch.linalg.cholesky_ex(systems.cpu() if systems.is_mps else systems)
    half = torch.linalg.solve_triangular(lower, sides[..., None].to(lower), upper=False)
    solutions = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
    return torch.where(failed[..., None] == 0, solutions, 0.0).to(sides)
