"""One network for all steps, which gives quantiles (Koenker and Bassett, 1978; Taylor, 2000)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagwise.core.errors import require_integer, require_number
from lagwise.optim.optimizers import Adam
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training, quantiles_between
from lagwise.regression.problem import Problem

PROBABILITIES = (0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98)
MIDDLE = len(PROBABILITIES) // 2
STRONG_DECAY, LIGHT_DECAY = 500.0, 20.0
ITERATIONS, BATCH_ROWS = 600, 512
MOST_NEURONS = 2000


def forward(layers: Sequence[Any], x: Any) -> tuple[Any, Any, Any]:
    """The quantiles and both hidden layers, in NumPy or torch. `x` is (inputs, rows)."""
    first, skip, first_bias, bias, second, second_bias, output = layers
    hidden = (first @ x + first_bias).clip(0)
    deeper = (second @ hidden + second_bias).clip(0)
    return output @ deeper + bias + skip @ x, hidden, deeper


@dataclass(frozen=True, eq=False)
class QuantileNetwork(Predictor, tag="network.quantile"):
    """It predicts the median. Its `layers` are those of `forward`."""

    layers: tuple[np.ndarray, ...]
    probabilities: tuple[float, ...]
    settings: dict[str, float]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return forward(self.layers, x.T)[0][MIDDLE]

    def quantiles(self, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """(rows, probabilities)."""
        # Sorted, so that they cannot cross (Chernozhukov, Fernández-Val and Galichon, 2010).
        learned = np.sort(forward(self.layers, x.T)[0].T)
        return quantiles_between(learned, self.probabilities, probabilities)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        first, skip, _, _, second, _, output = self.layers
        _, hidden, deeper = forward(self.layers, x.T)
        return ((deeper.T > 0) * output[MIDDLE] @ second * (hidden.T > 0)) @ first + skip

    def describe(self) -> dict[str, float]:
        return self.settings


@dataclass(frozen=True)
class Quantile(Model, tag="model.quantile"):
    """One network for all steps, trained by the quantile loss. Its quantiles shape the intervals.

    Args:
        neurons: Those of each of its two hidden layers.
        weight_decay: The penalty on squared weights. With "auto", validation picks 20 or 500.
    """

    neurons: int = 64
    weight_decay: float | str = "auto"

    any_step = True
    # An input may matter to the spread alone.
    linear_stand_in = False

    def check(self) -> None:
        require_integer("model.neurons", self.neurons, most=MOST_NEURONS)
        if self.weight_decay != "auto":
            require_number("model.weight_decay", self.weight_decay)

    def trials(self) -> list[Model]:
        if self.weight_decay != "auto":
            return [self]
        # The strong one must prove itself, since it also evens out the spread.
        return [replace(self, weight_decay=decay) for decay in (LIGHT_DECAY, STRONG_DECAY)]

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        from lagwise.models.networks.quantile_population import QuantilePopulation
        from lagwise.optim.job import train_populations

        decay = LIGHT_DECAY if self.weight_decay == "auto" else float(self.weight_decay)
        wanted = [(task, (self.neurons, decay)) for task in problem.tasks]
        # As long in validation as at last, since its quantiles narrow as it trains.
        optimizer: Any = training.optimizer or Adam(ITERATIONS, BATCH_ROWS)
        # Each alone, since the networks of one population share their deeper layers.
        chunks = np.arange(len(wanted))[:, None]
        return train_populations(problem, wanted, chunks, QuantilePopulation, optimizer, training)
