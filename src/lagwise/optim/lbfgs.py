"""L-BFGS (Liu and Nocedal, 1989) for a population.

Line searches run out of step. Every iteration evaluates one trial point for each member: a member
that accepts its point takes a new direction, and one that rejects it shortens its step. So no
member waits for another's search.

In float32 on the CPU, the line searches run in NumPy, and a compiled loop updates one member at a
time, while its history is in the cache. Other devices and precisions take the same steps in torch.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagwise.core.compiling import vectorised
from lagwise.optim.algebra import ONE, add_multiple, copy_line
from lagwise.optim.rounds import (
    Evaluate,
    RoundOptimizer,
    State,
    adopt,
    dot,
    evaluated,
    suits_kernel,
)

# A step is accepted if it gains this share of what its slope promised (Armijo's rule).
SUFFICIENT_DECREASE = 1e-4
# A step that leaves more than this share of the slope was too short.
STILL_STEEP = 0.9
# The least and the most that is left of a rejected step.
LEAST_LEFT, MOST_LEFT = 0.1, 0.5
LONGEST_STEP = 64
STALLS_BEFORE_STOP = 8
# A move and its change of the gradient are remembered only if they agree by this much.
LEAST_COSINE = 1e-6
TINY = float(np.finfo(np.float32).tiny)

# What the compiled loop updates.
KERNEL_STATE = ("weights", "gradient", "direction", "scale", "moves", "changes")


class PopulationLBFGS(RoundOptimizer):
    """A torch optimiser. Each member remembers its newest moves, and its gradient's changes."""

    iterations_per_step = 10

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Any) -> State:
        loss, gradient = evaluate(weights)
        history, size = self.settings.history, weights.shape[-1]
        scale = 1 / gradient.norm(dim=-1).clamp_min(1)
        return evaluated(loss, gradient) | {
            "direction": -gradient * scale[..., None],
            "step": torch.ones_like(loss),
            "scale": scale,
            "stalls": torch.zeros_like(loss),
            "moves": weights.new_zeros(*loss.shape, history, size),
            "changes": weights.new_zeros(*loss.shape, history, size),
        }

    def iterate(self, state: State, evaluate: Evaluate, objective: Any) -> None:
        move = state["direction"] * state["step"][..., None]
        weights = state["weights"] + move
        loss, gradient = evaluate(weights)
        trial = loss, dot(state["gradient"], move), dot(gradient, move)
        if suits_kernel(move) and suits_kernel(loss):
            # The loop needs no inverse, and must not leave a stale one in a checkpoint.
            state.pop("inverse", None)
            arrays = {name: value.numpy() for name, value in state.items()}
            accepted = self._search(np, arrays, *map(Tensor.numpy, trial))
            updated = map(arrays.get, KERNEL_STATE)
            _take(accepted, move.numpy(), gradient.numpy(), self.iteration, *updated)
        else:
            accepted = self._search(torch, state, *trial)
            self._remember(state, move, gradient - state["gradient"], accepted)
            adopt(state, accepted, weights=weights, gradient=gradient)
            adopt(state, accepted, direction=self._direction(state))

    @np.errstate(all="ignore")
    def _search(self, xp: Any, state: Any, trial_loss: Any, slope: Any, trial_slope: Any) -> Any:
        """Advance the line searches in place, and give the mask of members that accept their trial.

        `xp` is NumPy or torch, whichever holds the numbers. The slopes are along the trial move.
        """
        loss, step, stalls = state["loss"], state["step"], state["stalls"]
        accepted = state["active"] & (trial_loss <= loss + SUFFICIENT_DECREASE * slope)
        # A rejected step shrinks to the minimum of the parabola through what is known. An accepted
        # one that left the slope as steep as before was too short, so the next is longer.
        left = -slope / (2 * (trial_loss - loss - slope))
        shorter = step * xp.where(left > LEAST_LEFT, left.clip(max=MOST_LEFT), LEAST_LEFT)
        fresh = xp.where(trial_slope < STILL_STEEP * slope, (2 * step).clip(1, LONGEST_STEP), 1)
        gained = accepted & (loss - trial_loss > self.settings.tolerance * abs(loss))
        step[:] = xp.where(accepted, fresh, shorter)
        loss[:] = xp.where(accepted, trial_loss, loss)
        stalls[:] = xp.where(gained, 0, stalls + 1)
        state["active"] &= stalls < STALLS_BEFORE_STOP
        return accepted

    def _remember(self, state: State, move: Tensor, change: Tensor, accepted: Tensor) -> None:
        """Fill this iteration's slot: with zeros, which count for nothing, if the pair is bad."""
        moves, changes, history = state["moves"], state["changes"], self.settings.history
        curvature, squared = dot(move, change), dot(change, change)
        useful = accepted & (curvature > LEAST_COSINE * (squared * dot(move, move)).sqrt())
        useful &= squared > torch.finfo(squared.dtype).tiny
        adopt(state, useful, scale=curvature / squared)
        norm = torch.where(useful, curvature.rsqrt(), 0.0)[..., None]
        newest = oldest = self.iteration % history
        moves[:, :, newest] = (move * norm).nan_to_num_()
        changes[:, :, newest] = (change * norm).nan_to_num_()
        # The products of each move with its own and later changes form a triangular matrix, whose
        # diagonal the scaling made 1. Its inverse loses the oldest pair and gains this one.
        if "inverse" not in state:
            # It is built from the whole history. Slots wrap around, as negative indices do.
            state["inverse"] = moves.new_zeros(*useful.shape, history, history)
            oldest -= min(self.iteration, history - 1)
        inverse = state["inverse"]
        for slot in range(oldest, newest + 1):
            inverse[..., slot, :] = 0
            products = changes[:, :, slot, None].contiguous() @ moves.mT
            inverse[..., slot] = -(products @ inverse.mT)[..., 0, :]
            inverse[..., slot, slot] = 1

    def _direction(self, state: State) -> Tensor:
        """The two-loop recursion as matrix products (Byrd, Nocedal and Schnabel, 1994).

        As loops it would take hundreds of small torch calls, and slow a float64 fit by a fifth.
        """
        moves, changes, inverse = state["moves"], state["changes"], state["inverse"]
        gradient, scale = state["gradient"][..., None, :], state["scale"][..., None, None]
        first = gradient @ moves.mT @ inverse.mT
        middle = (gradient - first @ changes).mul_(scale)
        second = (first - middle @ changes.mT) @ inverse
        uphill = middle.add_(second @ moves)
        descends = dot(uphill, gradient)[..., None] > 0
        return torch.where(descends, uphill, scale * gradient)[..., 0, :].neg_()


@vectorised
def _take(
    accepted: np.ndarray,
    trial_moves: np.ndarray,
    trial_gradients: np.ndarray,
    iteration: int,
    weights: np.ndarray,
    gradients: np.ndarray,
    directions: np.ndarray,
    scales: np.ndarray,
    all_moves: np.ndarray,
    all_changes: np.ndarray,
) -> None:
    """Each member that has accepted its trial moves there, remembers it, and turns anew."""
    for member in np.ndindex(accepted.shape):
        moves, changes = all_moves[member], all_changes[member]
        slot = iteration % len(moves)
        moves[slot] = changes[slot] = 0
        if accepted[member]:
            move, gradient = trial_moves[member], trial_gradients[member]
            change = gradient - gradients[member]
            add_multiple(move, ONE, weights[member])
            copy_line(gradient, gradients[member])
            curvature, squared = _dot(move, change), _dot(change, change)
            if curvature > LEAST_COSINE * np.sqrt(squared * _dot(move, move)) and squared > TINY:
                norm = 1 / np.sqrt(curvature)
                add_multiple(move, norm, moves[slot])
                add_multiple(change, norm, changes[slot])
                scales[member] = curvature / squared
            direction = _two_loops(gradient, moves, changes, scales[member], iteration)
            copy_line(direction, directions[member])


@vectorised
def _two_loops(
    gradient: np.ndarray, moves: np.ndarray, changes: np.ndarray, scale: float, iteration: int
) -> np.ndarray:
    """The direction by Nocedal's recursion, for pairs that are scaled to a product of 1."""
    history, direction = len(moves), -gradient
    slots = np.arange(max(iteration + 1 - history, 0), iteration + 1) % history
    shares = np.empty(history, gradient.dtype)
    for slot in slots[::-1]:
        shares[slot] = _dot(moves[slot], direction)
        add_multiple(changes[slot], -shares[slot], direction)
    direction *= scale
    for slot in slots:
        add_multiple(moves[slot], shares[slot] - _dot(changes[slot], direction), direction)
    return direction if _dot(direction, gradient) < 0 else -scale * gradient


@vectorised
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return total
