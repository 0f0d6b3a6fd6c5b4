"""Adam (Kingma and Ba, 2015) for a population. It works element by element, so members never mix.

Weight decay is part of the objective, as under the other optimisers, and is not decoupled.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from lagwise.optim.population import Objective, PopulationJob
from lagwise.optim.settings import Adam

WARM_UP = 0.05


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
        state["loss"], gradient = self.objective.evaluate(state["weights"], self._batch())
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
            # Restarts are compared by this, so it may not be one minibatch's estimate.
            state["loss"], _ = self.objective.evaluate(state["weights"])

    def _batch(self) -> Tensor | None:
        """Rows drawn from the seed and the iteration alone, so a resumed run draws the same."""
        if self.settings.batch >= self.objective.rows:
            return None
        random = np.random.default_rng([self.seed, self.iteration])
        rows = random.choice(self.objective.rows, self.settings.batch, replace=False, shuffle=False)
        return torch.from_numpy(rows).to(self.weights.device)

    def _learning_rate(self) -> float:
        share = (self.iteration + 0.5) / self.iterations
        cosine = (1 + math.cos(math.pi * share)) / 2
        return self.settings.learning_rate * min(share / WARM_UP, 1) * cosine
