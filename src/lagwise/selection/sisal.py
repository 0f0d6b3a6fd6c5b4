"""Sequential input selection (Tikka and Hollmén, 2008; Tikka, Hollmén and Lendasse, 2005)."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.threads import in_threads
from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Problem
from lagwise.regression.validation import SHARE_RANGE
from lagwise.selection.base import Selection, Selector, first_within

if TYPE_CHECKING:
    from lagwise.selection.elimination import Path, Resamples

# repeats="auto" gives the papers' 1,000 resamples to tables of up to the papers' size, and fewer to
# larger ones in proportion to what a resample costs.
PAPER_RESAMPLES = 1000
PAPER_ROWS = 1500
PAPER_INPUTS = 20
FEWEST_RESAMPLES = 20
# Enough for each of several steps under the defaults, where validation has the last word.
STEP_RESAMPLES, STEP_ROWS = 50, 25_000
# Under the defaults, steps that lack up to so many rows of a short series share their folds.
OMITTED_ROWS = 24
MOST_CELLS = 250_000_000

Keep = Literal["auto", "sparse", "best"]
Resampling = Literal["cv", "bootstrap", "blocked"]
Width = Literal["quantile", "std", "median"]


@dataclass(eq=False)
class Sisal(Selector, Checked, tag="selector.sisal"):
    """Sequential input selection: backward elimination in a resampled linear model.

    Each round drops the input whose coefficient has the least ratio of |median| to spread over the
    resamples. Under a forecaster's defaults, forward regression first screens a wide set of inputs.

    Args:
        keep: "best" is the set of least validation error (the paper's L_v). "sparse" is the
            smallest set whose validation error exceeds that by at most one standard deviation of
            the best set's training error (L_f). "auto" is "sparse", but lets a forecaster keep more
            inputs if they validate better.
        resampling: "cv" (repeated k-fold), "bootstrap", or "blocked" (contiguous folds, once).
        repeats: The repeats of "cv", or the bootstrap draws. "auto" gives 1,000 resamples to a
            small table, and as few as 20 to a large one.
        folds: The folds of "cv" and "blocked".
        width: How a coefficient's spread is measured: the range between two quantiles
            ("quantile"), or the root mean square deviation from the mean ("std") or the "median".
        quantile: The lower quantile of that range. The upper is 1 minus this.
        validation: The share of newest rows that "bootstrap" validates on.
        seed: Seed of the resamples. None means the forecaster's seed, or 0 outside a forecaster.

    Examples:
        >>> import numpy as np
        >>> from lagwise.selection import Sisal
        >>> random = np.random.default_rng(0)
        >>> X = random.normal(size=(200, 5))
        >>> y = 2 * X[:, 3] - X[:, 1] + 0.1 * random.normal(size=200)
        >>> selector = Sisal().fit(X, y)
        >>> selector.selection_.columns.tolist(), selector.transform(X).shape
        ([3, 1], (200, 2))
    """

    keep: Keep = "auto"
    resampling: Resampling = "cv"
    repeats: int | str = "auto"
    folds: int = field(default=10, metadata={"least": 2})
    width: Width = "quantile"
    quantile: float = field(default=0.165, metadata={"most": 0.49})
    validation: float = field(default=0.25, metadata=SHARE_RANGE)
    seed: int | None = field(default=None, metadata={"least": 0})

    def check(self) -> None:
        if self.resampling == "bootstrap" and self.repeats != "auto":
            require_integer("selector.repeats", self.repeats, 2)
        super().check()

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        from lagwise.selection.elimination import eliminate, for_each_task, screened

        seed = training.seed if self.seed is None else self.seed
        brief = training.defaults and self.keep == "auto" and len(problem.tasks) > 1
        most = STEP_RESAMPLES if brief else PAPER_RESAMPLES
        problem = problem.sampled(STEP_ROWS, seed) if brief else problem
        if training.defaults:
            problem = problem.with_tasks(in_threads(partial(screened, problem), problem.tasks))
        plan_for = partial(self.plan, seed=seed, effort=training.effort, most=most)
        work = partial(eliminate, width=self.width, quantile=self.quantile)
        # Far steps lack the newest rows, which only shuffled folds spread evenly.
        shuffled = training.defaults and self.resampling == "cv"
        omitted = min(OMITTED_ROWS, len(problem.x) // 3) if shuffled else 0
        pairs = zip(for_each_task(problem, plan_for, work, omitted), problem.tasks, strict=True)
        return finished([self._choose(path, task.columns) for path, task in pairs])

    def widths(self) -> tuple[str | None, ...]:
        return (None, "best", "all") if self.keep == "auto" else (None,)

    def plan(
        self, rows: int, inputs: int, seed: int, effort: float = 1.0, most: int = PAPER_RESAMPLES
    ) -> "Resamples":
        """Draw the resamples for a table.

        Args:
            rows: The table's number of rows.
            inputs: Its number of candidate inputs, which affects `repeats="auto"`.
            seed: Seed of the draws.
            effort: Below 1 in a fit that is only compared, which "auto" gives fewer resamples.
            most: The most resamples that "auto" gives.

        Returns:
            The rows that each resample trains and validates on.
        """
        from lagwise.selection.elimination import bootstrap_pairs, contiguous_blocks, repeated_folds

        if self.resampling == "blocked":
            return contiguous_blocks(rows, self.folds)
        per_repeat = self.folds if self.resampling == "cv" else 1
        repeats = self.repeats
        if isinstance(repeats, str):
            cost = max(rows / PAPER_ROWS, 1) * max(inputs / PAPER_INPUTS, 1) ** 3
            affordable = effort**3 * min(PAPER_RESAMPLES / cost, most)
            repeats = math.ceil(int(max(affordable, FEWEST_RESAMPLES)) / per_repeat)
        if repeats * max(min(per_repeat, rows) * inputs**2, rows) > MOST_CELLS:
            raise LagwiseError(
                f"{repeats * per_repeat:,} resamples of {rows:,} rows and {inputs:,} inputs need "
                "too much memory. Lower selector.repeats or lags."
            )
        if self.resampling == "cv":
            return repeated_folds(rows, repeats, self.folds, seed)
        return bootstrap_pairs(rows, repeats, self.validation, seed)

    def _choose(self, path: "Path", columns: np.ndarray) -> Selection:
        errors = path.validation_error
        fewest = min(1, len(columns))
        best = fewest + first_within(errors[fewest:])
        threshold = float(errors[best] + path.training_spread[best])
        sparse = fewest + first_within(errors[fewest:], threshold)
        kept = best if self.keep == "best" else sparse
        return Selection(
            columns[path.ranking], kept, errors, path.training_error, threshold, sparse, best
        )


@dataclass(eq=False)
class SisalBootstrap(Sisal, tag="selector.sisal_bootstrap"):
    """SISAL as in Tikka, Hollmén and Lendasse (2005), with a bootstrap of (x, y) pairs.

    It takes the arguments of `Sisal`, with the defaults `keep="sparse"`, `resampling="bootstrap"`
    and `width="std"`.
    """

    keep: Keep = "sparse"
    resampling: Resampling = "bootstrap"
    width: Width = "std"
