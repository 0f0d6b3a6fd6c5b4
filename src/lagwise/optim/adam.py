"""Adam (Kingma and Ba, 2015) for a population. It works element by element, so members never mix.

Weight decay is part of the loss, as under the other optimisers, and is not decoupled.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lagwise.optim.objective import AdamStep, Objective
from lagwise.optim.rounds import Evaluate, RoundOptimizer
from lagwise.runtime.threads import in_threads

WARM_UP = 0.05


def schedule(step: int, warm_up: float, steps: float) -> float:
    """The rate's share of its peak. It rises for `warm_up` steps, and falls to zero at `steps`."""
    share = min((step + 0.5) / steps, 1)
    return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * share)) / 2


def deal_rows(rows: int, batch_size: int, seed: int) -> list[Tensor]:
    """Random minibatches, dealt once: gathering them anew would cost a fifth of each step."""
    order = torch.from_numpy(np.random.default_rng(seed).permutation(rows))
    return [part.sort().values for part in order.tensor_split(-(-rows // batch_size))]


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
    _minibatches: list[Objective] | None = None

    def begin(self, weights: Tensor, evaluate: Evaluate, objective: Objective) -> dict[str, Tensor]:
        loss = weights.new_zeros(weights.shape[:2])
        moments = {name: torch.zeros_like(weights) for name in ("mean", "square")}
        return {"weights": weights, "loss": loss, "active": loss == 0} | moments

    def iterate(self, state: dict[str, Tensor], evaluate: Evaluate, objective: Objective) -> None:
        weights, settings = state["weights"], self.defaults
        if self._minibatches is None:
            dealt = deal_rows(objective.rows, settings["batch"], settings["seed"])
            used = dealt[: int(self.iterations)]
            # One pass takes all rows, while each column is in the cache, and then it is cut up.
            shuffled = objective.minibatch(torch.cat(used).to(weights.device))
            runs = torch.arange(shuffled.rows, device=weights.device).split([*map(len, used)])
            self._minibatches = in_threads(shuffled.minibatch, runs)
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
