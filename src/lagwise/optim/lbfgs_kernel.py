"""L-BFGS's memory and direction on the CPU: a member at a time, whose history stays in cache."""

import numpy as np

from lagwise.runtime.compiling import vectorised
from lagwise.runtime.products import add_multiple


@vectorised
def turn(
    accepted: np.ndarray,
    move: np.ndarray,
    change: np.ndarray,
    gradient: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    scale: np.ndarray,
    direction: np.ndarray,
    iteration: int,
    least_cosine: float,
    tiny: float,
) -> None:
    """As `PopulationLBFGS._turn`, in place. Each array has the groups and then their members."""
    history = moves.shape[2]
    slot = iteration % history
    for group in range(len(accepted)):
        for member in range(accepted.shape[1]):
            own = group, member
            moves[own][slot] = changes[own][slot] = 0
            if not accepted[own]:
                continue
            curvature, squared = _dot(move[own], change[own]), _dot(change[own], change[own])
            least = least_cosine * np.sqrt(squared * _dot(move[own], move[own]))
            if curvature > least and squared > tiny:
                add_multiple(move[own], 1 / np.sqrt(curvature), moves[own][slot])
                add_multiple(change[own], 1 / np.sqrt(curvature), changes[own][slot])
                scale[own] = curvature / squared
            _two_loops(
                gradient[own], moves[own], changes[own], scale[own], iteration, direction[own]
            )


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
