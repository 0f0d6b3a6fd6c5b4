"""The optimisers' settings. The algorithms, which need torch, each have a file beside this one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lagwise.errors import require_integer, require_number
from lagwise.records import Component
from lagwise.regression.training import Training

if TYPE_CHECKING:
    from torch import Tensor

    from lagwise.optim.population import Objective, PopulationJob

# Up to here a pass over all rows costs about as much as a few minibatches.
FULL_BATCH_ROWS = 1500


class Optimizer(Component, ABC):
    @abstractmethod
    def start(self, objective: "Objective", weights: "Tensor", seed: int) -> "PopulationJob":
        """Begin minimising from `weights`, of shape (groups, members of a group, parameters)."""

    @abstractmethod
    def state_cells(self, parameters: int) -> int:
        """About how many numbers it holds for one member, to size chunks by."""


@dataclass(frozen=True)
class LBFGS(Optimizer, tag="optimizer.lbfgs"):
    """Limited-memory BFGS on all rows. An iteration is one evaluation of loss and gradient."""

    iterations: int = 300
    history: int = 30
    tolerance: float = 1e-7

    def check(self) -> None:
        require_integer("optimizer.iterations", self.iterations)
        require_integer("optimizer.history", self.history, most=1000)
        require_number("optimizer.tolerance", self.tolerance)

    def start(self, objective: "Objective", weights: "Tensor", seed: int) -> "PopulationJob":
        from lagwise.optim.lbfgs import LbfgsJob

        return LbfgsJob(objective, weights, self)

    def state_cells(self, parameters: int) -> int:
        return (2 * self.history + 8) * parameters + self.history**2


@dataclass(frozen=True)
class Adam(Optimizer, tag="optimizer.adam"):
    """Adam on minibatches, with a learning rate that warms up and then falls to zero."""

    iterations: int = 1000
    batch: int = 256
    learning_rate: float = 0.01

    def check(self) -> None:
        require_integer("optimizer.iterations", self.iterations)
        require_integer("optimizer.batch", self.batch)
        require_number("optimizer.learning_rate", self.learning_rate, least=1e-12)

    def start(self, objective: "Objective", weights: "Tensor", seed: int) -> "PopulationJob":
        from lagwise.optim.adam import AdamJob

        return AdamJob(objective, weights, self, seed)

    def state_cells(self, parameters: int) -> int:
        return 6 * parameters


@dataclass(frozen=True)
class LevenbergMarquardt(Optimizer, tag="optimizer.lm"):
    """Damped Gauss-Newton steps, as in the papers.

    The curvature, which is nearly all the cost, comes from at most `curvature_rows` rows (None:
    all). The loss and its gradient use every row, so the minima stay the same.
    """

    iterations: int = 50
    tolerance: float = 1e-6
    curvature_rows: int | None = 2000

    def check(self) -> None:
        require_integer("optimizer.iterations", self.iterations)
        require_number("optimizer.tolerance", self.tolerance)
        if self.curvature_rows is not None:
            require_integer("optimizer.curvature_rows", self.curvature_rows)

    def start(self, objective: "Objective", weights: "Tensor", seed: int) -> "PopulationJob":
        from lagwise.optim.levenberg_marquardt import LevenbergMarquardtJob

        return LevenbergMarquardtJob(objective, weights, self, seed)

    def state_cells(self, parameters: int) -> int:
        return 3 * parameters**2


def optimizer_for(training: Training, rows: int, weight_decay: float) -> Optimizer:
    """The chosen one, or one by size. Light weight decay takes longer to converge."""
    if isinstance(training.optimizer, Optimizer):
        return training.optimizer
    close = weight_decay < 1
    if rows <= FULL_BATCH_ROWS:
        return LBFGS(math.ceil(training.effort * (600 if close else 120)), tolerance=1e-5)
    iterations = min(max(rows / 20 - 800, 800), 4000) * (2.5 if close else 1)
    return Adam(math.ceil(training.effort * iterations), learning_rate=0.015)
