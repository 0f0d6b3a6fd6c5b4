"""Settles what the user left open, in cheap stages on a few of the steps."""

from dataclasses import replace

import numpy as np

from lagwise.design.inputs import Normalisation
from lagwise.fitting.folds import Validator
from lagwise.fitting.members import Configuration, Fitter
from lagwise.forecasting.baselines import BASELINES
from lagwise.models import MLP, Linear
from lagwise.selection import Sisal
from lagwise.settings.plan import Plan

LINEAR = Linear(weight_decay=1.0)
SCREENING_STEPS = 3
# Up to so many rows times steps, choices are noisy and fits are cheap, so the ensemble gets two
# normalisations. So it does for many series, which seldom all suit the same one.
TWO_NORMALISATIONS = 60_000
# A wider mask, or a normalisation that is less safe under a trend, must cut the error by this much.
MARGIN = 0.01
# And a model that is more flexible, and slower to train, by this much.
FLEXIBLE_MARGIN = 0.05


def finalists(
    fitter: Fitter, validator: Validator, options: list[Normalisation]
) -> tuple[Fitter, list[Configuration]]:
    """The configurations that are worth validating on every step, and the fitter for them."""
    plan, panel = fitter.plan, validator.panel
    many, target = len(panel.series) > 1, fitter.outputs[0].target
    screening = fitter.for_screening(SCREENING_STEPS)
    ranked = _ranked(screening, validator, options)
    ensemble = _wants_ensemble(plan)
    if ensemble:
        # Networks fail beyond the levels that they have seen, so a relative one always leads.
        first = next((own for own in ranked if own.levels[target].mode != "none"), ranked[0])
        others = [own for own in ranked if own.levels[target].mode != first.levels[target].mode]
        two = many or panel.lengths.sum() * len(fitter.outputs) <= TWO_NORMALISATIONS
        ranked = [first, *others][: 1 + two]
    leader = _best_model_and_width(screening, validator, ranked[0])
    # Many series need not follow one calendar, and through it a model can memorise single days.
    if many and plan.recipe.calendar == "auto" and panel.schema.frequency.dated:
        fitters = [replace(fitter, candidates=replace(fitter.candidates, calendar=False)), fitter]
        errors = [
            validator.errors(own.for_screening(SCREENING_STEPS), [leader])[0] for own in fitters
        ]
        fitter = fitters[int(errors[1] * (1 + MARGIN) < errors[0])]
    if not ensemble:
        return fitter, [leader]
    chosen = [replace(leader, normalisation=own) for own in ranked]
    width = "best" if leader.width == "all" else leader.width
    chosen += [Configuration(LINEAR, own, width) for own in ranked]
    return fitter, [*chosen, best_baseline(fitter, validator)] if plan.lags is None else chosen


def best_baseline(fitter: Fitter, validator: Validator) -> Configuration:
    baselines = [Configuration(name) for name in BASELINES]
    return baselines[int(validator.errors(fitter.for_screening(24), baselines).argmin())]


def _wants_ensemble(plan: Plan) -> bool:
    """Ensemble by default only when the user has not fixed the weight decay."""
    if isinstance(plan.recipe.blend, bool):
        return plan.recipe.blend
    return type(plan.model) is MLP and len(plan.model.trials()) > 1


def _ranked(
    fitter: Fitter, validator: Validator, options: list[Normalisation]
) -> list[Normalisation]:
    """A linear model is enough to tell which normalisation suits a series."""
    if len(options) == 1:
        return options
    fitter = replace(
        fitter,
        plan=replace(fitter.plan, selector=Sisal(keep="best", repeats=2), model=LINEAR),
        candidates=replace(fitter.candidates, plain_lags=True, families=(), pca=None),
    )
    errors = validator.errors(fitter, [Configuration(LINEAR, own) for own in options])
    modes = [own.levels[fitter.outputs[0].target].mode for own in options]
    errors *= [1 + MARGIN * (mode != modes[0]) for mode in modes]
    return [options[number] for number in np.argsort(errors, kind="stable")]


def _best_model_and_width(
    fitter: Fitter, validator: Validator, normalisation: Normalisation
) -> Configuration:
    widths = fitter.plan.selector.widths()
    models = fitter.plan.model.trials()
    options = [Configuration(model, normalisation, width) for model in models for width in widths]
    if len(options) == 1:
        return options[0]
    errors = validator.errors(fitter, options).reshape(len(models), len(widths))
    errors *= (
        1 + FLEXIBLE_MARGIN * np.arange(len(models))[:, None] + MARGIN * np.arange(len(widths))
    )
    return options[int(errors.argmin())]
