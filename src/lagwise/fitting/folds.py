"""Validation in time order: fit on the older part of each series, and forecast what follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.data.splits import training_rows
from lagwise.design.candidates import Candidates
from lagwise.evaluation.naive import comparable_errors
from lagwise.fitting.members import Configuration, Fitter
from lagwise.forecasting.pipelines import Floors

FOLD_SHARE = 0.2
# Where the last fold has fewer rows than this, a fold before it makes up for them as far as it can.
WANTED_ROWS = 400
LEAST_TRAINING_WINDOWS = 20
MOST_ORIGINS = 4000
ORIGINS_FOR_EACH_SERIES = 20


@dataclass(frozen=True, eq=False)
class Fold:
    training: Panel
    origins: Origins


def time_folds(panel: Panel, candidates: Candidates, targets: Sequence[str]) -> list[Fold]:
    """The oldest first. There are none if the series are too short to spare a part."""
    lengths, folds = panel.lengths, []
    earlier = float(np.clip(WANTED_ROWS / lengths.sum() - FOLD_SHARE, 0, FOLD_SHARE))
    for older, newer in ((FOLD_SHARE + earlier, FOLD_SHARE), (FOLD_SHARE, 0.0)):
        start, stop = (np.ceil(lengths * (1 - share)).astype(int) for share in (older, newer))
        if (start == stop).all() and newer:
            continue
        # The last fold must be long enough to see every step.
        start = np.minimum(start, (lengths - candidates.horizon).clip(1))
        rows = training_rows(panel, start)
        training = panel.until(rows).only(rows > 0)
        origins = Origins.between(np.maximum(start, rows) - 1, stop - 1)
        windows = min(candidates.training_windows(training, target) for target in targets)
        if len(origins) and windows >= LEAST_TRAINING_WINDOWS:
            most = max(MOST_ORIGINS, ORIGINS_FOR_EACH_SERIES * len(lengths))
            folds.append(Fold(training, origins.sample(most)))
    return folds


def baseline_fold(panel: Panel, candidates: Candidates) -> Fold:
    """A baseline learns nothing, so it is out of sample from the first window on."""
    first = np.minimum(candidates.history(panel), panel.lengths * 2 // 3).clip(1) - 1
    return Fold(panel, Origins.between(first, panel.lengths - 1).sample(MOST_ORIGINS))


@dataclass(frozen=True, eq=False)
class Validator:
    """Scores configurations on folds. `scales` holds each target's naive error in each series."""

    panel: Panel
    folds: list[Fold]
    floors: Floors
    scales: Mapping[str, np.ndarray]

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
        return comparable_errors(self.panel, self.origins, outputs, forecasts, self.scales)

    def errors(self, fitter: Fitter, configurations: Sequence[Configuration]) -> np.ndarray:
        """Each configuration's mean absolute error."""
        return mean_absolute(self.residuals(self.forecasts(fitter, configurations), fitter.outputs))


def mean_absolute(residuals: np.ndarray) -> np.ndarray:
    return (np.abs(residuals) / max(residuals.shape[-1], 1)).sum(axis=-1)
