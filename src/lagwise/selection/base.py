"""The base class of selectors, their result for each task, and the one that selects nothing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from inspect import getattr_static
from typing import Any, Self

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.records import Component, Record
from lagwise.regression.jobs import Program, finished, run
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Problem, Scaling, Task

# Errors closer than this, on the standardised scale, differ by rounding alone.
TIE = 1e-9
# Fewer rows cannot be both fitted and validated on.
FEWEST_ROWS = 3


def first_within(errors: np.ndarray, limit: float | None = None) -> int:
    """The index of the first error within a `limit`, or else of the first that ties for least."""
    return int(np.argmax(errors <= (errors.min() if limit is None else limit) + TIE))


@dataclass(frozen=True, eq=False)
class Selection(Record, tag="selection"):
    """A ranking of one task's candidate inputs, and how many of them are kept.

    Args:
        ranking: Column indices of the problem's x, the most important first.
        kept: How many of the first columns of `ranking` are selected.
        validation_error: Entry n is the standardised MSE with the first n ranked columns. Empty if
            the selector does not compute it.
        training_error: The same on the training rows. SISAL only.
        threshold: The largest validation error that the sparse set may have. SISAL only.
        sparse: The size of the smallest set within `threshold`. SISAL only.
        best: The size of the set of least validation error. SISAL only.
    """

    ranking: np.ndarray
    kept: int
    validation_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    training_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    threshold: float | None = None
    sparse: int | None = None
    best: int | None = None

    @property
    def columns(self) -> np.ndarray:
        """The selected columns, the most important first."""
        return self.ranking[: self.kept]

    def widened(self, width: str | None) -> "Selection":
        """Keep more of the same ranking.

        Args:
            width: "best" for the set of least validation error, "all" for every ranked column, or
                None for no change.

        Returns:
            A copy with `kept` set accordingly.
        """
        sizes = {None: self.kept, "best": self.best or self.kept, "all": len(self.ranking)}
        return replace(self, kept=sizes[width])


class Selector(Component, ABC):
    """Base of the input selectors. Each is also a scikit-learn feature selector.

    A subclass is a `@dataclass(eq=False)` that implements `select`.

    Attributes:
        selection_: After `fit`, the `Selection` that was found.
        ranking_: After `fit`, each column's rank, 1 for the most important. Columns that were
            never ranked share the last rank.
    """

    @abstractmethod
    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        """Rank each task's candidate columns, and choose how many to keep.

        Args:
            problem: The standardised inputs and targets, and the regression tasks on them.
            model: The model that will use the inputs, for wrappers. None outside a forecaster.
            training: How to train any model, and the default seed.

        Returns:
            A generator of training jobs whose result is one `Selection` for each task. A selector
            that trains nothing returns `finished(selections)`.
        """

    def widths(self) -> tuple[str | None, ...]:
        """The input set sizes that a forecaster may validate, the smallest first.

        Returns:
            Arguments for `Selection.widened`. None stands for the selector's own choice.
        """
        return (None,)

    def fit(self, X: Any, y: Any) -> Self:
        """Select among the columns of any regression table. X and y are standardised here.

        Args:
            X: Finite inputs of shape (rows, columns), with at least 3 rows. Methods that validate
                on the newest rows take the last rows as the newest.
            y: The target of each row.

        Returns:
            The selector itself, with `selection_` and `ranking_` set.
        """
        from sklearn.utils.validation import validate_data

        self.check()
        try:
            x, y = validate_data(
                self, X, y, y_numeric=True, dtype=float, ensure_min_samples=FEWEST_ROWS
            )
        except ValueError as error:
            raise LagwiseError(str(error)) from error
        self.selection_ = self.select_among(x, y.astype(float))
        # As in scikit-learn, 1 is the most important. Columns never ranked come last.
        ranked = self.selection_.ranking
        self.ranking_ = np.full(x.shape[1], len(ranked) + 1)
        self.ranking_[ranked] = np.arange(len(ranked)) + 1
        return self

    def select_among(self, x: np.ndarray, y: np.ndarray) -> Selection:
        """Returns what `fit` finds for finite `x` and `y`, which are not checked."""
        y, task = y[:, None], Task(np.arange(x.shape[1]), 0)
        problem = Problem(Scaling.learn(x).apply(x), Scaling.learn(y).apply(y), (task,))
        return run(self.select(problem, None, Training()))[0]

    def _get_support_mask(self) -> np.ndarray:
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        return self.ranking_ <= self.selection_.kept

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=True), TransformerTags())

    def __getattr__(self, name: str) -> Any:
        """scikit-learn's own `transform`, `get_params` and the rest, imported on first use.

        To inherit them would add most of a second to the start of every forecast.
        """
        if name.endswith("_"):  # Python's protocols, and the results of a fit.
            raise AttributeError(name)
        from sklearn.base import BaseEstimator
        from sklearn.feature_selection import SelectorMixin

        member = getattr_static(
            SelectorMixin if hasattr(SelectorMixin, name) else BaseEstimator, name
        )
        return member.__get__(self, type(self)) if hasattr(member, "__get__") else member


@dataclass(eq=False)
class KeepAll(Selector, tag="selector.none"):
    """Keeps every candidate, ranked in the order given. It takes no arguments."""

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        return finished([Selection(task.columns, len(task.columns)) for task in problem.tasks])
