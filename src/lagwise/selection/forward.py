"""Forward selection wrapped around any model (Tikka and Hollmén, 2008, section 4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lagwise.core.errors import LagwiseError, require_integer
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import LeastSquares
from lagwise.regression.validation import Validation, validation_errors
from lagwise.selection.base import TIE, Selection, Selector

# Each fit holds row masks, so a round is split into batches of at most this many fits x rows.
ROUND_CELLS = 20_000_000


@dataclass(eq=False, repr=False)
class Forward(Selector, tag="selector.forward"):
    """Greedy forward selection by the validation error of a model.

    Each round adds the input that gives the least error. The best set over all rounds is kept.

    Args:
        model: The model to score inputs with. None means the forecaster's model, or least squares
            outside a forecaster.
        validation: How rows are held out. The default is the newest 20%.
        max_inputs: The most inputs to add. None sets no limit.
        patience: Stop after this many rounds without a new best. None never stops early.
        seed: Seed of the folds and of the model's restarts. None means the forecaster's seed, or 0
            outside a forecaster.

    Examples:
        >>> import numpy as np
        >>> from lagwise.selection import Forward
        >>> random = np.random.default_rng(0)
        >>> X = random.normal(size=(200, 5))
        >>> y = 2 * X[:, 3] - X[:, 1] + 0.1 * random.normal(size=200)
        >>> Forward(max_inputs=2).fit(X, y).selection_.columns.tolist()
        [3, 1]
    """

    model: Model | None = None
    validation: Validation = field(default_factory=Validation)
    max_inputs: int | None = None
    patience: int | None = 2
    seed: int | None = None

    def check(self) -> None:
        if self.model is not None:
            if not isinstance(self.model, Model):
                raise LagwiseError(
                    f"selector.model must be a model such as MLP(), or None; got {self.model!r}."
                )
            self.model.check()
        if not isinstance(self.validation, Validation):
            raise LagwiseError(
                f"selector.validation must be a Validation; got {self.validation!r}."
            )
        self.validation.check()
        for name, least in (("max_inputs", 1), ("patience", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                require_integer(f"selector.{name}", getattr(self, name), least)

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        wrapped = self.model or model or LeastSquares()
        if self.seed is not None:
            training = replace(training, seed=self.seed)
        # With no inputs every model predicts the mean, and least squares is the cheapest to fit.
        empty = [replace(task, columns=task.columns[:0]) for task in problem.tasks]
        baselines = yield from self._errors(problem, empty, LeastSquares(), training)
        searches = [Search(t, [], [e]) for t, e in zip(problem.tasks, baselines, strict=True)]
        while running := [search for search in searches if self._goes_on(search)]:
            candidates = [search.candidates() for search in running]
            tasks = [task for options in candidates for task in options]
            errors = yield from self._errors(problem, tasks, wrapped, training)
            ends = np.cumsum([len(options) for options in candidates])[:-1]
            for search, option_errors in zip(running, np.split(errors, ends), strict=True):
                search.add_best(option_errors)
        return [search.selection() for search in searches]

    def _goes_on(self, search: "Search") -> bool:
        size = len(search.added)
        patient = self.patience is None or size - search.best_size() < self.patience
        return patient and size < len(search.task.columns) and size != self.max_inputs

    def _errors(
        self, problem: Problem, tasks: Sequence[Task], model: Model, training: Training
    ) -> Program[np.ndarray]:
        """Each task's least validation error over the model's listed hyperparameter values."""

        def fit_all(wanted: Sequence[tuple[Task, Model]]) -> Program[list[Predictor]]:
            if not wanted:
                return []
            variant = wanted[0][1]
            return (yield from variant.fit(problem.with_tasks(t for t, _ in wanted), training))

        splits = len(self.validation.splits(np.ones(len(problem.x), dtype=bool), training.seed))
        size = max(ROUND_CELLS // max(splits * len(problem.x), 1), 1)
        least = np.full(len(tasks), np.inf)
        for start in range(0, len(tasks), size):
            part = slice(start, start + size)
            for variant in model.variants():
                errors = yield from validation_errors(
                    problem.with_tasks(tasks[part]),
                    [variant],
                    fit_all,
                    self.validation,
                    training.seed,
                )
                least[part] = np.fmin(least[part], errors[:, 0])
        return least


@dataclass(frozen=True, eq=False)
class Search:
    """One task's columns in the order added. `errors[n]` is the error with the first n."""

    task: Task
    added: list[int]
    errors: list[float]

    def candidates(self) -> list[Task]:
        return [replace(self.task, columns=np.array([*self.added, c])) for c in self._remaining()]

    def add_best(self, errors: np.ndarray) -> None:
        best = _first_least(errors)
        self.added.append(self._remaining()[best])
        self.errors.append(float(errors[best]))

    def best_size(self) -> int:
        return 1 + _first_least(np.array(self.errors[1:])) if self.added else 0

    def selection(self) -> Selection:
        return Selection(np.array(self.added, dtype=int), self.best_size(), np.array(self.errors))

    def _remaining(self) -> list[int]:
        return [column for column in self.task.columns.tolist() if column not in self.added]


def _first_least(errors: np.ndarray) -> int:
    """The index of the first error that ties with the least."""
    return int(np.argmax(errors <= errors.min() + TIE))
