"""Adam (Kingma and Ba, 2015) for a population. It works element by element, so members never mix.

Weight decay is part of the objective, as under the other optimisers, and is not decoupled.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from lagwise.optim.population import Objective, PopulationJob
from lagwise.optim.settings import Adam

WARM_UP = 0.05
FINAL_BATCHES = 16


class AdamJob(PopulationJob):
    iterations_per_round = 50

    def __init__(self, objective: Objective, weights: Tensor, settings: Adam, seed: int) -> None:
        super().__init__(objective, weights, settings.iterations)
        self.settings = settings
        self.seed = seed

    def begin(self, weights: Tensor) -> dict[str, Tensor]:
        return {
            "weights": weights,
            "loss": self.losses.clone(),
            "active": torch.ones_like(self.losses, dtype=torch.bool),
            "mean": torch.zeros_like(weights),
            "square": torch.zeros_like(weights),
        }

    def iterate(self) -> None:
        state = self.state
        state["loss"], gradient = self._next_batch().evaluate(state["weights"])
        adam(
            [state["weights"]],
            [gradient.contiguous()],
            [state["mean"]],
            [state["square"]],
            [],
            [torch.tensor(float(self.iteration), device=gradient.device)],
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=self._learning_rate(),
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
        if self.iteration == self.iterations - 1:
            # Restarts are compared by this, so one minibatch's estimate is not enough.
            losses = [
                batch.evaluate(state["weights"])[0] for batch in self._batches[:FINAL_BATCHES]
            ]
            state["loss"] = torch.stack(losses).mean(dim=0)

    @cached_property
    def _batches(self) -> list[Objective]:
        """The rows are dealt out once, as gathering them anew would cost a fifth of each step."""
        rows = self.objective.rows
        order = torch.from_numpy(np.random.default_rng(self.seed).permutation(rows))
        parts = order.to(self.weights.device).tensor_split(-(-rows // self.settings.batch))
        return [self.objective.minibatch(part.sort().values) for part in parts[: self.iterations]]

    def _next_batch(self) -> Objective:
        """Decided by the seed and the iteration alone, so a resumed run takes the same."""
        epoch, place = divmod(self.iteration, len(self._batches))
        order = np.random.default_rng([self.seed, epoch]).permutation(len(self._batches))
        return self._batches[order[place]]

    def _learning_rate(self) -> float:
        share = (self.iteration + 0.5) / self.iterations
        cosine = (1 + math.cos(math.pi * share)) / 2
        return self.settings.learning_rate * min(share / WARM_UP, 1) * cosine
