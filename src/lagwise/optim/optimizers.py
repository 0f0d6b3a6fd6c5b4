"""The optimisers as users choose them. Each builds a torch optimiser from a file beside this."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from lagwise.core.checked import Checked
from lagwise.core.records import Component
from lagwise.regression.model import Training

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT

    from lagwise.optim.rounds import RoundOptimizer

# Up to here a pass over all rows costs about as much as a few minibatches.
FULL_BATCH_ROWS = 1500
STRONG_DECAY, LIGHT_DECAY = 2.0, 0.1


class Optimizer(Component, ABC):
    """The settings of an optimiser for populations, which trains for at most `iterations`."""

    iterations: int

    @abstractmethod
    def build(self, params: "ParamsT", seed: int = 0, endless: bool = False) -> "RoundOptimizer":
        """Make the torch optimiser.

        Args:
            params: A population's parameters.
            seed: Seeds what the optimiser draws at random.
            endless: Whether to go on beyond `iterations`, for a Trainer that sets its own end.

        Returns:
            An optimiser whose every step is a round of iterations on all training rows.
        """

    @abstractmethod
    def state_cells(self, parameters: int) -> int:
        """About how many numbers it holds for one member of so many `parameters`."""


@dataclass(frozen=True)
class LBFGS(Optimizer, Checked, tag="optimizer.lbfgs"):
    """Limited-memory BFGS on all rows.

    Args:
        iterations: The most evaluations of the loss and its gradient.
        history: How many earlier moves shape the next direction.
        tolerance: A member ends once its loss has stopped falling by more than this share.
    """

    iterations: int = 300
    history: int = field(default=30, metadata={"most": 1000})
    tolerance: float = 1e-7

    def build(self, params: "ParamsT", seed: int = 0, endless: bool = False) -> "RoundOptimizer":
        from lagwise.optim.lbfgs import PopulationLBFGS

        return PopulationLBFGS(params, self, seed, endless)

    def state_cells(self, parameters: int) -> int:
        return (2 * self.history + 8) * parameters + self.history**2


@dataclass(frozen=True)
class Adam(Optimizer, Checked, tag="optimizer.adam"):
    """Adam on minibatches, with a learning rate that warms up and then falls to zero.

    Args:
        iterations: How many minibatches to train on.
        batch: The rows of a minibatch.
        learning_rate: The rate at the peak of its cosine schedule.
    """

    iterations: int = 1000
    batch: int = 256
    learning_rate: float = field(default=0.01, metadata={"least": 1e-12})

    def build(self, params: "ParamsT", seed: int = 0, endless: bool = False) -> "RoundOptimizer":
        from lagwise.optim.adam import PopulationAdam

        return PopulationAdam(params, self, seed)

    def for_loader(self, params: "ParamsT", steps: float, fused: bool = True) -> tuple[Any, Any]:
        """Make torch's own Adam, for a Trainer whose loader gives the minibatches.

        Args:
            params: The parameters to train.
            steps: How many minibatches there will be, which may be infinitely many.
            fused: Whether to take torch's quicker kernel.

        Returns:
            The optimiser, and its learning-rate scheduler.
        """
        import torch

        from lagwise.optim.adam import WARM_UP, schedule
        from lagwise.optim.population import BETAS

        optimizer = torch.optim.Adam(params, self.learning_rate, BETAS, fused=fused)
        warm_up = WARM_UP * min(steps, self.iterations)
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: schedule(n, warm_up, steps))
        return optimizer, rates

    def state_cells(self, parameters: int) -> int:
        return 6 * parameters


@dataclass(frozen=True)
class LevenbergMarquardt(Optimizer, Checked, tag="optimizer.lm"):
    """Damped Gauss-Newton steps, as in the papers.

    Args:
        iterations: The most steps that a member tries.
        tolerance: A member ends once a step lowers its loss by no more than this share.
        curvature_rows: The curvature, which is nearly all the cost, comes from a sample of so many
            rows, or with None from all. The loss and its gradient use every row, so the minima
            stay the same.
    """

    iterations: int = 50
    tolerance: float = 1e-6
    curvature_rows: int | None = 2000

    def build(self, params: "ParamsT", seed: int = 0, endless: bool = False) -> "RoundOptimizer":
        from lagwise.optim.levenberg_marquardt import PopulationLevenbergMarquardt

        return PopulationLevenbergMarquardt(params, self, seed, endless)

    def state_cells(self, parameters: int) -> int:
        return 3 * parameters**2


def optimizer_for(training: Training, rows: int, weight_decay: float = STRONG_DECAY) -> Optimizer:
    """The user's optimiser, or else L-BFGS or Adam by the size of the final fit."""
    if isinstance(training.optimizer, Optimizer):
        return training.optimizer
    # From 0 to 1: the lighter the weight decay, the longer training takes to converge.
    decay = min(max(weight_decay, LIGHT_DECAY), STRONG_DECAY)
    lightness = math.log(STRONG_DECAY / decay) / math.log(STRONG_DECAY / LIGHT_DECAY)
    if (training.rows or rows) <= FULL_BATCH_ROWS:
        return LBFGS(math.ceil(training.effort * 120 * 5**lightness), tolerance=1e-5)
    iterations = min(max(rows / 20 - 800, 1000), 4000) * 2.5**lightness
    return Adam(math.ceil(training.effort * iterations), learning_rate=0.015)
