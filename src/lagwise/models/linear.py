"""The linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lagwise.data.problem import Problem, Task
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Predictor
from lagwise.regression.ridge import Ridge
from lagwise.regression.search import Validation, decay_options, fit_validated
from lagwise.regression.training import Training

AUTO_DECAYS = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)


@dataclass(frozen=True)
class Linear(Model, tag="model.linear"):
    """A linear model. `weight_decay` is a number, a list to validate among, or "auto"."""

    weight_decay: float | Sequence[float] | str = 0.0
    validation: Validation = field(default_factory=Validation)

    def check(self) -> None:
        decay_options(self.weight_decay, AUTO_DECAYS)
        self.validation.check()

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        ridge = Ridge(problem)

        def fit_all(wanted: Sequence[tuple[Task, float]]) -> Program[list[Predictor]]:
            return finished([ridge.solve(task, decay) for task, decay in wanted])

        decays = decay_options(self.weight_decay, AUTO_DECAYS)
        return fit_validated(problem, decays, fit_all, self.validation, training.seed)
