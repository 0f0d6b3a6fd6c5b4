"""Fits an ensemble to a panel: validate its members, weigh them, and fit them on everything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from lagwise.core.names import listing, quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import Monitor
from lagwise.core.threads import own_threads
from lagwise.data.jumps import never_falls
from lagwise.data.panel import Panel
from lagwise.ensemble import defaults, search
from lagwise.ensemble.calibration import (
    Validated,
    before_validation,
    calibrated,
    scored_errors,
    with_costly,
)
from lagwise.ensemble.caveats import caveats
from lagwise.ensemble.folds import (
    SEARCH_FOLDS,
    Fold,
    earned,
    ensemble_weights,
    errors_over,
    horizons_in,
    last_third,
    mean_absolute,
    time_splits,
    trainable,
)
from lagwise.ensemble.search import ranked_levels
from lagwise.forecasting import repairs
from lagwise.forecasting.dependence import Errors
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.known_columns import Interruptions
from lagwise.forecasting.member import Member, inputs_read
from lagwise.forecasting.plan import Plan
from lagwise.members import Context, Method, fit_members

# Settings are compared at so many of a fold's origins.
TRIAL_ORIGINS = 6000
# Validation fits get this share of the iterations, as the rest changes their errors little.
VALIDATION_EFFORT = 0.5
# Beyond so many steps, a fold has fewer origins in proportion.
VALIDATION_STEPS = 96


@dataclass(frozen=True, eq=False)
class Choice:
    """The methods for the context's outputs, and what validation found."""

    context: Context
    methods: Sequence[Method]
    weights: np.ndarray
    validated: Validated | None = None
    error_by_inputs: np.ndarray | None = None
    # Each method's validation error, and the seconds that its validation took.
    scores: Sequence[tuple[float, float]] = ()

    def final_fit(self, panel: Panel) -> list[Member]:
        weights = list(zip(self.methods, self.weights.tolist(), strict=True))
        members = fit_members(
            self.methods, panel, replace(self.context, final=True, weights=weights)
        )
        for number, (error, seconds) in enumerate(self.scores):
            members[number] = replace(members[number].taking(seconds), validation_error=error)
        return _weighted(members, self.weights)


@dataclass(frozen=True, eq=False)
class Fit:
    """An ensemble, with what the series learn together from its validation.

    That is each target's `errors`; and for a hierarchy, the ensemble as it was `earlier`.
    """

    ensemble: Ensemble
    errors: dict[str, Errors]
    earlier: Ensemble | None


@own_threads()
def fit_ensemble(panel: Panel, plan: Plan, monitor: Monitor) -> Fit:
    """Each target gets its own choices, unless one model serves them all."""
    plan.require_rows(panel)
    recorded = plan.repairs.examined(panel.in_id_order())
    panel, notes = repairs.repaired(recorded), repairs.describe(recorded)
    # All that depends on the size of the data is settled here, for the folds and the final fit.
    candidates = plan.candidates(panel)
    training = plan.training(panel, candidates, notes.append)
    context = Context(plan, candidates, plan.outputs(panel.schema), training, monitor)
    costly = defaults.costly_methods(context, panel)
    # Fitted first, so that a download or a fault comes before the training.
    reserved = inputs_read(fit_members(costly, panel, context)).values()
    if plan.max_inputs and reserved:
        left = max(plan.max_inputs - max(map(len, reserved)), 1)
        context = replace(context, plan=replace(plan, max_inputs=left))
    choices = _choices(recorded, panel, context)

    monitor.begin("training")
    groups = [choice.final_fit(panel) for choice in choices]
    # A fresh panel lets go of the large arrays that training read.
    panel = Panel(panel.schema, panel.series)
    members = tuple(member for group in groups for member in group)
    notes += caveats(panel, plan, candidates)
    targets = panel.schema.targets if plan.robust else ()
    rising = tuple(target for target in targets if never_falls(recorded.channel(target).parts))
    if rising:
        notes.append(
            Notice(
                "never_falls",
                f"{listing(rising)} never falls, so its forecast and intervals do not either. If "
                "it is a running total, data.cumulative=true forecasts its change in each step.",
            )
        )
    ensemble = Ensemble(
        members,
        plan.bounds(recorded),
        candidates.lookbacks,
        intervals={},
        validation_error=None,
        notes=[],
        ranges=panel.ranges() if plan.robust else {},
        error_by_inputs=choices[0].error_by_inputs,
        rising=rising,
        repairs=plan.repairs,
        interruptions=Interruptions.of(panel) if plan.robust else Interruptions(),
    )
    validated = [choice.validated for choice in choices if choice.validated]
    with np.errstate(over="ignore", invalid="ignore"):
        if validated:
            ensemble = calibrated(ensemble, panel, validated, plan)
        errors = scored_errors(ensemble, validated)
        for choice in choices if costly else ():
            ensemble = with_costly(ensemble, costly, panel, choice.context, choice.validated)
    notes += search.over_the_cap(ensemble.members, plan.max_inputs)
    earlier = before_validation(ensemble, validated) if panel.schema.hierarchy else None
    return Fit(replace(ensemble, notes=list(dict.fromkeys(notes))), errors, earlier)


def _choices(recorded: Panel, panel: Panel, context: Context) -> list[Choice]:
    plan, targets = context.plan, panel.schema.targets
    splits = time_splits(recorded, context.candidates) if plan.recipe.validate else []
    if plan.effort < 1:
        splits = splits[:1]
    folds = [Fold.of(recorded, split, plan) for split in splits]
    parts = [context] if plan.model.multi_output else [context.for_targets([t]) for t in targets]
    usable = [trainable(folds, part) for part in parts]
    searched = [[fold.thinned(TRIAL_ORIGINS) for fold in kept[:SEARCH_FOLDS]] for kept in usable]
    if any(usable):
        context.monitor.begin("choosing")
    levels = {target: plan.levels(panel, target) for target in targets}
    levels |= {
        target: ranked_levels(context.for_targets([target]), trial_folds, panel, levels)
        for part, trial_folds in zip(parts, searched, strict=True)
        for target in part.targets
        if trial_folds
    }
    choices = []
    for part, kept, trial_folds in zip(parts, usable, searched, strict=True):
        if kept:
            chosen, methods, curve = defaults.validated_methods(part, trial_folds, panel, levels)
            context.monitor.begin("validating")
            choices.append(replace(_validate(chosen, kept, methods), error_by_inputs=curve))
        else:
            choices.append(_without_folds(part, recorded, panel, levels))
    return choices


def _without_folds(
    context: Context, recorded: Panel, panel: Panel, levels: defaults.Levels
) -> Choice:
    """For a series that is too short to spare a fold, or a recipe that wants no validation."""
    plan, methods = context.plan, defaults.first_methods(context, panel, levels)
    unvalidated = Choice(context, methods, np.full(len(methods), 1 / len(methods)))
    if not plan.recipe.validate:
        return unvalidated
    folds = [Fold.of(recorded, last_third(recorded), plan)]
    if not any(method.learns for method in methods):
        return _validate(context, folds, methods)
    added = [method for method in methods[1:] if not method.learns]
    untrained = search.capped(
        context, panel, [], added + defaults.untrained_methods(context, folds)
    )
    fallback = _validate(context, folds, untrained)
    several = len(context.targets) < len(panel.schema.targets)
    short = f"The target {quoted(context.targets[0])}" if several else "The series"
    if plan.lags is None:
        joins = " The pretrained model joins them." if plan.pretrained else ""
        context.training.note(
            Notice(
                "too_short",
                f"{short} is too short to train and validate a model, so the forecast comes from "
                "exponential smoothing, the Theta method, ARIMA or a baseline. Of other columns, "
                f"these read only the known ones.{joins}",
            )
        )
        return fallback
    context.training.note(
        Notice(
            "too_short",
            f"{short} is too short to validate on, so the intervals come from the errors of "
            "simpler methods.",
        )
    )
    assert fallback.validated is not None
    return replace(unvalidated, validated=replace(fallback.validated, stand_in=True))


def _validate(context: Context, folds: Sequence[Fold], methods: Sequence[Method]) -> Choice:
    """Weigh the methods by their errors out of sample."""
    # The steps of one forecast say much the same, so a long horizon needs no more values.
    share = VALIDATION_STEPS / len(context.outputs)
    folds = [fold.thinned(math.ceil(share * len(fold.origins))) for fold in folds]
    members = [
        fit_members(methods, fold.training, context.with_effort(VALIDATION_EFFORT))
        for fold in folds
    ]
    seconds = np.sum(
        [[member.seconds or 0.0 for member in fold_members] for fold_members in members], axis=0
    )
    forecasts = [
        fold.forecasts(fold_members, seconds)
        for fold, fold_members in zip(folds, members, strict=True)
    ]
    errors = errors_over(folds, forecasts, context.outputs)
    prior = np.array([method.prior(context) for method in methods])
    horizons = horizons_in(folds, context.candidates.horizon)
    weights = ensemble_weights(errors, horizons, prior)
    weights = earned(weights, errors, np.array([method.optional for method in methods]))
    weighted = [_weighted(fold_members, weights) for fold_members in members]
    kept = weights > 0
    scores = np.column_stack([mean_absolute(errors), seconds])[kept].tolist()
    order = _heaviest_first(weights)
    ordered = [made[order] for made in forecasts]
    refitted = np.array([not methods[number].stateless for number in order])
    validated = Validated.of(folds, weighted, ordered, context.candidates, refitted)
    return Choice(context, list(compress(methods, kept)), weights[kept], validated, scores=scores)


def _weighted(members: Sequence[Member], weights: np.ndarray) -> list[Member]:
    return [replace(members[n], weight=float(weights[n])) for n in _heaviest_first(weights)]


def _heaviest_first(weights: np.ndarray) -> np.ndarray:
    """The numbers of those that have any weight."""
    return np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
