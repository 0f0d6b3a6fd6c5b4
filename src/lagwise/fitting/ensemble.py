"""Fits an ensemble to a panel: choose, validate, weigh, calibrate, and fit on everything."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.names import listing
from lagwise.data.panel import Panel
from lagwise.fitting.folds import Validator, mean_absolute
from lagwise.fitting.members import Configuration, Fitter
from lagwise.fitting.search import best_baseline, finalists
from lagwise.fitting.weights import ensemble_weights
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.intervals import Intervals, calibrate
from lagwise.regression.training import Training
from lagwise.runtime.monitor import Monitor
from lagwise.settings.plan import Plan

# Validation fits are thrown away, and the last part of training changes their errors little.
EFFORT = 0.7


def fit_ensemble(panel: Panel, plan: Plan, monitor: Monitor) -> Ensemble:
    plan.require_rows(panel)
    candidates, floors, notes = plan.candidates(panel), plan.floors(panel), _notes(panel, plan)
    compute, targets = plan.compute, panel.schema.targets
    training = Training(
        plan.optimizer, plan.seed, compute.device(), compute.precision, note=notes.append
    )
    fitter = Fitter(plan, candidates, plan.outputs(panel.schema), training, monitor)
    history, season = candidates.history(panel), candidates.lookbacks[targets[0]].season
    validator = Validator.in_time_order(panel, candidates, floors, season)
    options = [
        candidates.normalisation(dict.fromkeys(targets, level))
        for level in min((plan.levels(panel, target) for target in targets), key=len)
    ]

    chosen = [Configuration(plan.model, options[0])]
    intervals: dict[str, Intervals] = {}
    weights, error = np.ones(1), None
    if plan.recipe.validate and validator.folds:
        monitor.on_stage("choosing")
        fitter, chosen = finalists(fitter, validator, options)
        monitor.on_stage("validating")
        weights, intervals, error = _validate(fitter.with_effort(EFFORT), validator, chosen)
    elif plan.recipe.validate:
        validator = Validator.for_baselines(panel, history, floors, season)
        baseline = best_baseline(fitter, validator)
        _, intervals, error = _validate(fitter, validator, [baseline])
        name = baseline.model
        if plan.lags is None:
            chosen = [baseline]
            note = f"to train and validate a model, so the forecast is {name} and uses nothing else"
        else:
            error, note = None, f"to validate on, so the intervals come from the errors of {name}"
        notes.append(f"The series is too short {note}.")

    order = [number for number in np.argsort(-weights, kind="stable") if weights[number] > 0]
    monitor.on_stage("training")
    fitted = replace(fitter, final=True).fit(panel, [chosen[number] for number in order])
    members = [replace(m, weight=float(weights[n])) for m, n in zip(fitted, order, strict=True)]
    notes = list(dict.fromkeys(notes))
    return Ensemble(tuple(members), floors, candidates.lookbacks, intervals, error, notes)


def _notes(panel: Panel, plan: Plan) -> list[str]:
    horizon = plan.steps_for(panel.schema)[-1]
    past = [spec.source for spec in panel.schema.channels if spec.role == "past"]
    if plan.strategy != "recursive" or horizon == 1 or not past:
        return []
    return [
        f"Recursion has no future values of {listing(list(dict.fromkeys(past)))}, so it reads "
        f"only values at least {horizon} steps before the one that it forecasts."
    ]


def _validate(
    fitter: Fitter, validator: Validator, configurations: Sequence[Configuration]
) -> tuple[np.ndarray, dict[str, Intervals], float]:
    """The configurations' weights, and their ensemble's intervals and error, all out of sample."""
    panel, origins, outputs = validator.panel, validator.origins, fitter.outputs
    forecasts = validator.forecasts(fitter, configurations)
    residuals = validator.residuals(forecasts, outputs)
    weights = ensemble_weights(residuals, len(origins) / fitter.candidates.horizon)
    used = weights > 0
    averaged = np.tensordot(weights[used], forecasts[used], 1)
    intervals = calibrate(panel, origins, outputs, averaged, fitter.candidates.lookbacks)
    return weights, intervals, float(mean_absolute(weights[used] @ residuals[used]))
