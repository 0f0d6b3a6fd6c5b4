"""Levenberg-Marquardt for a population, with the damping rule of Nielsen (1999) for each member."""

import numpy as np
import torch
from torch import Tensor

from lagwise.core.threads import in_shares
from lagwise.optim.cholesky import solve_damped, solve_or_zero
from lagwise.optim.objective import Objective
from lagwise.optim.rounds import Evaluate, RoundOptimizer, dot, suits_kernel

FIRST_DAMPING = 1.0
LEAST_DAMPING = 1e-9
MOST_DAMPING = 1e8
# Each rejected step in a row doubles the factor by which the damping grows, up to this.
MOST_GROWTH = 1024
# A further thread is worth waking for systems of so many cells.
THREAD_CELLS = 100_000


class PopulationLevenbergMarquardt(RoundOptimizer):
    """A torch optimiser, whose `step` needs the objective for its curvature.

    It takes a `seed`, and `tolerance` and `curvature_rows` as `lagwise.optim.LevenbergMarquardt`.
    """

    iterations_per_step = 2

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Objective) -> dict[str, Tensor]:
        loss, gradient = evaluate(weights)
        return {
            "weights": weights,
            "loss": loss,
            "gradient": gradient,
            "active": loss.isfinite(),
            "moved": loss.isfinite(),
            "hessian": weights.new_zeros(*weights.shape, weights.shape[-1]),
            "damping": torch.full_like(loss, FIRST_DAMPING),
            "growth": torch.full_like(loss, 2.0),
        }

    def iterate(self, state: dict[str, Tensor], evaluate: Evaluate, objective: Objective) -> None:
        loss, gradient, damping = state["loss"], state["gradient"], state["damping"]
        active = state["active"]
        # The costly part: a member that rejected its last step keeps its Hessian.
        stale = state["moved"] & active
        if stale.any():
            state["hessian"][stale] = self._sampled(objective).curvature(state["weights"], stale)
        move = self._solve(state)
        trial = state["weights"] + move
        trial_loss, trial_gradient = evaluate(trial)

        gain = loss - trial_loss
        accepted = active & (gain > 0) & move.any(dim=-1)
        expected = dot(move, damping[..., None] * move - gradient) / 2
        easing = (1 - (2 * gain / expected - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
        factor = torch.where(accepted, easing, state["growth"])
        limits = torch.finfo(damping.dtype)
        least, most = max(LEAST_DAMPING, limits.tiny), min(MOST_DAMPING, limits.max)
        state["damping"] = (damping * factor).clamp(least, most)
        state["growth"] = torch.where(accepted, 2.0, (2 * state["growth"]).clamp_max(MOST_GROWTH))
        state["weights"] = torch.where(accepted[..., None], trial, state["weights"])
        state["gradient"] = torch.where(accepted[..., None], trial_gradient, gradient)
        state["loss"] = torch.where(accepted, trial_loss, loss)
        state["moved"] = accepted
        converged = accepted & (gain <= self.defaults["tolerance"] * loss)
        state["active"] = active & ~converged & (state["damping"] < most)

    def _sampled(self, objective: Objective) -> Objective:
        """The objective on a sample of rows: a new one each time, so that none is left out."""
        most = self.defaults["curvature_rows"]
        if most is None or objective.rows <= most:
            return objective
        random = np.random.default_rng([self.defaults["seed"], self.iteration])
        drawn = torch.from_numpy(np.sort(random.choice(objective.rows, most, replace=False)))
        return objective.minibatch(drawn.to(self.param_groups[0]["params"][0].device))

    def _solve(self, state: dict[str, Tensor]) -> Tensor:
        """Each active member's damped step; zero where rounding left its system indefinite."""
        active, move = state["active"], state["weights"].new_zeros(state["weights"].shape)
        if suits_kernel(move):
            tensors = state["hessian"], state["damping"], -state["gradient"], move
            arrays = [tensor.contiguous().flatten(0, 1).numpy() for tensor in tensors]
            numbers = np.flatnonzero(active.numpy())
            threads = len(numbers) * move.shape[-1] ** 2 // THREAD_CELLS
            in_shares(lambda part: solve_damped(numbers[part], *arrays), len(numbers), threads)
            return move
        system = state["hessian"][active]
        system.diagonal(dim1=1, dim2=2).add_(state["damping"][active][:, None])
        move[active] = solve_or_zero(system, -state["gradient"][active])
        return move
