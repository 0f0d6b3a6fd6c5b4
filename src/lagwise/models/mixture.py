"""A mixture of linear regressions, fitted by EM (Motrenko and others, 2016)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from lagwise.data.problem import Problem
from lagwise.errors import require_integer, require_number
from lagwise.models.mixture_base import MixtureBase
from lagwise.regression.training import Training

if TYPE_CHECKING:
    from lagwise.models.mixture_population import MixturePopulation


@dataclass(frozen=True)
class Mixture(MixtureBase, tag="model.mixture"):
    """Linear components in fixed shares. EM trains them, whichever optimiser is set.

    A restart ends after `iterations`, or once its loss for a row falls by `tolerance` or less.
    """

    iterations: int = 100
    tolerance: float = 1e-5

    def check(self) -> None:
        super().check()
        require_integer("model.iterations", self.iterations)
        require_number("model.tolerance", self.tolerance)

    def _population(self, problem: Problem, training: Training) -> "MixturePopulation":
        from lagwise.models.mixture_em import EmJob
        from lagwise.models.mixture_population import MixturePopulation

        return MixturePopulation(
            problem,
            training,
            self.restarts,
            self.variance_floor,
            gated=False,
            neurons=0,
            start_job=partial(EmJob, iterations=self.iterations, tolerance=self.tolerance),
            state_cells=lambda layout: 4 * layout.components * (layout.inputs + 1) ** 2,
        )
