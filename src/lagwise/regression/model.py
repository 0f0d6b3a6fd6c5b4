"""What every model offers, and how it trains. A model sees tasks and knows nothing of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.core.progress import counting
from lagwise.core.records import Component, Record
from lagwise.core.threads import in_threads
from lagwise.regression.jobs import Program, finished
from lagwise.regression.problem import Problem, Task

HELD_OUT_FOLDS = 4


@dataclass(frozen=True)
class Training:
    """What a forecaster tells a model or a selector about how to train.

    Attributes:
        optimizer: With None, each model picks one by the size of its problem.
        seed: Seeds all that is drawn at random.
        device: Where torch trains.
        precision: The bits of torch's numbers.
        effort: Scales a picked optimiser's iterations, for fits that are only compared.
        rows: The rows of the final fit. Settings that go by size use these in every fold, so that
            the model that is validated is the one that is saved. None takes the problem's own.
        note: Takes a warning for the user.
        defaults: Whether a forecaster chooses the window and validates what is selected from it.
        weight: What the model counts for in an ensemble's forecast, or 0 before that is known. On
            many rows, only one that counts for much is worth the time of further restarts.
    """

    optimizer: Component | None = None
    seed: int = 0
    device: str = "cpu"
    precision: int = 32
    effort: float = 1.0
    note: Callable[[Notice], None] = field(default=lambda message: None, compare=False, repr=False)
    rows: int | None = None
    defaults: bool = False
    weight: float = 0.0


class NoDerivatives(LagwiseError):
    """A model, such as k-NN, is not differentiable."""


class Predictor(Record, ABC):
    """One task's fitted function, in NumPy alone so that forecasting starts at once."""

    @abstractmethod
    def predict(self, x: np.ndarray) -> np.ndarray:
        """Map `x`, the task's columns as (rows, inputs), to (rows,) or to (rows, targets)."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Partial derivatives of `predict` at `x`, with the inputs as a further, last axis."""
        raise NoDerivatives("This model has no derivatives, so it has no sensitivities.")

    def describe(self) -> dict[str, float]:
        """The settings that validation chose, such as the number of neurons."""
        return {}


def quantiles_between(values: np.ndarray, given: Sequence[float], wanted: np.ndarray) -> np.ndarray:
    """From the quantiles at the `given` probabilities, on the last axis, to the `wanted` ones.

    It is linear in their normal scores, which also carries the tails beyond the given ones.
    """
    scores, new = ndtri(given), ndtri(wanted)
    above = scores.searchsorted(new).clip(1, len(scores) - 1)
    slopes = (np.diff(values) / np.diff(scores))[..., above - 1]
    return values[..., above] + slopes * (new - scores[above])


@dataclass(frozen=True, eq=False)
class Affine(Predictor, tag="affine"):
    """`x @ weights + bias`."""

    weights: np.ndarray
    bias: float
    settings: dict[str, float] = field(default_factory=dict)

    @classmethod
    def constant(cls, x: np.ndarray, y: np.ndarray) -> "Affine":
        """The mean of `y`, for a task that leaves nothing else to learn."""
        return cls(np.zeros(x.shape[1]), float(y.sum() / max(len(y), 1)))

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x @ self.weights + self.bias

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.weights, x.shape)

    def describe(self) -> dict[str, float]:
        return self.settings


class Model(Component, ABC):
    """The base of regression models. A subclass is a frozen dataclass that implements `fit`."""

    # Whether the forecaster's `optimizer` trains it.
    takes_optimizer: ClassVar[bool] = True
    # Whether a linear model may rank its inputs for pruning. If not, it is pruned only on request,
    # and ranks them itself.
    linear_stand_in: ClassVar[bool] = True
    # Whether it gets the calendar's inputs even where the selector has not kept them.
    keeps_calendar: ClassVar[bool] = True
    # Whether one fit serves all of a target's steps, from a row for each origin and step.
    any_step: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """What it is called among an ensemble's members."""
        return getattr(self, "tag", type(self).__name__).removeprefix("model.")

    @property
    def multi_output(self) -> bool:
        """Whether one fit serves all steps and targets."""
        return False

    def trials(self) -> list["Model"]:
        """The versions of this model that a forecaster validates among, the safest first."""
        return [self]

    @abstractmethod
    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        """Fit one predictor for each task. No task's result depends on the other tasks.

        Args:
            problem: The standardised inputs and targets, and the tasks on them.
            training: The optimiser, seed and device to train with.

        Returns:
            A program that ends in the predictors. Wrap a fit in closed form in `finished`.
        """

    def variants(self) -> list["Model"]:
        """One model for each combination of the settings that are lists to validate among.

        A wrapper that validates anyway compares these itself, and so avoids a nested validation.
        """
        models: list[Any] = [self]
        for name, value in vars(self).items():
            if isinstance(value, list | tuple | range):
                models = [replace(model, **{name: option}) for model in models for option in value]
        return models

    def fit_with_held_out(
        self, problem: Problem, training: Training, folds: int = HELD_OUT_FOLDS
    ) -> Program[tuple[list[Predictor], np.ndarray]]:
        """Like `fit`, and also predict each row by a fit that did not learn from it.

        Args:
            problem: As in `fit`.
            training: As in `fit`.
            folds: How many contiguous blocks of rows are left out in turn.

        Returns:
            A program that ends in the predictors and the held-out predictions, (rows, tasks).
        """
        rows = len(problem.x)
        blocks = np.equal.outer(range(folds), np.arange(rows) * folds // rows)
        tasks = []
        for task in problem.tasks:
            tasks.append(task)
            usable = problem.usable(task)
            tasks += [
                replace(task, rows=rest if rest.any() else usable) for rest in usable & ~blocks
            ]
        fitted = iter((yield from self.fit(problem.with_tasks(tasks), training)))
        predictors = []
        held_out = np.empty((rows, len(problem.tasks)))
        for column, task in zip(held_out.T, problem.tasks, strict=True):
            predictors.append(next(fitted))
            x = problem.x[:, task.columns]
            for block in blocks:
                column[block] = next(fitted).predict(x[block])
        return predictors, held_out


class TableModel(Model):
    """Fits each task by itself, as another library does: from its own table of rows."""

    takes_optimizer = False
    linear_stand_in = False
    # What the progress counts, and how many tasks may be fitted at once.
    unit: ClassVar[str]
    threads: ClassVar[int] = 1

    @abstractmethod
    def fit_table(self, x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        """There is at least one row and one input."""

    def fit(self, problem: Problem, training: Training) -> Program[list[Predictor]]:
        def fit_task(task: Task) -> Predictor:
            x, y = problem.table(task)
            return self.fit_table(x, y, training.seed) if x.size else Affine.constant(x, y)

        return finished(in_threads(fit_task, counting(problem.tasks, self.unit), self.threads))
