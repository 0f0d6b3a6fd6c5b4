"""Levenberg-Marquardt for a population, with the damping rule of Nielsen (1999) for each member."""

import numpy as np
import torch
from torch import Tensor

from lagwise.optim.population import Objective, PopulationJob, dot
from lagwise.optim.settings import LevenbergMarquardt

FIRST_DAMPING = 1.0
LEAST_DAMPING = 1e-9
MOST_DAMPING = 1e8


class LevenbergMarquardtJob(PopulationJob):
    iterations_per_round = 2

    def __init__(
        self, objective: Objective, weights: Tensor, settings: LevenbergMarquardt, seed: int
    ) -> None:
        super().__init__(objective, weights, settings.iterations)
        self.settings = settings
        self.seed = seed

    def begin(self, weights: Tensor) -> dict[str, Tensor]:
        loss, gradient = self.objective.evaluate(weights)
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

    def iterate(self) -> None:
        state = self.state
        loss, gradient, damping = state["loss"], state["gradient"], state["damping"]
        active = state["active"]
        # The costly part: a member that rejected its last step keeps its Hessian.
        stale = state["moved"] & active
        if stale.any():
            state["hessian"][stale] = self._sampled().curvature(state["weights"], stale)
        move = self._solve()
        trial = state["weights"] + move
        trial_loss, trial_gradient = self.objective.evaluate(trial)

        gain = loss - trial_loss
        accepted = active & (gain > 0) & move.any(dim=-1)
        expected = dot(move, damping[..., None] * move - gradient) / 2
        easing = (1 - (2 * gain / expected - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
        factor = torch.where(accepted, easing, state["growth"])
        state["damping"] = (damping * factor).clamp(LEAST_DAMPING, MOST_DAMPING)
        state["growth"] = torch.where(accepted, 2.0, (2 * state["growth"]).clamp_max(1024))
        state["weights"] = torch.where(accepted[..., None], trial, state["weights"])
        state["gradient"] = torch.where(accepted[..., None], trial_gradient, gradient)
        state["loss"] = torch.where(accepted, trial_loss, loss)
        state["moved"] = accepted
        converged = accepted & (gain <= self.settings.tolerance * loss)
        state["active"] = active & ~converged & (state["damping"] < MOST_DAMPING)

    def _sampled(self) -> Objective:
        """Other rows each time, so that no rare pattern is missed for good."""
        rows, most = self.objective.rows, self.settings.curvature_rows
        if most is None or rows <= most:
            return self.objective
        drawn = np.random.default_rng([self.seed, self.iteration]).choice(rows, most, replace=False)
        return self.objective.minibatch(torch.from_numpy(np.sort(drawn)).to(self.weights.device))

    def _solve(self) -> Tensor:
        """Each active member's damped step; zero where rounding left its system indefinite."""
        state, active = self.state, self.state["active"]
        system = state["hessian"][active]
        system.diagonal(dim1=1, dim2=2).add_(state["damping"][active][:, None])
        lower, failed = torch.linalg.cholesky_ex(system)
        half = torch.linalg.solve_triangular(
            lower, -state["gradient"][active][..., None], upper=False
        )
        solution = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
        move = torch.zeros_like(state["weights"])
        move[active] = torch.where((failed == 0)[:, None], solution, 0.0)
        return move
