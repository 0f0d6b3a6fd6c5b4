"""Adam (Kingma and Ba, 2015) for a population. It works element by element, so members never mix.

Weight decay is part of the loss, as under the other optimisers, and is not decoupled.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lagwise.optim.objective import AdamStep, Objective
from lagwise.optim.rounds import Evaluate, RoundOptimizer

WARM_UP = 0.05


def schedule(step: int, warm_up: float, steps: float) -> float:
    """The rate's share of its peak. It rises for `warm_up` steps, and falls to zero at `steps`."""
    share = min((step + 0.5) / steps, 1)
    return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * share)) / 2


def deal_rows(rows: int, batch_size: int, seed: int) -> list[Tensor]:
    """Random minibatches, dealt once: gathering them anew would cost a fifth of each step."""
    parts = np.array_split(np.random.default_rng(seed).permutation(rows), -(-rows // batch_size))
    return [torch.from_numpy(np.sort(part)) for part in parts]


@lru_cache(maxsize=256)
def batch_order(batches: int, seed: int, epoch: int) -> list[int]:
    """It depends on the seed and the epoch alone, so a resumed run takes the same batches."""
    return np.random.default_rng([seed, epoch]).permutation(batches).tolist()


class PopulationAdam(RoundOptimizer):
    """A torch optimiser that draws its own minibatches from the objective, many in a step.

    A Trainer's work between two minibatches would take as long as they do. It takes a `seed`, and
    `batch` and `learning_rate` as `lagwise.optim.Adam` does.
    """

    iterations_per_step = iterations_at_once = 50
    _minibatches: Sequence[Objective] | None = None

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Objective) -> dict[str, Tensor]:
        loss = weights.new_zeros(weights.shape[:2])
        moments = {name: torch.zeros_like(weights) for name in ("mean", "square")}
        return {"weights": weights, "loss": loss, "active": loss == 0} | moments

    def iterate(self, state: dict[str, Tensor], evaluate: Evaluate, objective: Objective) -> None:
        weights, settings = state["weights"], self.defaults
        if self._minibatches is None:
            dealt = deal_rows(objective.rows, settings["batch"], settings["seed"])
            used = dealt[: int(self.iterations)]
            self._minibatches = objective.minibatches([rows.to(weights.device) for rows in used])
        steps = []
        for number in range(self.iteration, self.iteration + self.iterations_at_once):
            if number < self.iterations:
                epoch, place = divmod(number, len(self._minibatches))
                batch = batch_order(len(self._minibatches), settings["seed"], epoch)[place]
                share = schedule(number, WARM_UP * self.iterations, self.iterations)
                rate = settings["learning_rate"] * share
                steps.append(AdamStep(self._minibatches[batch], rate, number + 1))
        state["loss"] = objective.adam(weights, state["mean"], state["square"], steps)
        self.param_groups[0]["lr"] = steps[-1].rate
        if steps[-1].number == self.iterations:
            self._minibatches = None
