"""L-BFGS (Liu and Nocedal, 1989) for a population.

Line searches run out of step. Every iteration evaluates one trial point for each member: a member
that accepts its point takes a new direction, and one that rejects it shortens its step. So no
member waits for another's search.
"""

from typing import Any

import torch
from torch import Tensor

from lagwise.optim import lbfgs_kernel
from lagwise.optim.rounds import Evaluate, RoundOptimizer, dot, suits_kernel

SUFFICIENT_DECREASE = 1e-4
STILL_STEEP = 0.9
STALLS_BEFORE_STOP = 8
# A move and its change of the gradient are remembered only if they agree by this much.
LEAST_COSINE = 1e-6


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
        loss, gradient, step = state["loss"], state["gradient"], state["step"]
        move = state["direction"] * step[..., None]
        trial = state["weights"] + move
        trial_loss, trial_gradient = evaluate(trial)

        slope = dot(gradient, move)
        accepted = state["active"] & (trial_loss <= loss + SUFFICIENT_DECREASE * slope)
        taken = accepted[..., None]
        change = trial_gradient - gradient
        state["weights"] = torch.where(taken, trial, state["weights"])
        state["gradient"] = torch.where(taken, trial_gradient, gradient)
        state["loss"] = torch.where(accepted, trial_loss, loss)

        # A rejected step shrinks to the minimum of the parabola through what is known. An accepted
        # one that left the slope as steep as before was too short, so the next is longer.
        shrink = (-slope / (2 * (trial_loss - loss - slope))).nan_to_num(0.1).clamp(0.1, 0.5)
        steep = dot(trial_gradient, move) < STILL_STEEP * slope
        fresh = torch.where(steep, (2 * step).clamp(1, 64), 1.0)
        state["step"] = torch.where(accepted, fresh, step * shrink)
        self._turn(state, move, change, accepted)

        gained = loss - state["loss"] > self.defaults["tolerance"] * loss.abs()
        state["stalls"] = torch.where(gained, 0.0, state["stalls"] + 1)
        state["active"] = state["active"] & (state["stalls"] < STALLS_BEFORE_STOP)

    def _turn(
        self, state: dict[str, Tensor], move: Tensor, change: Tensor, accepted: Tensor
    ) -> None:
        """Remember the move, and give a new direction to the members that `accepted` theirs."""
        if suits_kernel(move):
            names = ("gradient", "moves", "changes", "scale", "direction")
            state.update({name: state[name].contiguous() for name in names})
            tensors = (accepted, move, change, *(state[name] for name in names))
            arrays, tiny = (
                [own.contiguous().numpy() for own in tensors],
                torch.finfo(move.dtype).tiny,
            )
            lbfgs_kernel.turn(*arrays, self.iteration, LEAST_COSINE, tiny)
            return
        self._remember(state, move, change, accepted)
        fresh = self._direction(state)
        state["direction"] = torch.where(accepted[..., None], fresh, state["direction"])

    def _remember(
        self, state: dict[str, Tensor], move: Tensor, change: Tensor, accepted: Tensor
    ) -> None:
        """Fill this iteration's slot: with zeros, which count for nothing, if the pair is bad."""
        slot = self.iteration % self.defaults["history"]
        curvature, squared = dot(move, change), dot(change, change)
        useful = accepted & (curvature > LEAST_COSINE * (squared * dot(move, move)).sqrt())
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
