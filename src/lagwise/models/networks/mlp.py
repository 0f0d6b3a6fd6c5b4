"""The network with one hidden layer of tanh neurons."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Literal

from lagwise.core.checked import Checked
from lagwise.optim.optimizers import LIGHT_DECAY, STRONG_DECAY, optimizer_for
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.regression.validation import Validation, fit_validated, options_of

AUTO_NEURONS = (2, 4, 8, 16)
# For the neurons and the restarts that a user gives.
COUNT_RANGE = {"most": 10_000}
# The threshold of huber="auto" on few rows. On more, it shrinks with the root of their number.
WIDEST_HUBER, FEW_ROWS = 0.3, 1600
LEAST_HUBER = 1e-6
# Networks that see many rows end nearly alike, so restarts="auto" keeps restarts x rows near this,
# or up to twice this for a network with a large weight in the ensemble.
RESTART_ROWS, MOST_RESTARTS = 100_000, 3


@dataclass(frozen=True)
class MLP(Model, Checked, tag="model.mlp"):
    """One network for each step.

    Args:
        neurons: Hidden neurons: a number, a list to validate among, or "auto".
        weight_decay: The penalty on squared weights: likewise.
        skip: Whether a linear path joins the inputs to the output. "auto" has one unless a
            forecaster validates better without.
        restarts: Random starts. "auto" gives three, and beyond 40,000 rows perhaps fewer.
        combine: The restarts give their "average", or their "best" member by training loss.
        huber: Errors beyond this many standard deviations count linearly. None squares them all.
            "auto", or "by_rows", sets the threshold from the number of rows.
        validation: How lists are validated.
    """

    neurons: int | Sequence[int] | str = field(default=16, metadata=COUNT_RANGE)
    weight_decay: float | Sequence[float] | str = "auto"
    skip: Literal["auto", True, False] = "auto"
    restarts: int | str = field(default="auto", metadata=COUNT_RANGE)
    combine: Literal["average", "best"] = "average"
    huber: float | str | None = field(
        default="auto", metadata={"words": ("auto", "by_rows"), "least": LEAST_HUBER}
    )
    validation: Validation = field(default_factory=Validation)

    def trials(self) -> list[Model]:
        # A cautious network stays near a linear model, and a flexible one follows sharp dynamics.
        flexible = replace(self, skip=self.skip is True)
        if isinstance(self.weight_decay, str):
            return [
                replace(self, weight_decay=STRONG_DECAY),
                replace(flexible, weight_decay=LIGHT_DECAY),
            ]
        return [self, flexible] if self.skip == "auto" else [self]

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        from lagwise.models.networks.population import NetworkPopulation
        from lagwise.optim.job import train_populations

        rows, sizes = len(problem.x), options_of(self.neurons, AUTO_NEURONS, int)
        decays = options_of(self.weight_decay, (STRONG_DECAY, LIGHT_DECAY), float)
        huber, error_weight = self._huber(training.rows or rows)
        fit_all = partial(
            train_populations,
            NetworkPopulation,
            problem,
            optimizer_for(training, rows, min(decays)),
            training,
            restarts=self._restarts(rows, training.weight),
            skip=self.skip is not False,
            combine=self.combine,
            huber=huber,
            error_weight=error_weight,
        )
        return fit_validated(
            problem, [*product(sizes, decays)], fit_all, self.validation, training.seed
        )

    def _restarts(self, rows: int, weight: float) -> int:
        if isinstance(self.restarts, str):
            return min(max(round(RESTART_ROWS * (1 + weight) / rows), 1), MOST_RESTARTS)
        return int(self.restarts)

    def _huber(self, rows: int) -> tuple[float | None, float]:
        """The threshold, and the weight of the errors against the decay.

        Squared errors make the most of few rows, and many rows can afford to aim at the median.
        The weight keeps a large error's cost, and so the meaning of the decay, as it was.
        """
        if not isinstance(self.huber, str):
            return self.huber, 1.0
        threshold = WIDEST_HUBER * min(max((FEW_ROWS / rows) ** 0.5, 0.1), 1)
        return threshold, WIDEST_HUBER / threshold


@dataclass(frozen=True)
class MultiOutputMLP(MLP, tag="model.multi_output"):
    """One network for all steps and targets, on every input that any of them kept.

    It takes the arguments of `MLP`, with more neurons and fewer restarts by default.
    """

    neurons: int | Sequence[int] | str = field(default=64, metadata=COUNT_RANGE)
    restarts: int | str = field(default=2, metadata=COUNT_RANGE)

    @property
    def multi_output(self) -> bool:
        return True
