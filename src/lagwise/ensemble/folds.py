"""Validation in time order, and the weights that its errors give an ensemble's members."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagwise.core.sampling import sample
from lagwise.data.panel import Origins, Output, Panel
from lagwise.data.splits import Split
from lagwise.evaluation.scores import naive_scale
from lagwise.features.candidates import Candidates
from lagwise.forecasting import repairs
from lagwise.forecasting.errors import MAX_ERRORS_FITTED
from lagwise.forecasting.member import Member, forecast_members
from lagwise.forecasting.pipelines import Bounds
from lagwise.forecasting.plan import Plan
from lagwise.forecasting.tables import keyed_table
from lagwise.members import Context, Method, fit_members

# Each fold is this share of a series.
FOLD_SHARE = 0.2
# Folds are added, going back in time, until they hold so many rows, or until there are so many.
WANTED_VALIDATION_ROWS, MAX_FOLDS = 600, 3
# Settings are chosen on the newest folds. One that trains on less favours too few inputs.
SEARCH_FOLDS = 2
# A fold with fewer windows before it validates no trained model,
MIN_TRAINING_WINDOWS = 20
# and a network needs so many.
MIN_NETWORK_ROWS = 200
# A fold scores a sample of so many series,
VALIDATION_SERIES = 1500
# and of so many origins for each of them, or of so many in all if that is more.
ORIGINS_PER_SERIES, VALIDATION_ORIGINS = 20, 3000
# How much each horizon's worth of validation counts against the prior weights.
VALIDATION_STRENGTH = 1.5
# Every member keeps this weight, so that it can take over when the others fail.
MIN_WEIGHT = 0.003
# An optional member needs this weight, and must not raise the ensemble's error by this share.
MIN_OPTIONAL_WEIGHT, HARM = 0.1, 0.005
# The error of a forecast that is no finite number. Sums of many such stay finite.
FAILED = 1e150


@dataclass(frozen=True, eq=False)
class Fold:
    """Nothing that a model sees here was repaired in the light of later values.

    Attributes:
        training: The rows to fit on.
        bounds: Those of forecasts, as the training rows suggest them.
        panel: The series as they were known at each of `origins`.
        origins: A sample of the moments to forecast from.
        recorded: The series as they came true, but for what was set aside, and the origins in them.
        scales: What each target's errors are divided by, as (origins, 1).
        rows: How many origins each series had before sampling, on average.
    """

    training: Panel
    bounds: Bounds
    panel: Panel
    origins: Origins
    recorded: tuple[Panel, Origins]
    scales: Mapping[str, np.ndarray]
    rows: float

    @classmethod
    def of(cls, panel: Panel, split: Split, plan: Plan, history: int = 1) -> "Fold":
        """From a `panel` that the plan's repairs have examined."""
        origins, rows = _sampled_origins(split, history, plan.effort)
        part, origins = panel.around(repairs.outside_episodes(panel, origins))
        scales = _error_scales(repairs.repaired(part), origins, len(panel.series))
        training = plan.repairs.training_part(panel, split)
        known, recorded = plan.repairs.as_of(part, origins), (repairs.with_gaps(part), origins)
        return cls(
            repairs.repaired(training), plan.bounds(training), *known, recorded, scales, rows
        )

    def thinned(self, most: int) -> "Fold":
        """With at most so many origins."""
        return self.part(sample(len(self.origins), most))

    def part(self, rows: slice | np.ndarray) -> "Fold":
        """With these of its origins."""
        part, origins = self.recorded
        scales = {target: scale[rows] for target, scale in self.scales.items()}
        return replace(
            self, origins=self.origins[rows], recorded=(part, origins[rows]), scales=scales
        )

    def truth(self, outputs: Sequence[Output]) -> np.ndarray:
        return self.recorded[0].truth(self.recorded[1], outputs)

    def errors(self, forecasts: np.ndarray, outputs: Sequence[Output]) -> np.ndarray:
        """From (members, origins, outputs) to the scaled errors that are observed, by member."""
        truth = self.truth(outputs)
        seen, scales = (
            ~np.isnan(truth),
            np.hstack([self.scales[output.target] for output in outputs]),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            errors = forecasts.reshape(len(forecasts), -1).compress(seen.ravel(), axis=1)
            errors -= truth[seen]
            errors /= scales[seen]
        # Unlike `clip`, this replaces NaN too.
        return np.fmax(np.fmin(errors, FAILED, out=errors), -FAILED, out=errors)

    def error_rows(self, forecast: np.ndarray, outputs: Sequence[Output]) -> pd.DataFrame:
        """For one target, each origin's sums of actual values and of absolute errors."""
        (panel, origins), truth, last = self.recorded, self.truth(outputs), outputs[-1]
        columns = {
            "origin": panel.ticks(origins),
            "time": panel.ticks(origins.later(last.step)),
            "truth": np.nansum(truth, axis=1),
            "error": np.nansum(abs(forecast - truth), axis=1),
            "scale": naive_scale(panel, last.target)[origins.owner],
        }
        return keyed_table(panel, origins.owner, last.target, columns)

    def forecasts(self, members: Sequence[Member], seconds: np.ndarray | None = None) -> np.ndarray:
        """(members, origins, outputs). Each member's time is added to its `seconds`."""
        return np.array(forecast_members(members, self.panel, self.origins, self.bounds, seconds))


def time_splits(panel: Panel, candidates: Candidates) -> list[Split]:
    """The newest first. Zeros before a launch do not count toward a series' length."""
    lengths, horizon, splits = repairs.repaired(panel).lengths, candidates.horizon, []
    launch, stop = panel.lengths - lengths, lengths
    # A fold should see every step. It gives way, down to a third of them, if the rows before it
    # would not train the last step.
    latest = np.minimum(candidates.history(panel) + horizon + 1, lengths - 1 - horizon // 3)
    latest = np.maximum(lengths - horizon, latest).clip(1)
    for number in range(1, MAX_FOLDS + 1):
        share_before = 1 - number * FOLD_SHARE
        start = np.minimum(np.ceil(lengths * share_before).astype(int), latest)
        splits.append(Split.at(panel, launch + start, launch + stop))
        stop = start
        if (lengths - start).sum() >= WANTED_VALIDATION_ROWS:
            break
    return [split for split in splits if (split.start < split.stop).any()]


def last_third(panel: Panel) -> Split:
    """For methods that learn nothing, and so need no rows to train on."""
    lengths = repairs.repaired(panel).lengths
    return Split.at(panel, panel.lengths - lengths + (lengths * 2 // 3).clip(1), shared=False)


def trainable(folds: Sequence[Fold], context: Context) -> list[Fold]:
    """The folds with enough rows before them to train each target of the context.

    The older ones train on under half of the data, which must still be enough for a network.
    """
    return [
        fold
        for number, fold in enumerate(folds)
        if min(context.candidates.training_windows(fold.training, t) for t in context.targets)
        >= (MIN_TRAINING_WINDOWS if number < SEARCH_FOLDS else MIN_NETWORK_ROWS)
    ]


def horizons_in(folds: Sequence[Fold], horizon: int) -> float:
    """How many independent forecasts the folds are worth."""
    # Further series add little evidence, as they are all scored on the same stretch of time.
    return sum(fold.rows for fold in folds) / horizon * len(folds[0].training.series) ** 0.25


def validation_errors(
    methods: Sequence[Method], folds: Sequence[Fold], context: Context
) -> np.ndarray:
    """Each method's mean absolute error."""
    members = [fit_members(methods, fold.training, context) for fold in folds]
    return mean_absolute(member_errors(members, folds))


def member_errors(members: Sequence[Sequence[Member]], folds: Sequence[Fold]) -> np.ndarray:
    """From each fold's members to their errors over all folds, as (members, errors)."""
    return errors_over(folds, map(Fold.forecasts, folds, members), members[0][0].outputs)


def errors_over(
    folds: Sequence[Fold], forecasts: Iterable[np.ndarray], outputs: Sequence[Output]
) -> np.ndarray:
    """As `member_errors`, from each fold's forecasts."""
    return np.hstack(
        [fold.errors(forecast, outputs) for fold, forecast in zip(folds, forecasts, strict=True)]
    )


def mean_absolute(errors: np.ndarray) -> np.ndarray:
    return (np.abs(errors) / max(errors.shape[-1], 1)).sum(axis=-1)


def _sampled_origins(split: Split, history: int, effort: float) -> tuple[Origins, float]:
    """Origins in a sample of the series, and how many each of those series had on average."""
    scored = np.flatnonzero(split.stop > np.maximum(split.start, history))
    drawn = scored[sample(len(scored), round(effort * VALIDATION_SERIES))]
    stop = np.zeros_like(split.stop)
    stop[drawn] = split.stop[drawn]
    origins = replace(split, stop=stop).origins(history)
    most = max(ORIGINS_PER_SERIES * len(drawn), round(effort * VALIDATION_ORIGINS))
    return origins.sample(most), len(origins) / max(len(drawn), 1)


def _error_scales(panel: Panel, origins: Origins, series: int) -> dict[str, np.ndarray]:
    """Errors of several series or targets compare only in each one's naive error, as in MASE."""
    targets = panel.schema.targets
    if series == len(targets) == 1:
        return {targets[0]: np.ones((len(origins), 1))}
    scales = {target: naive_scale(panel, target)[origins.owner, None] for target in targets}
    return {target: np.where(scale > 0, scale, np.inf) for target, scale in scales.items()}


ITERATIONS = 100


def ensemble_weights(errors: np.ndarray, horizons: float, prior: np.ndarray) -> np.ndarray:
    """The weights that best trade the ensemble's error against a departure from the `prior`.

    They minimise `strength * log(MAE) + KL(weights, prior)`, where the strength grows with the
    `horizons` that validation spans. `errors` is (members, errors), with their signs.
    """
    errors = errors[:, sample(errors.shape[1], MAX_ERRORS_FITTED)]
    strength, weights = VALIDATION_STRENGTH * horizons, prior / prior.sum()
    # The method of Frank and Wolfe (1956): move ever less toward the best answer to the slope.
    for iteration in range(ITERATIONS):
        blended = weights @ errors
        slope = (errors / max(np.abs(blended).sum(), 1e-100)) @ np.sign(blended)
        best = prior * np.exp(-strength * (slope - slope.min()))
        weights += 2 / (iteration + 2) * (best / best.sum() - weights)
    weights = weights.clip(MIN_WEIGHT)
    return weights / weights.sum()


def earned(weights: np.ndarray, errors: np.ndarray, optional: np.ndarray) -> np.ndarray:
    """The weights, with none for `optional` members that got little, or that do harm."""
    rest = weights * ~optional / weights[~optional].sum()
    error, without = mean_absolute(np.array([weights, rest]) @ errors)
    useful = weights[optional].sum() >= MIN_OPTIONAL_WEIGHT and error <= (1 + HARM) * without
    return weights if useful else rest
