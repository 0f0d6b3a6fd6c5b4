"""L-BFGS (Liu and Nocedal, 1989) for a population.

Line searches run out of step. Every iteration evaluates one trial point for each member: a member
that accepts its point takes a new direction, and one that rejects it shortens its step. So no
member waits for another's search.

A compiled loop updates one member at a time, while its history is in the cache. So the state lives
on the CPU, in at least 32 bits, wherever the loss is evaluated.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagwise.core.compiling import compiled, vectorised
from lagwise.optim.algebra import ONE, TWO, add_multiple, copy_line
from lagwise.optim.rounds import (
    Evaluate,
    RoundOptimizer,
    State,
    dot,
    evaluated,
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


class Arrays(NamedTuple):
    """The optimiser's state, for the compiled loop. Each begins (groups, members)."""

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

    def iterate(self, state: State, evaluate: Evaluate, objective: Any, numbers: range) -> None:
        parameters = state["weights"]
        real = torch.promote_types(parameters.dtype, torch.float32)
        for name, value in state.items():
            state[name] = value.cpu() if name == "active" else value.to("cpu", real)
        arrays = Arrays(*(state[name].numpy() for name in Arrays._fields))
        for number in numbers:
            move = state["direction"] * state["step"][..., None]
            loss, gradient = evaluate((state["weights"] + move).to(parameters))
            loss, gradient = loss.to(move), gradient.to(move)
            trial = move, loss, gradient, dot(state["gradient"], move), dot(gradient, move)
            _advance(arrays, number, float(self.settings.tolerance), *map(Tensor.numpy, trial))
        state["weights"] = state["weights"].to(parameters)
        state["loss"] = state["loss"].to(parameters.device)


@compiled
def _advance(
    state: Arrays,
    number: int,
    tolerance: float,
    moves: np.ndarray,
    losses: np.ndarray,
    gradients: np.ndarray,
    starting_slopes: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Takes or rejects each member's trial move, along which the slopes are."""
    slot = number % state.moves.shape[2]
    # A plain number would turn the arithmetic to float64.
    real = losses.dtype.type
    for member, loss in np.ndenumerate(losses):
        before = state.loss[member]
        starting_slope = starting_slopes[member]
        # A slot that gets no pair holds zeros, which count for nothing.
        state.moves[member][slot] = state.changes[member][slot] = 0
        state.stalls[member] += 1
        if state.active[member] and loss <= before + real(SUFFICIENT_DECREASE) * starting_slope:
            # A step that left the slope as steep as before was too short, so the next is longer.
            steep = slopes[member] < real(STILL_STEEP) * starting_slope
            state.step[member] = min(max(2 * state.step[member], 1), LONGEST_STEP) if steep else 1
            state.loss[member] = loss
            if before - loss > real(tolerance) * abs(before):
                state.stalls[member] = 0
            _take(state, member, moves[member], gradients[member], number)
        else:
            # The step shrinks to the minimum of the parabola through what is known.
            left = -starting_slope / (TWO * (loss - before - starting_slope))
            state.step[member] *= real(min(left, MOST_LEFT) if left > LEAST_LEFT else LEAST_LEFT)
        state.active[member] &= state.stalls[member] < STALLS_BEFORE_STOP


@vectorised
def _take(
    state: Arrays, member: tuple[int, int], move: np.ndarray, gradient: np.ndarray, number: int
) -> None:
    """Moves one member to its trial point, remembers the move, and gives it a new direction."""
    moves, changes = state.moves[member], state.changes[member]
    change = gradient - state.gradient[member]
    add_multiple(move, ONE, state.weights[member])
    copy_line(gradient, state.gradient[member])
    newest = number % len(moves)
    curvature, squared = _dot(move, change), _dot(change, change)
    if curvature > LEAST_COSINE * np.sqrt(squared * _dot(move, move)) and squared > TINY:
        norm = 1 / np.sqrt(curvature)
        add_multiple(move, norm, moves[newest])
        add_multiple(change, norm, changes[newest])
        state.scale[member] = curvature / squared

    # Nocedal's recursion, for pairs that are scaled to a product of 1. Slots wrap around.
    oldest = newest - min(number, len(moves) - 1)
    scale = state.scale[member]
    direction = -gradient
    shares = np.empty(len(moves), move.dtype)
    for slot in range(newest, oldest - 1, -1):
        shares[slot] = _dot(moves[slot], direction)
        add_multiple(changes[slot], -shares[slot], direction)
    direction *= scale
    for slot in range(oldest, newest + 1):
        add_multiple(moves[slot], shares[slot] - _dot(changes[slot], direction), direction)
    descends = _dot(direction, gradient) < 0
    copy_line(direction if descends else -scale * gradient, state.direction[member])


@vectorised
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return total
