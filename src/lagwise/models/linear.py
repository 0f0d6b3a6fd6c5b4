"""The linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lagwise.core.threads import in_shares
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Ridge
from lagwise.regression.validation import Validation, decay_options, fit_validated

AUTO_DECAYS = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
# A further thread is worth waking for so many rows over all tasks.
THREAD_ROWS = 50_000


@dataclass(frozen=True)
class Linear(Model, tag="model.linear"):
    """Least squares with an intercept, or ridge regression.

    Args:
        weight_decay: The penalty on squared weights: a number, a list to validate among, or "auto".
        validation: How a list is validated.
    """

    takes_optimizer = False

    weight_decay: float | Sequence[float] | str = 0.0
    validation: Validation = field(default_factory=Validation)

    def check(self) -> None:
        decay_options(self.weight_decay, AUTO_DECAYS)
        self.validation.check()

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        def fit_all(wanted: Sequence[tuple[Task, float]]) -> Program[list[Predictor]]:
            def solve(part: slice) -> list[Predictor]:
                ridge = Ridge(problem)
                return [ridge.solve(task, decay) for task, decay in wanted[part]]

            shares = in_shares(solve, len(wanted), len(wanted) * len(problem.x) // THREAD_ROWS)
            return finished([predictor for share in shares for predictor in share])

        decays = decay_options(self.weight_decay, AUTO_DECAYS)
        return fit_validated(problem, decays, fit_all, self.validation, training.seed)


# What the defaults use wherever a linear model will do.
LINEAR = Linear(weight_decay=1.0)
