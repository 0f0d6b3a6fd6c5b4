"""What every selector offers: masks for a forecaster, and scikit-learn's selector interface."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from lagwise.errors import LagwiseError
from lagwise.records import Component
from lagwise.regression.jobs import Program, run
from lagwise.regression.problem import Problem, Task
from lagwise.regression.scaling import Scaling
from lagwise.regression.training import Training
from lagwise.selection.result import Selection

if TYPE_CHECKING:
    from lagwise.regression.model import Model


class Selector(Component, SelectorMixin, BaseEstimator):
    """Subclasses are `@dataclass(eq=False, repr=False)`, and implement `select`."""

    @abstractmethod
    def select(
        self, problem: Problem, model: "Model | None", training: Training
    ) -> Program[list[Selection]]:
        """Choose among each task's columns.

        `model` is the one that will use them, for wrappers; it is None outside a forecaster.
        """

    def widths(self) -> tuple[str | None, ...]:
        """The cuts of a ranking that a forecaster may validate among, the narrowest first."""
        return (None,)

    def fit(self, X: Any, y: Any) -> Self:
        """Select among the columns of any regression table. X and y are standardised here."""
        self.check()
        try:
            x, y = validate_data(self, X, y, y_numeric=True, dtype=float, ensure_min_samples=3)
        except ValueError as error:
            raise LagwiseError(str(error)) from error
        y = y.astype(float)[:, None]
        task = Task(np.arange(x.shape[1]), 0)
        problem = Problem(Scaling.learn(x).apply(x), Scaling.learn(y).apply(y), (task,))
        (self.selection_,) = run(self.select(problem, None, Training()))
        # As in scikit-learn, 1 is the most important. Columns never ranked come last.
        self.ranking_ = np.full(x.shape[1], len(self.selection_.ranking) + 1)
        self.ranking_[self.selection_.ranking] = np.arange(len(self.selection_.ranking)) + 1
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "selection_")
        return self.ranking_ <= self.selection_.kept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
