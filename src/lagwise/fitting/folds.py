"""Validation in time order: fit on the older part of each series, and forecast what follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.design.candidates import Candidates
from lagwise.evaluation.naive import comparable_errors
from lagwise.fitting.members import Configuration, Fitter
from lagwise.forecasting.pipelines import Floors

FOLD_SHARE = 0.2
# With fewer rows than this, a fifth of them is too little to judge by, and the fifth before joins.
TWO_FOLD_ROWS = 2000
LEAST_TRAINING_WINDOWS = 20
MOST_ORIGINS = 4000
ORIGINS_FOR_EACH_SERIES = 20


@dataclass(frozen=True, eq=False)
class Fold:
    training: Panel
    origins: Origins


@dataclass(frozen=True, eq=False)
class Validator:
    panel: Panel
    folds: list[Fold]
    floors: Floors
    season: int

    @classmethod
    def in_time_order(
        cls, panel: Panel, candidates: Candidates, floors: Floors, season: int
    ) -> "Validator":
        """It has no folds if the series are too short to spare a part."""
        lengths, horizon, folds = panel.lengths, candidates.horizon, []
        for number in (2, 1) if lengths.sum() < TWO_FOLD_ROWS else (1,):
            start = np.ceil(lengths * (1 - number * FOLD_SHARE)).astype(int)
            stop = np.ceil(lengths * (1 - (number - 1) * FOLD_SHARE)).astype(int)
            # The last fold must be long enough to see every step.
            start = np.minimum(start, (lengths - horizon).clip(1))
            training = panel.until(start)
            origins = Origins.between(start - 1, stop - 1)
            if len(origins) and candidates.training_windows(training) >= LEAST_TRAINING_WINDOWS:
                most = max(MOST_ORIGINS, ORIGINS_FOR_EACH_SERIES * len(lengths))
                folds.append(Fold(training, origins.sample(most)))
        return cls(panel, folds, floors, season)

    @classmethod
    def for_baselines(cls, panel: Panel, history: int, floors: Floors, season: int) -> "Validator":
        """A baseline learns nothing, so it is out of sample from the first window on."""
        first = np.minimum(max(history, season), panel.lengths * 2 // 3).clip(1) - 1
        origins = Origins.between(first, panel.lengths - 1).sample(MOST_ORIGINS)
        return cls(panel, [Fold(panel, origins)], floors, season)

    @cached_property
    def origins(self) -> Origins:
        parts = [fold.origins for fold in self.folds]
        return Origins(np.hstack([o.owner for o in parts]), np.hstack([o.position for o in parts]))

    def forecasts(self, fitter: Fitter, configurations: Sequence[Configuration]) -> np.ndarray:
        """(configurations, origins, outputs)."""
        with np.errstate(over="ignore", invalid="ignore"):
            by_fold = [
                [
                    member.forecast(self.panel, fold.origins, self.floors)
                    for member in fitter.fit(fold.training, configurations)
                ]
                for fold in self.folds
            ]
        return np.concatenate(by_fold, axis=1)

    def residuals(self, forecasts: np.ndarray, outputs: Sequence[Output]) -> np.ndarray:
        return comparable_errors(self.panel, self.origins, outputs, forecasts, self.season)

    def errors(self, fitter: Fitter, configurations: Sequence[Configuration]) -> np.ndarray:
        """Each configuration's mean absolute error."""
        return mean_absolute(self.residuals(self.forecasts(fitter, configurations), fitter.outputs))


def mean_absolute(residuals: np.ndarray) -> np.ndarray:
    return (np.abs(residuals) / max(residuals.shape[-1], 1)).sum(axis=-1)
