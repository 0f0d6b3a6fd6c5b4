"""The loss of a population on some rows.

Weights have the shape (groups, members of a group, parameters). The members of a group read the
same data, so one matrix product serves them all. Nothing else joins members: each ends as it would
have ended alone.
"""

from abc import ABC, abstractmethod

from torch import Tensor

from lagwise.errors import LagwiseError


class Objective(ABC):
    """A loss for each member of a population."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many rows minibatches are drawn from."""

    @abstractmethod
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's loss and gradient."""

    @abstractmethod
    def minibatch(self, rows: Tensor) -> "Objective":
        """An unbiased estimate of this objective from some of its rows."""

    @abstractmethod
    def take(self, groups: Tensor) -> "Objective":
        """The objective of these groups alone."""

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        """Gauss-Newton Hessians, (count, parameters, parameters), of the members in a mask."""
        raise LagwiseError("optimizer=lm needs a least-squares model. Use lbfgs or adam.")
