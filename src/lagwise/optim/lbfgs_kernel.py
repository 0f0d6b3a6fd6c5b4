"""An iteration of L-BFGS on the CPU: a member at a time, whose history stays in cache."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.runtime.compiling import compiled, vectorised
from lagwise.runtime.products import ONE, TWO, ZERO, add_multiple

SUFFICIENT_DECREASE = 1e-4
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
    """That of `PopulationLBFGS`. Each array has the groups and then their members."""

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


@compiled
def advance(state: State, trial: Trial, iteration: int, tolerance: float) -> None:
    """As `PopulationLBFGS._advance`, in place."""
    # A plain number would turn the arithmetic to float64.
    slot, number = iteration % state.moves.shape[2], state.loss.dtype.type
    least, most = number(SHRINK_RANGE[0]), number(SHRINK_RANGE[1])
    for own in np.ndindex(state.loss.shape):
        loss, step, slope = state.loss[own], state.step[own], trial.starting_slope[own]
        state.moves[own][slot] = state.changes[own][slot] = 0
        if state.active[own] and trial.loss[own] <= loss + number(SUFFICIENT_DECREASE) * slope:
            steep = trial.slope[own] < number(STILL_STEEP) * slope
            state.step[own] = min(max(TWO * step, ONE), LONGEST_STEP) if steep else ONE
            _take(state, trial, own, iteration)
        else:
            shrink = -slope / (TWO * (trial.loss[own] - loss - slope))
            state.step[own] = step * (min(shrink, most) if shrink > least else least)
        gained = loss - state.loss[own] > number(tolerance) * abs(loss)
        state.stalls[own] = ZERO if gained else state.stalls[own] + ONE
        state.active[own] &= state.stalls[own] < STALLS_BEFORE_STOP


@vectorised
def _take(state: State, trial: Trial, own: tuple[int, int], iteration: int) -> None:
    """Moves one member to its trial point, remembers the move, and gives it a new direction."""
    weights, gradient, move = state.weights[own], state.gradient[own], trial.move[own]
    moves, changes, new_gradient = state.moves[own], state.changes[own], trial.gradient[own]
    change, slot = np.empty_like(move), iteration % len(moves)
    for place in range(len(move)):
        weights[place] += move[place]
        change[place], gradient[place] = new_gradient[place] - gradient[place], new_gradient[place]
    state.loss[own] = trial.loss[own]
    curvature, squared = _dot(move, change), _dot(change, change)
    if curvature > LEAST_COSINE * np.sqrt(squared * _dot(move, move)) and squared > TINY:
        add_multiple(move, 1 / np.sqrt(curvature), moves[slot])
        add_multiple(change, 1 / np.sqrt(curvature), changes[slot])
        state.scale[own] = curvature / squared
    _two_loops(gradient, moves, changes, state.scale[own], iteration, state.direction[own])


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
