"""Levenberg-Marquardt for a population, with the damping rule of Nielsen (1999) for each member."""

import torch
from scipy.linalg.lapack import sposv
from torch import Tensor

from lagwise.core.sampling import sample
from lagwise.optim.population import Objective
from lagwise.optim.rounds import (
    Evaluate,
    RoundOptimizer,
    State,
    adopt,
    dot,
    evaluated,
    solve_or_zero,
    suits_kernel,
)

FIRST_DAMPING = 1.0
LEAST_DAMPING = 1e-9
MOST_DAMPING = 1e8
# Each rejected step in a row doubles the factor by which the damping grows, up to this.
MOST_GROWTH = 1024


class PopulationLevenbergMarquardt(RoundOptimizer):
    """A torch optimiser, whose `step` needs the objective for its curvature."""

    iterations_per_step = 2

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Objective) -> State:
        loss, gradient = evaluate(weights)
        return evaluated(loss, gradient) | {
            "moved": loss.isfinite(),
            "hessian": weights.new_zeros(*weights.shape, weights.shape[-1]),
            "damping": torch.full_like(loss, FIRST_DAMPING),
            "growth": torch.full_like(loss, 2.0),
        }

    def iterate(
        self, state: State, evaluate: Evaluate, objective: Objective, numbers: range
    ) -> None:
        for number in numbers:
            # The costly part: a member that rejected its last step keeps its Hessian.
            if (stale := state["moved"] & state["active"]).any():
                # A new sample each time, so that no row is left out for good.
                rows = sample(objective.rows, self.settings.curvature_rows, [self.seed, number])
                whole = len(rows) == objective.rows
                sampled = objective if whole else objective.minibatch(torch.from_numpy(rows))
                state["hessian"][stale] = sampled.curvature(state["weights"], stale)
            self._try_step(state, evaluate)

    def _try_step(self, state: State, evaluate: Evaluate) -> None:
        loss, active, damping = state["loss"], state["active"], state["damping"]
        move = self._solve(state)
        trial = state["weights"] + move
        trial_loss, trial_gradient = evaluate(trial)

        gain = loss - trial_loss
        accepted = active & (gain > 0) & move.any(dim=-1)
        expected = dot(move, damping[..., None] * move - state["gradient"]) / 2
        easing = (1 - (2 * gain / expected - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
        factor = torch.where(accepted, easing, state["growth"])
        limits = torch.finfo(damping.dtype)
        least = max(LEAST_DAMPING, limits.tiny)
        most = min(MOST_DAMPING, limits.max)
        state["damping"] = (damping * factor).clamp(least, most)
        state["growth"] = torch.where(accepted, 2.0, (2 * state["growth"]).clamp_max(MOST_GROWTH))
        adopt(state, accepted, weights=trial, gradient=trial_gradient, loss=trial_loss)
        state["moved"] = accepted
        converged = accepted & (gain <= self.settings.tolerance * loss)
        state["active"] = active & ~converged & (state["damping"] < most)

    def _solve(self, state: State) -> Tensor:
        """Each active member's damped step; zero where rounding left its system indefinite."""
        active, move = state["active"], torch.zeros_like(state["gradient"])
        systems, sides = state["hessian"][active], -state["gradient"][active]
        systems.diagonal(dim1=1, dim2=2).add_(state["damping"][active, None])
        if suits_kernel(move):
            # One at a time and in place, LAPACK takes half of torch's time.
            for system, side in zip(systems.numpy().mT, sides.numpy(), strict=True):
                _, solution, failed = sposv(system, side, lower=True, overwrite_a=True)
                side[:] = 0 if failed else solution
            move[active] = sides
        else:
            move[active] = solve_or_zero(systems, sides)
        return move
