"""The settings that the linear mixture and the mixture of experts share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

from lagwise.errors import require_integer, require_number
from lagwise.optim.optimizers import Optimizer
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor
from lagwise.regression.problem import Problem
from lagwise.regression.training import Training
from lagwise.regression.validation import Validation, decay_options, fit_validated, listed_options

AUTO_COMPONENTS = (1, 2, 3, 4)
AUTO_DECAYS = (0.01, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class MixtureBase(Model):
    """The subclasses describe the arguments."""

    components: int | Sequence[int] | str = 2
    weight_decay: float | Sequence[float] | str = 0.1
    restarts: int = 4
    variance_floor: float = 1e-4
    validation: Validation = field(default_factory=Validation)

    def check(self) -> None:
        self._options()
        require_integer("model.restarts", self.restarts, most=1000)
        require_number("model.variance_floor", self.variance_floor, least=1e-12)
        self.validation.check()

    def _fit(
        self, problem: Problem, training: Training, optimizer: Optimizer, gated: bool, neurons: int
    ) -> Program[list[Predictor]]:
        from lagwise.models.mixtures.population import MixturePopulation, mixture_chunks
        from lagwise.optim.job import Wanted, train_populations

        build = partial(
            MixturePopulation,
            restarts=self.restarts,
            floor=self.variance_floor,
            gated=gated,
            neurons=neurons,
        )

        def fit_all(wanted: Sequence[Wanted]) -> Program[list[Predictor]]:
            chunks = list(mixture_chunks(wanted, len(problem.x), self.restarts, neurons, optimizer))
            return train_populations(problem, wanted, chunks, build, optimizer, training)

        return fit_validated(problem, self._options(), fit_all, self.validation, training.seed)

    def _options(self) -> list[tuple[int, float]]:
        counts = listed_options("model.components", self.components, AUTO_COMPONENTS)
        for count in counts:
            require_integer("model.components", count, most=100)
        return list(product(map(int, counts), decay_options(self.weight_decay, AUTO_DECAYS)))
