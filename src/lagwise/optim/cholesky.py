"""Solves batches of positive definite systems: in torch, or in float32 by a compiled loop."""

import numpy as np
import torch
from torch import Tensor

from lagwise.core.compiling import compiled
from lagwise.core.products import (
    LEFT_LINES,
    ONE,
    RIGHT_LINES,
    VECTOR_LENGTH,
    ZERO,
    add_dots,
    add_multiple,
    padded,
)

# So many columns of the factor are found at once.
PANEL = 2 * LEFT_LINES
# The factor's lines are short, so they are padded to half a vector.
SHORT_VECTOR = VECTOR_LENGTH // 2


def solve_or_zero(systems: Tensor, sides: Tensor) -> Tensor:
    """The solution of each system; zero where rounding left one indefinite."""
    if systems.is_mps:
        # Older releases of torch have no Cholesky kernels for Apple's GPUs.
        return solve_or_zero(systems.cpu(), sides.cpu()).to(sides.device)
    if systems.element_size() < 4:
        # Nor has any release for 16 bits.
        return solve_or_zero(systems.float(), sides.float()).to(sides.dtype)
    lower, failed = torch.linalg.cholesky_ex(systems)
    half = torch.linalg.solve_triangular(lower, sides[..., None], upper=False)
    solutions = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
    return torch.where((failed == 0)[..., None], solutions, 0.0)


@compiled
def solve_damped(
    numbers: np.ndarray,
    systems: np.ndarray,
    damping: np.ndarray,
    sides: np.ndarray,
    solutions: np.ndarray,
) -> None:
    """Solves the systems with these `numbers` into `solutions`, skipping any that is indefinite."""
    size = sides.shape[1]
    # The right side is the factor's last line, so factorising also substitutes forward.
    lower = np.empty((size + PANEL + RIGHT_LINES, padded(size, SHORT_VECTOR)), np.float32)
    panel = np.empty((PANEL, size + RIGHT_LINES), np.float32)
    for number in numbers:
        if _factorise(systems[number], damping[number], sides[number], lower, panel):
            for line in range(size - 1, -1, -1):
                solutions[number, line] = value = lower[size, line] / lower[line, line]
                add_multiple(lower[line], -value, lower[size, :line])


@compiled
def _factorise(
    system: np.ndarray, damping: np.float32, side: np.ndarray, lower: np.ndarray, panel: np.ndarray
) -> bool:
    """Cholesky's method. The `panel` holds a few columns as lines, from their diagonal block on."""
    size = len(side)
    lower.fill(ZERO)
    for start in range(0, size, PANEL):
        below = size + 1 - start
        panel.fill(ZERO)
        rest = lower[start : start + padded(below, RIGHT_LINES)]
        add_dots(lower[start : start + PANEL], rest, padded(start, SHORT_VECTOR), panel)
        for place in range(min(PANEL, size - start)):
            column, given = panel[place, :below], system[start + place, start:]
            for line in range(below - 1):
                column[line] = given[line] - column[line]
            column[-1] = side[start + place] - column[-1]
            for earlier in range(place):
                add_multiple(panel[earlier], -panel[earlier, place], column)
            column[place] += damping
            if not column[place] > 0:
                return False
            factor = ONE / np.sqrt(column[place])
            for line in range(below):
                column[line] *= factor
                rest[line, start + place] = column[line]
    return True
