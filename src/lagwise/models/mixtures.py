"""Mixtures of regressions, with fixed shares or under a gate (Motrenko and others, 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

from lagwise.core.errors import require_choice, require_integer, require_number
from lagwise.optim.optimizers import Optimizer, optimizer_for
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.regression.validation import Validation, decay_options, fit_validated, size_options

AUTO_COMPONENTS = range(1, 5)
AUTO_DECAYS = [10**power for power in range(-2, 2)]
MOST_RESTARTS = MOST_NEURONS = 1000


@dataclass(frozen=True)
class MixtureBase(Model):
    """The settings that `Mixture` and `Experts` share, and which each of them describes."""

    components: int | Sequence[int] | str = 2
    weight_decay: float | Sequence[float] | str = 0.1
    restarts: int = 4
    variance_floor: float = 1e-4
    validation: Validation = field(default_factory=Validation)

    def check(self) -> None:
        self._options()
        require_integer("model.restarts", self.restarts, most=MOST_RESTARTS)
        require_number("model.variance_floor", self.variance_floor, least=1e-12)
        self.validation.check()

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
        return fit_validated(problem, self._options(), fit_all, self.validation, training.seed)

    def _options(self) -> list[tuple[int, float]]:
        counts = size_options("model.components", self.components, AUTO_COMPONENTS, most=100)
        return list(product(counts, decay_options(self.weight_decay, AUTO_DECAYS)))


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

    expert: str = "linear"
    neurons: int = 4

    def check(self) -> None:
        super().check()
        require_choice("model.expert", self.expert, ("linear", "mlp"))
        require_integer("model.neurons", self.neurons, most=MOST_NEURONS)

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        optimizer = optimizer_for(training, len(problem.x))
        neurons = self.neurons if self.expert == "mlp" else 0
        return self._fit(problem, training, optimizer, gated=True, neurons=neurons)
