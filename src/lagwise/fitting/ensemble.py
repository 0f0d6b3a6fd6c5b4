"""Fits an ensemble to a panel: choose, validate, weigh, calibrate, and fit on everything."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np

from lagwise.data.names import quoted
from lagwise.data.panel import Panel, by_target
from lagwise.design.level import relative_change
from lagwise.design.reader import Reader
from lagwise.evaluation.naive import naive_scale
from lagwise.fitting import pruning, search
from lagwise.fitting.folds import Validator, baseline_fold, mean_absolute, time_folds
from lagwise.fitting.members import Configuration, Fitter
from lagwise.fitting.weights import ensemble_weights, with_fallback
from lagwise.forecasting import repairs
from lagwise.forecasting.distribution.learning import HeldOut, learn_distribution
from lagwise.forecasting.distribution.replay import ends_of
from lagwise.forecasting.fitted import IN_UNITS, Ensemble
from lagwise.forecasting.member import Member
from lagwise.runtime.monitor import Monitor
from lagwise.runtime.threads import own_threads
from lagwise.settings.caveats import caveats
from lagwise.settings.plan import Plan

# Validation fits are thrown away, and the last part of training changes their errors little.
EFFORT = 0.7


@dataclass(frozen=True, eq=False)
class Choice:
    """What validation found for the fitter's outputs. `error` is that of their first target."""

    fitter: Fitter
    configurations: Sequence[Configuration]
    weights: np.ndarray
    held_out: dict[str, list[HeldOut]] = field(default_factory=dict)
    error: float | None = None
    error_by_inputs: np.ndarray | None = None

    def final_fit(self, panel: Panel) -> list[Member]:
        """The configurations that have a weight, fitted on everything, the heaviest first."""
        order = [n for n in np.argsort(-self.weights, kind="stable") if self.weights[n] > 0]
        fitted = replace(self.fitter, final=True).fit(
            panel, [self.configurations[n] for n in order]
        )
        pairs = zip(fitted, self.weights[order].tolist(), strict=True)
        return [replace(member, weight=weight) for member, weight in pairs]


@own_threads()
def fit_ensemble(panel: Panel, plan: Plan, monitor: Monitor) -> Ensemble:
    """Each target gets its own choices, unless one model serves them all."""
    plan.require_rows(panel)
    panel, targets, notes = panel.in_id_order(), panel.schema.targets, list[str]()
    if plan.robust:
        panel = repairs.examined(panel)
        notes += repairs.describe(panel)
        panel = repairs.repaired(panel)
    # All that depends on the size of the data is settled here, for the folds and the final fit.
    candidates = plan.candidates(panel)
    training = plan.training(panel, candidates, notes.append)
    fitter = Fitter(plan, candidates, plan.outputs(panel.schema), training, monitor)

    bounds, scales = plan.bounds(panel), {name: naive_scale(panel, name) for name in targets}
    groups = [targets] if plan.model.multi_output else [(target,) for target in targets]
    validators = {
        group: Validator(panel, time_folds(panel, candidates, group), bounds, scales)
        for group in groups
    }
    levels = {target: plan.levels(panel, target) for target in targets}
    if plan.recipe.validate and any(validator.folds for validator in validators.values()):
        monitor.begin("choosing")
        levels |= {
            target: search.ranked_levels(fitter.for_targets([target]), validator, levels)
            for group, validator in validators.items()
            for target in group
            if validator.folds
        }
    choices = [_choose(fitter.for_targets(g), validators[g], levels) for g in groups]

    monitor.begin("training")
    members = tuple(member for choice in choices for member in choice.final_fit(panel))
    notes += pruning.over_the_cap(members, plan.max_inputs)
    notes = list(dict.fromkeys(notes + caveats(panel, plan, candidates)))
    ranges = panel.ranges() if plan.robust else {}
    error, lookbacks = choices[0].error, candidates.lookbacks
    curve = choices[0].error_by_inputs
    changes = {t: _usual_change(panel, t, lookbacks[t].window) for t in targets if plan.robust}
    ensemble = Ensemble(members, bounds, lookbacks, {}, error, notes, ranges, curve, changes)
    intervals = {
        target: learn_distribution(
            panel,
            fitter.for_targets([target]).outputs,
            folds,
            partial(ensemble.average, target),
            panel,
            lookbacks,
            centred=plan.blended,
        )
        for choice in choices
        for target, folds in choice.held_out.items()
    }
    return replace(ensemble, intervals=intervals)


def _usual_change(panel: Panel, target: str, window: int) -> float:
    changes = relative_change(Reader(panel, panel.ends), target, window)
    return float(np.median(finite)) if len(finite := changes[np.isfinite(changes)]) else 0.0


def _choose(fitter: Fitter, validator: Validator, levels: search.Levels) -> Choice:
    plan, panel = fitter.plan, validator.panel
    if plan.recipe.validate and validator.folds:
        fitter, finalists = search.finalists(fitter, validator, levels)
        finalists, curve = pruning.pruned(fitter, validator, finalists)
        fitter.monitor.begin("validating")
        return replace(_validated(fitter, validator, finalists), error_by_inputs=curve)
    first = pruning.capped(fitter, panel, search.first_choices(fitter, levels))
    unvalidated = Choice(fitter, first, np.full(len(first), 1 / len(first)))
    if not plan.recipe.validate:
        return unvalidated

    validator = replace(validator, folds=[baseline_fold(panel)])
    if not any(one.trained for one in first):
        return _validated(fitter, validator, first)
    fallback = _validated(fitter, validator, search.untrained(fitter, validator))
    several = len(fitter.targets) < len(panel.schema.targets)
    short = f"The target {quoted(fitter.targets[0])}" if several else "The series"
    if plan.lags is None:
        fitter.training.note(
            f"{short} is too short to train and validate a model, so the forecast comes from "
            "exponential smoothing, the Theta method, ARIMA or a baseline. Of other columns, these "
            "read only the known ones."
        )
        return fallback
    fitter.training.note(
        f"{short} is too short to validate on, so the intervals come from the errors of simpler "
        "methods."
    )
    return replace(unvalidated, held_out=fallback.held_out)


def _validated(
    fitter: Fitter, validator: Validator, configurations: Sequence[Configuration]
) -> Choice:
    """The configurations' weights, and their ensemble's forecasts and error, all out of sample."""
    configurations = pruning.capped(fitter, validator.panel, configurations)
    members = validator.fit(fitter.with_effort(EFFORT), configurations)
    forecasts, outputs = validator.forecasts(members), fitter.outputs
    residuals = validator.residuals(np.hstack(forecasts), outputs)
    prior = search.prior_weights(configurations, fitter.training.rows or 0)
    weights = ensemble_weights(residuals, validator.evidence(fitter.candidates.horizon), prior)
    # A model of plain values is lost at a new level, so one that is never lost must stand by.
    if fitter.plan.robust and any("none" in one.modes for one in compress(configurations, weights)):
        safe = [one.modes.isdisjoint(IN_UNITS) for one in configurations]
        weights = with_fallback(weights, residuals, safe)
    averaged = [np.tensordot(weights[weights > 0], own[weights > 0], 1) for own in forecasts]
    held_out: dict[str, list[HeldOut]] = {target: [] for target in fitter.targets}
    for fold, own, forecast in zip(validator.folds, members, averaged, strict=True):
        weighted = tuple(replace(m, weight=w) for m, w in zip(own, weights, strict=True) if w)
        ensemble = Ensemble(weighted, dict(validator.bounds), {}, {}, None, [])
        ends = ends_of(fold.training) if ensemble.leading() else {}
        for target, (places, _) in by_target(outputs).items():
            model = partial(ensemble.average, target)
            held_out[target].append(HeldOut(model, ends, fold.origins, forecast[:, places]))
    first = fitter.for_targets(fitter.targets[:1]).outputs
    (error,) = mean_absolute(validator.residuals(np.vstack(averaged)[None, :, : len(first)], first))
    return Choice(fitter, configurations, weights, held_out, float(error))
