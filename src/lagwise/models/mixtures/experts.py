"""A mixture of experts under a softmax gate (Motrenko and others, 2016)."""

from dataclasses import dataclass

from lagwise.errors import LagwiseError, require_choice, require_integer
from lagwise.models.mixtures.base import MixtureBase
from lagwise.optim.optimizers import LevenbergMarquardt, optimizer_for
from lagwise.regression.jobs import Program
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem
from lagwise.regression.training import Training


@dataclass(frozen=True)
class Experts(MixtureBase, tag="model.experts"):
    """The gate and the experts are trained together, on the likelihood.

    Args:
        components: How many regressions to mix: a number, a list to validate among, or "auto".
        weight_decay: The penalty on squared weights: likewise.
        restarts: Random starts, of which the likeliest is kept.
        variance_floor: The least noise variance of a component, as a share of the target's.
        validation: How lists and "auto" are validated.
        expert: "linear", or "mlp" for a layer of tanh neurons beside the linear path.
        neurons: The neurons of each "mlp" expert.
    """

    expert: str = "linear"
    neurons: int = 4

    def check(self) -> None:
        super().check()
        require_choice("model.expert", self.expert, ("linear", "mlp"))
        require_integer("model.neurons", self.neurons, most=1000)

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        optimizer = optimizer_for(training, len(problem.x))
        if isinstance(optimizer, LevenbergMarquardt):
            raise LagwiseError(
                "optimizer=lm needs a sum of squares, and model=experts maximises a likelihood. "
                "Use lbfgs or adam."
            )
        neurons = self.neurons if self.expert == "mlp" else 0
        return self._fit(problem, training, optimizer, gated=True, neurons=neurons)
