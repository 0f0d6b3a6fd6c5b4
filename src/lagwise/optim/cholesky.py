"""Solves a batch of positive definite systems."""

import torch
from torch import Tensor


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
