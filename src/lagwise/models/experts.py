"""A mixture of experts under a softmax gate (Motrenko and others, 2016)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from lagwise.data.problem import Problem
from lagwise.errors import LagwiseError, require_choice, require_integer
from lagwise.models.mixture_base import MixtureBase
from lagwise.optim.settings import LevenbergMarquardt, optimizer_for
from lagwise.regression.training import Training

if TYPE_CHECKING:
    from lagwise.models.mixture_population import MixturePopulation


@dataclass(frozen=True)
class Experts(MixtureBase, tag="model.experts"):
    """The gate and the experts are trained together, on the likelihood.

    An `expert` is "linear", or "mlp": a layer of `neurons` tanh neurons beside the linear path.
    """

    expert: str = "linear"
    neurons: int = 4

    def check(self) -> None:
        super().check()
        require_choice("model.expert", self.expert, ("linear", "mlp"))
        require_integer("model.neurons", self.neurons, most=1000)

    def _population(self, problem: Problem, training: Training) -> "MixturePopulation":
        from lagwise.models.mixture_population import MixturePopulation

        optimizer = optimizer_for(training, len(problem.x), weight_decay=1.0)
        if isinstance(optimizer, LevenbergMarquardt):
            raise LagwiseError(
                "optimizer=lm needs a sum of squares, and model=experts maximises a likelihood. "
                "Use lbfgs or adam."
            )
        return MixturePopulation(
            problem,
            training,
            self.restarts,
            self.variance_floor,
            gated=True,
            neurons=self.neurons if self.expert == "mlp" else 0,
            start_job=partial(optimizer.start, seed=training.seed),
            state_cells=lambda layout: optimizer.state_cells(layout.size),
        )
