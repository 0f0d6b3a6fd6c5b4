"""Mixtures of regressions, with fixed shares or under a gate (Motrenko and others, 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Literal

from lagwise.core.checked import Checked
from lagwise.optim.optimizers import Optimizer, optimizer_for
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.regression.validation import Validation, fit_validated, options_of

AUTO_COMPONENTS = range(1, 5)
AUTO_DECAYS = [10**power for power in range(-2, 2)]


@dataclass(frozen=True)
class MixtureBase(Model, Checked):
    """The settings that `Mixture` and `Experts` share, and which each of them describes."""

    components: int | Sequence[int] | str = field(default=2, metadata={"most": 100})
    weight_decay: float | Sequence[float] | str = 0.1
    restarts: int = field(default=4, metadata={"most": 1000})
    variance_floor: float = field(default=1e-4, metadata={"least": 1e-12})
    validation: Validation = field(default_factory=Validation)

    def _fit(
        self, problem: Problem, training: Training, optimizer: Optimizer, gated: bool, neurons: int
    ) -> Program[list[Predictor]]:
        from lagwise.models.mixture_training import MixturePopulation
        from lagwise.optim.job import train_populations

        fit_all = partial(
            train_populations,
            MixturePopulation,
            problem,
            optimizer,
            training,
            restarts=self.restarts,
            floor=self.variance_floor,
            gated=gated,
            neurons=neurons,
        )
        counts = options_of(self.components, AUTO_COMPONENTS, int)
        options = [*product(counts, options_of(self.weight_decay, AUTO_DECAYS, float))]
        return fit_validated(problem, options, fit_all, self.validation, training.seed)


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

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        from lagwise.models.mixture_training import EM

        optimizer = EM(self.iterations, self.tolerance)
        return self._fit(problem, training, optimizer, gated=False, neurons=0)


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

    expert: Literal["linear", "mlp"] = "linear"
    neurons: int = field(default=4, metadata={"most": 1000})

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        optimizer = optimizer_for(training, len(problem.x))
        neurons = self.neurons if self.expert == "mlp" else 0
        return self._fit(problem, training, optimizer, gated=True, neurons=neurons)
