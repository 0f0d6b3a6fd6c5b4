"""How a model has done on the rows that came after its fit."""

import numpy as np

from lagwise.core.notices import Notice
from lagwise.data.panel import Origins, Panel, by_target
from lagwise.evaluation.backtest import Backtest, evaluate
from lagwise.evaluation.scores import naive_scale
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.history import main_horizon
from lagwise.forecasting.request import MEDIAN, Request


def last_forecasts(
    fitted: Fitted, panel: Panel, seen: np.ndarray, request: Request
) -> Backtest | None:
    """From the end of the rows that were `seen` of each series, and from each horizon after it."""
    wanted = (seen > 0) & (seen < panel.lengths) & fitted.covers(panel)
    if not wanted.any():
        return None
    panel, seen = panel.only(wanted), seen[wanted]
    origins = Origins.between(seen - 1, panel.lengths - 1, main_horizon(panel, fitted.outputs))
    if np.isnan(panel.truth(origins, fitted.outputs)).all():
        return None
    return evaluate(fitted, panel.until(seen), panel, origins, request)


def decline(fitted: Fitted, panel: Panel, seen: np.ndarray) -> list[Notice]:
    """A warning if the first target's newest errors are clearly larger than those of validation.

    The rows of earlier updates count too, so that rows which come one by one are judged together.
    """
    target, horizon = panel.schema.targets[0], main_horizon(panel, fitted.outputs)
    models = [
        fitted.ensembles.get(None) or fitted.ensembles.get(series.id) for series in panel.series
    ]
    wanted = (seen > 0) & [bool(model and model.validation_error) for model in models]
    if not (wanted & (seen < panel.lengths)).any():
        return []
    panel, seen = panel.only(wanted), seen[wanted]
    ensembles = [
        model for model, is_wanted in zip(models, wanted, strict=True) if model and is_wanted
    ]
    frequency, alarm = panel.schema.frequency, ensembles[0].alarm
    rows = max(alarm.horizons * horizon, alarm.min_rows, *frequency.seasons)
    trained = _trained_rows(ensembles, panel, seen)
    most = alarm.max_costly_origins if fitted.costly else alarm.max_origins
    first = np.maximum(trained, panel.lengths - rows).clip(1) - 1
    origins = Origins.between(
        first, np.where(seen < panel.lengths, panel.lengths - 1, 0), most=most
    )
    if not len(origins := origins[~fitted.new(panel, origins)]):
        return []

    places, steps = by_target(fitted.outputs)[target]
    known = fitted.repairs.as_of(panel, origins)
    errors = np.abs(fitted.unreconciled(*known, MEDIAN)[0] - panel.truth(origins, fitted.outputs))
    usual = _validation_errors(fitted, ensembles, panel.until(seen))
    ratios = errors[:, places] / np.where(usual > 0, usual, np.nan)[origins.owner, None]
    if not (scored := ~np.isnan(ratios)).any():
        return []
    # The error at each time, which several origins forecast, counts once.
    back = (panel.lengths[origins.owner] - origins.position)[:, None] - steps
    times = np.unique(back[scored], return_inverse=True)[1]
    capped, ratio = (
        np.mean(np.bincount(times, values[scored]) / np.bincount(times))
        for values in (ratios.clip(max=alarm.max_error), ratios)
    )
    # Further series add little evidence, as they share their times.
    count, series_count = times.max() + 1, len(np.unique(origins.owner))
    spread = (_error_variance(ensembles, target, horizon) / count / series_count**0.25) ** 0.5
    threshold = max(alarm.error_ratio, np.exp(alarm.standard_errors * spread))
    if not capped > threshold:
        return []
    return [
        Notice(
            "worse",
            "The model is clearly worse than at its validation: over the newest "
            f"{frequency.duration(int(np.ptp(back[scored])) + 1)} its errors were {ratio:,.1f} "
            "times as large. Check the new rows and, if they are right, fit again.",
        )
    ]


def _trained_rows(ensembles: list[Ensemble], panel: Panel, seen: np.ndarray) -> np.ndarray:
    """How many of each series' rows its model was trained on. If it does not say, all `seen`."""
    rows = seen.copy()
    for number, (model, series) in enumerate(zip(ensembles, panel.series, strict=True)):
        errors = model.intervals.get(panel.schema.targets[0])
        if isinstance(errors, Distribution) and str(series.id) in errors.replay.ends:
            end = np.array([errors.replay.ends[str(series.id)]]).astype(
                series.grid.ticks(rows[:1]).dtype
            )
            rows[number] = series.grid.nearest(end)[0] + 1
    return rows


def _validation_errors(fitted: Fitted, ensembles: list[Ensemble], seen: Panel) -> np.ndarray:
    """Each series' error in its units. With several series or targets, undo MASE's scaling."""
    errors, target = (
        np.array([ensemble.validation_error for ensemble in ensembles]),
        seen.schema.targets[0],
    )
    distribution = ensembles[0].intervals.get(target)
    if isinstance(distribution, Distribution):
        many = len(distribution.replay.ends) > 1
    else:
        many = seen.schema.id is not None and isinstance(fitted, Ensemble)
    return errors * naive_scale(seen, target) if many or seen.schema.targets[1:] else errors


def _error_variance(ensembles: list[Ensemble], target: str, horizon: int) -> float:
    """What one error gives the logarithm of a mean error, given how alike neighbours are.

    A model that does not know is taken to have one independent normal error in each horizon.
    """
    known = (model.intervals.get(target) for model in ensembles)
    noise = [errors.adaptation.noise for errors in known if isinstance(errors, Distribution)]
    return float(np.mean(noise)) if noise else (np.pi / 2 - 1) * horizon
