"""Ranks inputs by what a trained model makes of them, which a linear selector cannot see."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.sampling import sample
from lagwise.core.threads import in_threads
from lagwise.data.panel import Output
from lagwise.features.matrix import TRIAL_ROWS, Design
from lagwise.models import MLP
from lagwise.models.linear import LINEAR
from lagwise.regression.jobs import Job, run
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem, Task

# A fit that only compares settings, or ranks inputs, gets this share of the iterations.
TRIAL_EFFORT = 0.35
# The copy of a model that ranks its inputs trains on so many rows, times 1 plus its weight.
PILOT_ROWS = 50_000
# An event in a smaller share of the rows is ranked as if it had this share.
RARE_EVENT_SHARE = 0.03
GRADIENT_ROWS = 1500
# Added to the inputs' correlations, as a model with weight decay cannot use a finer difference.
RIDGE = 3e-3


@dataclass(eq=False)
class Pilot:
    """A quickly trained copy of `model`, on the selector's set at `width`.

    It ranks each step's inputs once, and by name, so that all members of an ensemble share them.
    """

    model: Model
    width: str | None
    _ranked: dict[tuple, list[str]] = field(default_factory=dict)

    def has_ranked(self, output: Output) -> bool:
        return any(output in key for key in self._ranked)

    def rankings(
        self, design: Design, tasks: list[Task], training: Training, train: Callable[[Job], None]
    ) -> list[np.ndarray]:
        """Each task's columns, the most needed first."""
        names = design.names
        keys = [tuple(design.inputs.outputs[n] for n in task.targets) for task in tasks]
        if keys[0] not in self._ranked:
            ranked = self._rank(design.problem, tasks, training, train)
            self._ranked |= {
                key: [names[n] for n in columns] for key, columns in zip(keys, ranked, strict=True)
            }
        numbers = {name: number for number, name in reversed(list(enumerate(names)))}
        return [
            np.array([numbers[name] for name in self._ranked[key] if name in numbers], dtype=int)
            for key in keys
        ]

    def _rank(
        self, problem: Problem, tasks: list[Task], training: Training, train: Callable[[Job], None]
    ) -> list[np.ndarray]:
        model, rank = self.model, by_saliency
        if isinstance(model, MLP):
            model = replace(model, restarts=1)
        elif model.linear_stand_in:
            model = LINEAR
        else:
            rank = by_permutation
        brief = replace(training, effort=TRIAL_EFFORT, note=lambda message: None)
        drawn = problem.with_tasks(tasks).sampled(int(PILOT_ROWS * (1 + training.weight)))
        fitted = run(model.fit(drawn, brief), train)
        rows = sample(len(problem.x), TRIAL_ROWS)

        def ranked(number: int) -> np.ndarray:
            columns = tasks[number].columns
            return columns[rank(fitted[number], problem.inputs(columns, rows))]

        return in_threads(ranked, range(len(tasks)))


def by_permutation(predictor: Predictor, x: np.ndarray) -> np.ndarray:
    """The numbers of the columns of `x`, by how far shuffling each moves the prediction.

    This needs no derivatives (Breiman, 2001).
    """
    x = x[sample(len(x), GRADIENT_ROWS)]
    usual, shuffled = predictor.predict(x), np.random.default_rng(0).permutation(x)
    moves = [
        np.square(predictor.predict(np.where(mask, shuffled, x)) - usual).sum()
        for mask in np.eye(x.shape[1], dtype=bool)
    ]
    return np.argsort(np.negative(moves), kind="stable")


def by_saliency(predictor: Predictor, x: np.ndarray) -> np.ndarray:
    """The numbers of the columns of `x`, by backward elimination, the last to go first.

    An input's saliency is the squared error that comes of replacing it by its regression on those
    that are left, as in Optimal Brain Surgeon (Hassibi and Stork, 1993). So of two copies one goes
    early, and the other inherits its effect. A rare event counts for more than its share of rows.
    """
    count = x.shape[1]
    if count < 2:
        return np.arange(count)
    slopes = predictor.gradient(x[sample(len(x), GRADIENT_ROWS)]).reshape(-1, count)
    effects, x = slopes.T @ slopes / len(slopes), x - x.mean(axis=0)
    covariance, squares = x.T @ x / (len(x) - 1), np.square(x, out=x)
    fourths = np.einsum("ij,ij->j", squares, squares) / len(x)
    # The kurtosis of an event's indicator is about one over its share of the rows.
    rarity = (RARE_EVENT_SHARE * fourths / squares.mean(axis=0).clip(1e-9) ** 2).clip(1)
    precision = np.linalg.inv(covariance + RIDGE * np.eye(count))
    gone: list[int] = []
    for _ in range(count):
        saliency = rarity * effects.diagonal() / precision.diagonal().clip(TINY)
        saliency[gone] = np.inf
        gone.append(least := saliency.argmin())
        stand_in = precision[least] / precision[least, least]
        effects -= np.outer(effects[:, least], stand_in)
        effects -= np.outer(stand_in, effects[least])
        precision -= np.outer(precision[least], stand_in)
    return np.flip(gone)
