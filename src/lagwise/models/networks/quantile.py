"""One network for all steps, which gives quantiles (Koenker and Bassett, 1978; Taylor, 2000)."""

from dataclasses import dataclass, field, replace
from typing import Any

from lagwise.core.checked import Checked
from lagwise.optim.optimizers import Adam
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem

STRONG_DECAY, DECAY_PER_ROW = 500.0, 2e-4
ITERATIONS, BATCH_ROWS = 600, 512


@dataclass(frozen=True)
class Quantile(Model, Checked, tag="model.quantile"):
    """One network for all steps, trained by the quantile loss. Its quantiles shape the intervals.

    Args:
        neurons: Those of each of its two hidden layers.
        weight_decay: The penalty on squared weights. "auto" gives 1 for each 5,000 rows, unless
            a forecaster validates clearly better with 500.
    """

    neurons: int = field(default=64, metadata={"most": 2000})
    weight_decay: float | str = "auto"

    any_step = True
    # An input may matter to the spread alone.
    linear_stand_in = False

    def trials(self) -> list[Model]:
        # The strong decay must prove itself, since it also evens out the spread.
        strong = replace(self, weight_decay=STRONG_DECAY)
        return [self, strong] if self.weight_decay == "auto" else [self]

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        from lagwise.models.networks.quantile_population import QuantilePopulation
        from lagwise.optim.job import train_populations

        decay = DECAY_PER_ROW * len(problem.x) if self.weight_decay == "auto" else self.weight_decay
        wanted = [(task, (self.neurons, float(decay))) for task in problem.tasks]
        # As long in validation as at last, since its quantiles narrow as it trains.
        optimizer: Any = training.optimizer or Adam(ITERATIONS, BATCH_ROWS)
        return train_populations(
            QuantilePopulation, problem, optimizer, training, wanted, restarts=1
        )
