"""L-BFGS (Liu and Nocedal, 1989) for a population.

Line searches run out of step. Every iteration evaluates one trial point for each member: a member
that accepts its point takes a new direction, and one that rejects it shortens its step. So no
member waits for another's search.

In float32 on the CPU, a compiled loop updates one member at a time, while its history is in the
cache. Other devices and precisions take the same steps in torch.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagwise.core.compiling import compiled, vectorised
from lagwise.core.products import ONE, TWO, ZERO, add_multiple
from lagwise.optim.rounds import Evaluate, RoundOptimizer, dot, suits_kernel

# A step is accepted if it gains this share of what its slope promised (Armijo's rule).
SUFFICIENT_DECREASE = 1e-4
# A step that leaves more than this share of the slope was too short.
STILL_STEEP = 0.9
# The least and the most that is left of a rejected step.
SHRINK_RANGE = (0.1, 0.5)
LONGEST_STEP = 64
STALLS_BEFORE_STOP = 8
# A move and its change of the gradient are remembered only if they agree by this much.
LEAST_COSINE = 1e-6
TINY = float(np.finfo(np.float32).tiny)


class Trial(NamedTuple):
    """Each member's trial point, as tensors or as arrays. The slopes are along the `move`."""

    move: Any
    loss: Any
    gradient: Any
    starting_slope: Any
    slope: Any


class State(NamedTuple):
    """The optimiser's state as arrays, for the compiled loop. Each begins (groups, members)."""

    weights: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    active: np.ndarray
    direction: np.ndarray
    step: np.ndarray
    scale: np.ndarray
    stalls: np.ndarray
    moves: np.ndarray
    changes: np.ndarray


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
        state.update({name: state[name].contiguous() for name in State._fields})
        _advance_compiled(
            State(*(state[name].numpy() for name in State._fields)),
            Trial(*(values.contiguous().numpy() for values in trial)),
            self.iteration,
            float(self.defaults["tolerance"]),
        )

    def _advance(self, state: dict[str, Tensor], trial: Trial) -> None:
        """Take or reject the trial point. Members that take it get a new direction."""
        loss, step, slope = state["loss"], state["step"], trial.starting_slope
        accepted = state["active"] & (trial.loss <= loss + SUFFICIENT_DECREASE * slope)
        taken, change = accepted[..., None], trial.gradient - state["gradient"]
        state["weights"] = torch.where(taken, state["weights"] + trial.move, state["weights"])
        state["gradient"] = torch.where(taken, trial.gradient, state["gradient"])
        state["loss"] = torch.where(accepted, trial.loss, loss)

        # A rejected step shrinks to the minimum of the parabola through what is known. An accepted
        # one that left the slope as steep as before was too short, so the next is longer.
        shrink = -slope / (2 * (trial.loss - loss - slope))
        shrink = shrink.nan_to_num(0).clamp(*SHRINK_RANGE)
        steep = trial.slope < STILL_STEEP * slope
        fresh = torch.where(steep, (2 * step).clamp(1, LONGEST_STEP), 1.0)
        state["step"] = torch.where(accepted, fresh, step * shrink)
        self._remember(state, trial.move, change, accepted)
        state["direction"] = torch.where(taken, self._direction(state), state["direction"])

        gained = loss - state["loss"] > self.defaults["tolerance"] * loss.abs()
        state["stalls"] = torch.where(gained, 0.0, state["stalls"] + 1)
        state["active"] = state["active"] & (state["stalls"] < STALLS_BEFORE_STOP)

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


@compiled
def _advance_compiled(state: State, trial: Trial, iteration: int, tolerance: float) -> None:
    """As `PopulationLBFGS._advance`, in place."""
    # A plain number would turn the arithmetic to float64.
    slot, real = iteration % state.moves.shape[2], state.loss.dtype.type
    least, most = real(SHRINK_RANGE[0]), real(SHRINK_RANGE[1])
    for member in np.ndindex(state.loss.shape):
        loss, step, slope = state.loss[member], state.step[member], trial.starting_slope[member]
        state.moves[member][slot] = state.changes[member][slot] = 0
        if state.active[member] and trial.loss[member] <= loss + real(SUFFICIENT_DECREASE) * slope:
            steep = trial.slope[member] < real(STILL_STEEP) * slope
            state.step[member] = min(max(TWO * step, ONE), LONGEST_STEP) if steep else ONE
            _take(state, trial, member, iteration)
        else:
            shrink = -slope / (TWO * (trial.loss[member] - loss - slope))
            state.step[member] = step * (min(shrink, most) if shrink > least else least)
        gained = loss - state.loss[member] > real(tolerance) * abs(loss)
        state.stalls[member] = ZERO if gained else state.stalls[member] + ONE
        state.active[member] &= state.stalls[member] < STALLS_BEFORE_STOP


@vectorised
def _take(state: State, trial: Trial, member: tuple[int, int], iteration: int) -> None:
    """Moves one member to its trial point, remembers the move, and gives it a new direction."""
    weights, gradient, move = state.weights[member], state.gradient[member], trial.move[member]
    moves, changes, new_gradient = (
        state.moves[member],
        state.changes[member],
        trial.gradient[member],
    )
    change, slot = np.empty_like(move), iteration % len(moves)
    for place in range(len(move)):
        weights[place] += move[place]
        change[place], gradient[place] = new_gradient[place] - gradient[place], new_gradient[place]
    state.loss[member] = trial.loss[member]
    curvature, squared = _dot(move, change), _dot(change, change)
    if curvature > LEAST_COSINE * np.sqrt(squared * _dot(move, move)) and squared > TINY:
        add_multiple(move, 1 / np.sqrt(curvature), moves[slot])
        add_multiple(change, 1 / np.sqrt(curvature), changes[slot])
        state.scale[member] = curvature / squared
    _two_loops(gradient, moves, changes, state.scale[member], iteration, state.direction[member])


@vectorised
def _two_loops(
    gradient: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    scale: float,
    iteration: int,
    direction: np.ndarray,
) -> None:
    """Nocedal's recursion, for pairs that are scaled to a product of 1."""
    history = len(moves)
    oldest, shares = max(iteration + 1 - history, 0), np.empty(history, gradient.dtype)
    for place in range(len(direction)):
        direction[place] = -gradient[place]
    for number in range(iteration, oldest - 1, -1):
        slot = number % history
        shares[slot] = _dot(moves[slot], direction)
        add_multiple(changes[slot], -shares[slot], direction)
    for place in range(len(direction)):
        direction[place] *= scale
    for number in range(oldest, iteration + 1):
        slot = number % history
        add_multiple(moves[slot], shares[slot] - _dot(changes[slot], direction), direction)
    if not _dot(direction, gradient) < 0:
        for place in range(len(direction)):
            direction[place] = -scale * gradient[place]


@vectorised
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return total
