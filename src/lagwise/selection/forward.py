"""Forward selection wrapped around any model (Tikka and Hollmén, 2008, section 4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, product

import numpy as np

from lagwise.core.checked import Checked
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem, Task
from lagwise.regression.ridge import Linear
from lagwise.regression.validation import Validation, validation_errors
from lagwise.selection.base import Selection, Selector, first_within

# Each fit holds row masks, so a round is split into batches of at most this many fits x rows.
ROUND_CELLS = 20_000_000


@dataclass(eq=False)
class Forward(Selector, Checked, tag="selector.forward"):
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

    model: Model | None = field(default=None, metadata={"noun": "a model such as MLP(), or None"})
    validation: Validation = field(default_factory=Validation)
    max_inputs: int | None = None
    patience: int | None = 2
    seed: int | None = field(default=None, metadata={"least": 0})

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        wrapped = self.model or model or Linear()
        if self.seed is not None:
            training = replace(training, seed=self.seed)
        # With no inputs every model predicts the mean, and least squares is the cheapest to fit.
        empty = [replace(task, columns=task.columns[:0]) for task in problem.tasks]
        baselines = yield from self._errors(problem, empty, Linear(), training)
        found = [Selection(np.empty(0, int), 0, errors) for errors in baselines[:, None]]
        while any(offers := list(map(self._offers, problem.tasks, found))):
            errors = yield from self._errors(problem, list(chain(*offers)), wrapped, training)
            by_task = np.split(errors, np.cumsum(list(map(len, offers))))
            found = list(map(_extended, found, offers, by_task))
        return found

    def _offers(self, task: Task, selection: Selection) -> list[Task]:
        """The task on its ranked columns and each further one; or none, once its search ends."""
        ranked = selection.ranking
        if len(ranked) == self.max_inputs or len(ranked) - selection.kept == self.patience:
            return []
        others = np.setdiff1d(task.columns, ranked, assume_unique=True)
        return [replace(task, columns=np.append(ranked, column)) for column in others]

    def _errors(
        self, problem: Problem, tasks: Sequence[Task], model: Model, training: Training
    ) -> Program[np.ndarray]:
        """Each task's least validation error over the model's listed hyperparameter values."""

        def fit_all(wanted: Sequence[tuple[Task, Model]]) -> Program[list[Predictor]]:
            if not wanted:
                return finished([])
            return wanted[0][1].fit(problem.with_tasks(task for task, _ in wanted), training)

        rows, validation, seed = len(problem.x), self.validation, training.seed
        cells = rows * len(validation.splits(np.ones(rows, bool), seed))
        size = max(ROUND_CELLS // max(cells, 1), 1)
        least = np.full(len(tasks), np.inf)
        for start, variant in product(range(0, len(tasks), size), model.variants()):
            part = slice(start, start + size)
            batch = problem.with_tasks(tasks[part])
            errors = yield from validation_errors(batch, [variant], fit_all, validation, seed)
            least[part] = np.fmin(least[part], errors[:, 0])
        return least


def _extended(selection: Selection, offers: list[Task], errors: np.ndarray) -> Selection:
    """With the further column of the best offer, if there is any."""
    if not offers:
        return selection
    best = first_within(errors)
    path = np.append(selection.validation_error, errors[best])
    return Selection(offers[best].columns, 1 + first_within(path[1:]), path)
