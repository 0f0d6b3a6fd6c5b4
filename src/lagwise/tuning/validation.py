"""Validation in time order: fit on the older part of each series, and forecast what follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.evaluation.baselines import naive_scale
from lagwise.strategies.pipelines import Floors
from lagwise.tuning.setups import Fitter, Way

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
        cls, panel: Panel, history: int, horizon: int, floors: Floors, season: int
    ) -> "Validator":
        """It has no folds if the series are too short to spare a part."""
        lengths, folds = panel.lengths, []
        for number in (2, 1) if lengths.sum() < TWO_FOLD_ROWS else (1,):
            start = np.ceil(lengths * (1 - number * FOLD_SHARE)).astype(int)
            stop = np.ceil(lengths * (1 - (number - 1) * FOLD_SHARE)).astype(int)
            # The last fold must be long enough to see every step.
            start = np.minimum(start, (lengths - horizon).clip(1))
            training = panel.until(start)
            origins = Origins.between(start - 1, stop - 1)
            if (
                len(origins)
                and training_windows(training, history, horizon) >= LEAST_TRAINING_WINDOWS
            ):
                most = max(MOST_ORIGINS, ORIGINS_FOR_EACH_SERIES * len(lengths))
                folds.append(Fold(training, origins.sample(most)))
        return cls(panel, folds, floors, season)

    @classmethod
    def for_rules(cls, panel: Panel, history: int, floors: Floors, season: int) -> "Validator":
        """A rule learns nothing, so its forecasts are out of sample from the first window on."""
        first = np.minimum(max(history, season), panel.lengths * 2 // 3).clip(1) - 1
        origins = Origins.between(first, panel.lengths - 1).sample(MOST_ORIGINS)
        return cls(panel, [Fold(panel, origins)], floors, season)

    @cached_property
    def origins(self) -> Origins:
        parts = [fold.origins for fold in self.folds]
        return Origins(np.hstack([o.owner for o in parts]), np.hstack([o.position for o in parts]))

    def forecasts(self, fitter: Fitter, ways: Sequence[Way]) -> np.ndarray:
        """(ways, origins, outputs)."""
        with np.errstate(over="ignore", invalid="ignore"):
            by_fold = [
                [
                    member.forecast(self.panel, fold.origins, self.floors)
                    for member in fitter.fit(fold.training, ways)
                ]
                for fold in self.folds
            ]
        return np.concatenate(by_fold, axis=1)

    def residuals(self, forecasts: np.ndarray, outputs: Sequence[Output]) -> np.ndarray:
        """The main target's observed errors, as (ways, errors); for many series, each scaled."""
        main = [output for output in outputs if output.target == outputs[0].target]
        truth = self.panel.truth(self.origins, main)
        residuals = forecasts[:, :, : len(main)] - truth
        if len(self.panel.series) > 1:
            scale = naive_scale(self.panel, main[0].target, self.season)[self.origins.owner, None]
            residuals /= np.where(scale > 0, scale, np.inf)
        return np.nan_to_num(residuals[:, ~np.isnan(truth)], nan=1e300)

    def errors(self, fitter: Fitter, ways: Sequence[Way]) -> np.ndarray:
        """Each way's mean absolute error."""
        return mean_absolute(self.residuals(self.forecasts(fitter, ways), fitter.outputs))


def mean_absolute(residuals: np.ndarray) -> np.ndarray:
    return (np.abs(residuals) / max(residuals.shape[-1], 1)).sum(axis=-1)


def training_windows(panel: Panel, history: int, horizon: int) -> int:
    """How many full windows are followed by an observed value at the last step."""
    parts = panel.track(panel.schema.targets[0]).parts
    return sum(int(np.isfinite(part[history + horizon - 1 :]).sum()) for part in parts)
