"""The settings that the linear mixture and the mixture of experts share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

from lagwise.data.problem import Problem
from lagwise.errors import require_integer, require_number
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor
from lagwise.regression.search import Validation, decay_options, fit_validated, listed_options
from lagwise.regression.training import Training

if TYPE_CHECKING:
    from lagwise.models.mixture_population import MixturePopulation

AUTO_COMPONENTS = (1, 2, 3, 4)
AUTO_DECAYS = (0.01, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class MixtureBase(Model):
    """`components` and `weight_decay` are each a number, a list to validate among, or "auto".

    No component's noise variance falls below `variance_floor`, a share of the target's variance.
    """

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

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        train = self._population(problem, training).train
        return fit_validated(problem, self._options(), train, self.validation, training.seed)

    @abstractmethod
    def _population(self, problem: Problem, training: Training) -> "MixturePopulation": ...

    def _options(self) -> list[tuple[int, float]]:
        counts = listed_options("model.components", self.components, AUTO_COMPONENTS)
        for count in counts:
            require_integer("model.components", count, most=100)
        return list(product(map(int, counts), decay_options(self.weight_decay, AUTO_DECAYS)))
