"""Adam (Kingma and Ba, 2015) for a population. It works element by element, so members never mix.

Weight decay is part of the loss, as under the other optimisers, and is not decoupled.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lagwise.optim.population import AdamStep, Objective
from lagwise.optim.rounds import Evaluate, RoundOptimizer, State

WARM_UP = 0.05


def schedule(step: int, warm_up: float, steps: float) -> float:
    """The rate's share of its peak. It rises for `warm_up` steps, and falls to zero at `steps`."""
    share = min((step + 0.5) / steps, 1)
    return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * share)) / 2


@lru_cache
def batch_order(batches: int, seed: int, epoch: int) -> list[int]:
    """It depends on the seed and the epoch alone, so a resumed run takes the same batches."""
    return np.random.default_rng([seed, epoch]).permutation(batches).tolist()


class PopulationAdam(RoundOptimizer):
    """A torch optimiser that draws its own minibatches from the objective, many in a step.

    A Trainer's work between two minibatches would take as long as they do.
    """

    iterations_per_step = 50
    _minibatches: Sequence[Objective] = ()

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Objective) -> State:
        return {
            "active": weights.new_ones(weights.shape[:2], dtype=torch.bool),
            "mean": torch.zeros_like(weights),
            "square": torch.zeros_like(weights),
        }

    def iterate(
        self, state: State, evaluate: Evaluate, objective: Objective, numbers: range
    ) -> None:
        settings, end = self.settings, self.settings.iterations
        batches = self._minibatches or objective.minibatches(settings.batch, self.seed, end)
        steps = []
        for number in numbers:
            epoch, place = divmod(number, len(batches))
            batch = batches[batch_order(len(batches), self.seed, epoch)[place]]
            rate = settings.learning_rate * schedule(number, WARM_UP * end, end)
            steps.append(AdamStep(batch, rate, number + 1))
        state["loss"] = objective.adam(state["weights"], state["mean"], state["square"], steps)
        self.param_groups[0]["lr"] = rate
        self._minibatches = batches if numbers.stop < end else ()
