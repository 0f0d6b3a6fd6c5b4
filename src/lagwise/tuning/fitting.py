"""Fits a forecaster to a panel: choose, validate, weight, calibrate, and fit on everything."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.names import listing
from lagwise.data.panel import Panel, by_target
from lagwise.errors import LagwiseError
from lagwise.evaluation.fitted import Fitted, conditions
from lagwise.evaluation.intervals import Intervals
from lagwise.features.candidates import Candidates
from lagwise.features.design import Blueprint
from lagwise.strategies.blend import Blend
from lagwise.tuning.monitor import Monitor
from lagwise.tuning.plan import Plan
from lagwise.tuning.search import best_rule, finalists, framings
from lagwise.tuning.setups import Fitter, Setup, Way
from lagwise.tuning.validation import Validator, mean_absolute, training_windows
from lagwise.tuning.weights import blend_weights

LEAST_ROWS = 8
LEAST_WINDOWS = 5
# Validation fits are thrown away, and the last part of training changes their errors little.
EFFORT = 0.7


def rows_needed(plan: Plan, horizon: int) -> int:
    if plan.lags is None:
        return max(horizon + 2, LEAST_ROWS)
    return plan.lags + horizon + LEAST_WINDOWS - 1


def require_rows(panel: Panel, plan: Plan) -> None:
    horizon = plan.steps_for(panel.schema)[-1]
    needed = rows_needed(plan, horizon)
    found = panel.observed_counts().max()
    if found < needed:
        settings = f"horizon={horizon}" + (f" and lags={plan.lags}" if plan.lags else "")
        raise LagwiseError(
            f"Too few rows: {needed:,} observed values are needed for {settings}, and {found:,} "
            "were found. Bring more data, or lower these."
        )


def fit_panel(panel: Panel, plan: Plan, monitor: Monitor) -> Fitted:
    require_rows(panel, plan)
    fitter = _fitter(panel, plan, monitor)
    candidates, horizon = fitter.blueprint.candidates, fitter.blueprint.horizon
    targets = panel.schema.targets
    never_negative = [name for name in targets if not (panel.track(name).raw < 0).any()]
    floors = dict.fromkeys(never_negative if plan.recipe.nonnegative else (), 0.0)
    season = candidates.reaches[targets[0]].season
    validator = Validator.in_time_order(panel, candidates.history(panel), horizon, floors, season)
    options = framings(plan, panel, len(never_negative) == len(targets))

    ways: list[Way] = [Setup(plan.model, *options[0])]
    intervals: dict[str, Intervals] = {}
    weights, error = np.ones(1), None
    if plan.recipe.validate and validator.folds:
        monitor.on_stage("choosing")
        fitter, ways = finalists(fitter, validator, options)
        monitor.on_stage("validating")
        weights, intervals, error = _calibrate(replace(fitter, effort=EFFORT), validator, ways)
    elif plan.recipe.validate:
        validator = Validator.for_rules(panel, candidates.history(panel), floors, season)
        rule = best_rule(fitter, validator)
        _, intervals, error = _calibrate(fitter, validator, [rule])
        if plan.lags is None:
            ways = [rule]
            note = f"to train and validate a model, so the forecast is {rule} and uses nothing else"
        else:
            error, note = None, f"to validate on, so the intervals come from the errors of {rule}"
        fitter.notes.append(f"The series is too short {note}.")

    order = [number for number in np.argsort(-weights, kind="stable") if weights[number] > 0]
    monitor.on_stage("training")
    fitted = fitter.fit(panel, [ways[number] for number in order])
    members = [replace(m, weight=float(weights[n])) for m, n in zip(fitted, order, strict=True)]
    notes = list(dict.fromkeys(fitter.notes))
    return Fitted(Blend(tuple(members), floors), candidates, intervals, error, notes)


def _fitter(panel: Panel, plan: Plan, monitor: Monitor) -> Fitter:
    schema, recipe, windows = panel.schema, plan.recipe, plan.recipe.windows or {}
    horizon = plan.steps_for(schema)[-1]
    sources = {name for spec in schema.channels for name in (spec.name, spec.source)}
    if unknown := sorted(set(windows) - sources):
        raise LagwiseError(
            f"recipe.windows names {listing(unknown)}, which the model does not use."
        )
    delay = horizon - 1 if plan.strategy == "recursive" else 0
    candidates = Candidates.plan(panel, plan.lags, windows, horizon, delay)
    history = candidates.history(panel)
    if (plan.lags or windows or not recipe.validate) and (
        found := training_windows(panel, history, horizon)
    ) < LEAST_WINDOWS:
        raise LagwiseError(
            f"Too few rows: {LEAST_WINDOWS} windows of {history:,} values with an observed value "
            f"{horizon:,} steps later are needed, and {found} were found. Lower lags or horizon."
        )
    blueprint = Blueprint(
        candidates,
        horizon,
        recipe.plain_lags,
        recipe.calendar is not False,
        plan.families,
        plan.pca,
        recipe.max_rows,
        plan.seed,
    )
    fitter = Fitter(plan, blueprint, plan.outputs(schema), monitor)
    if delay and (past := [spec.source for spec in schema.channels if spec.role == "past"]):
        fitter.notes.append(
            f"Recursion has no future values of {listing(list(dict.fromkeys(past)))}, so it reads "
            f"only values at least {horizon} steps before the one that it forecasts."
        )
    return fitter


def _calibrate(
    fitter: Fitter, validator: Validator, ways: Sequence[Way]
) -> tuple[np.ndarray, dict[str, Intervals], float]:
    """The ways' weights, and their blend's intervals and error, all from held-out forecasts."""
    panel, origins, outputs = validator.panel, validator.origins, fitter.outputs
    forecasts = validator.forecasts(fitter, ways)
    residuals = validator.residuals(forecasts, outputs)
    weights = blend_weights(residuals, len(origins) / fitter.blueprint.horizon)
    used = weights > 0
    blended, truth = np.tensordot(weights[used], forecasts[used], 1), panel.truth(origins, outputs)
    intervals = {}
    for target, (places, _) in by_target(outputs).items():
        if not np.isfinite(truth[:, places]).any():
            raise LagwiseError(
                f"The target {target!r} has no value in the newest part of the data."
            )
        reach = fitter.blueprint.candidates.reaches[target]
        state = conditions(panel, origins, target, reach, blended[:, places])
        intervals[target] = Intervals.learn(state, truth[:, places])
    return weights, intervals, float(mean_absolute(weights[used] @ residuals[used]))
