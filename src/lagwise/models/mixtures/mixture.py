"""A mixture of linear regressions, fitted by EM (Motrenko and others, 2016)."""

from dataclasses import dataclass

from lagwise.errors import require_integer, require_number
from lagwise.models.mixtures.base import MixtureBase
from lagwise.regression.jobs import Program
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem
from lagwise.regression.training import Training


@dataclass(frozen=True)
class Mixture(MixtureBase, tag="model.mixture"):
    """Linear components in fixed shares. EM trains them, whichever optimiser is set.

    Args:
        components: How many regressions to mix: a number, a list to validate among, or "auto".
        weight_decay: The penalty on squared weights: likewise.
        restarts: Random starts, of which the likeliest is kept.
        variance_floor: The least noise variance of a component, as a share of the target's.
        validation: How lists and "auto" are validated.
        iterations: The most EM steps.
        tolerance: A restart ends once a step lowers its loss for a row by this or less.
    """

    takes_optimizer = False

    iterations: int = 100
    tolerance: float = 1e-5

    def check(self) -> None:
        super().check()
        require_integer("model.iterations", self.iterations)
        require_number("model.tolerance", self.tolerance)

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        from lagwise.models.mixtures.em import EM

        optimizer = EM(self.iterations, self.tolerance)
        return self._fit(problem, training, optimizer, gated=False, neurons=0)
