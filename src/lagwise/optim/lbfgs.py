"""L-BFGS (Liu and Nocedal, 1989) for a population.

Line searches run out of step. Every iteration evaluates one trial point for each member: a member
that accepts its point takes a new direction, and one that rejects it shortens its step. So no
member waits for another's search.
"""

from typing import Any

import torch
from torch import Tensor

from lagwise.optim import lbfgs_kernel as kernel
from lagwise.optim.lbfgs_kernel import Trial
from lagwise.optim.rounds import Evaluate, RoundOptimizer, dot, suits_kernel


class PopulationLBFGS(RoundOptimizer):
    """A torch optimiser. It takes `history` and `tolerance` as `lagwise.optim.LBFGS` does."""

    iterations_per_step = 10

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Any) -> dict[str, Tensor]:
        loss, gradient = evaluate(weights)
        groups, members, size = weights.shape
        history = self.defaults["history"]
        scale = 1 / gradient.norm(dim=-1).clamp_min(1)
        return {
            "weights": weights,
            "loss": loss,
            "gradient": gradient,
            "active": loss.isfinite(),
            "direction": -gradient * scale[..., None],
            "step": torch.ones_like(loss),
            "scale": scale,
            "stalls": torch.zeros_like(loss),
            "moves": weights.new_zeros(groups, members, history, size),
            "changes": weights.new_zeros(groups, members, history, size),
            "inverse": weights.new_zeros(groups, members, history, history),
        }

    def iterate(self, state: dict[str, Tensor], evaluate: Evaluate, objective: Any) -> None:
        move = state["direction"] * state["step"][..., None]
        loss, gradient = evaluate(state["weights"] + move)
        trial = Trial(move, loss, gradient, dot(state["gradient"], move), dot(gradient, move))
        if not (suits_kernel(move) and suits_kernel(loss)):
            self._advance(state, trial)
            return
        state.update({name: state[name].contiguous() for name in kernel.State._fields})
        kernel.advance(
            kernel.State(*(state[name].numpy() for name in kernel.State._fields)),
            Trial(*(own.contiguous().numpy() for own in trial)),
            self.iteration,
            float(self.defaults["tolerance"]),
        )

    def _advance(self, state: dict[str, Tensor], trial: Trial) -> None:
        """Take or reject the trial point. Members that take it get a new direction."""
        loss, step, slope = state["loss"], state["step"], trial.starting_slope
        accepted = state["active"] & (trial.loss <= loss + kernel.SUFFICIENT_DECREASE * slope)
        taken, change = accepted[..., None], trial.gradient - state["gradient"]
        state["weights"] = torch.where(taken, state["weights"] + trial.move, state["weights"])
        state["gradient"] = torch.where(taken, trial.gradient, state["gradient"])
        state["loss"] = torch.where(accepted, trial.loss, loss)

        # A rejected step shrinks to the minimum of the parabola through what is known. An accepted
        # one that left the slope as steep as before was too short, so the next is longer.
        shrink = -slope / (2 * (trial.loss - loss - slope))
        shrink = shrink.nan_to_num(0).clamp(*kernel.SHRINK_RANGE)
        steep = trial.slope < kernel.STILL_STEEP * slope
        fresh = torch.where(steep, (2 * step).clamp(1, kernel.LONGEST_STEP), 1.0)
        state["step"] = torch.where(accepted, fresh, step * shrink)
        self._remember(state, trial.move, change, accepted)
        state["direction"] = torch.where(taken, self._direction(state), state["direction"])

        gained = loss - state["loss"] > self.defaults["tolerance"] * loss.abs()
        state["stalls"] = torch.where(gained, 0.0, state["stalls"] + 1)
        state["active"] = state["active"] & (state["stalls"] < kernel.STALLS_BEFORE_STOP)

    def _remember(
        self, state: dict[str, Tensor], move: Tensor, change: Tensor, accepted: Tensor
    ) -> None:
        """Fill this iteration's slot: with zeros, which count for nothing, if the pair is bad."""
        slot = self.iteration % self.defaults["history"]
        curvature, squared = dot(move, change), dot(change, change)
        useful = accepted & (curvature > kernel.LEAST_COSINE * (squared * dot(move, move)).sqrt())
        useful &= squared > torch.finfo(squared.dtype).tiny
        norm = torch.where(useful, curvature.rsqrt(), 0.0)[..., None]
        move, change = (move * norm).nan_to_num_(), (change * norm).nan_to_num_()
        state["moves"][:, :, slot], state["changes"][:, :, slot] = move, change
        state["scale"] = torch.where(useful, curvature / squared, state["scale"])
        # The products of each move with its own and later changes form a triangular matrix, whose
        # diagonal the scaling made 1. Its inverse loses the oldest pair and gains this one.
        inverse = state["inverse"]
        inverse[..., slot, :] = 0
        products = change[..., None, :] @ state["moves"].mT
        inverse[..., slot] = -(products @ inverse.mT)[..., 0, :]
        inverse[..., slot, slot] = 1

    def _direction(self, state: dict[str, Tensor]) -> Tensor:
        """The two-loop recursion as matrix products (Byrd, Nocedal and Schnabel, 1994)."""
        moves, changes, inverse = state["moves"], state["changes"], state["inverse"]
        gradient, scale = state["gradient"][..., None, :], state["scale"][..., None, None]
        first = gradient @ moves.mT @ inverse.mT
        middle = (gradient - first @ changes).mul_(scale)
        second = (first - middle @ changes.mT) @ inverse
        uphill = middle.add_(second @ moves)
        descends = dot(uphill, gradient)[..., None] > 0
        return torch.where(descends, uphill, scale * gradient)[..., 0, :].neg_()
