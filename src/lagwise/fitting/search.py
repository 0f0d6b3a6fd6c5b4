"""Settles what the user left open, in cheap stages on a few of the steps."""

from collections.abc import Mapping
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

# For each target, its pairs of `recipe.level` and whether to take square roots, the best first.
Levels = Mapping[str, list[tuple[str, bool]]]


def ranked_levels(fitter: Fitter, validator: Validator, levels: Levels) -> list[tuple[str, bool]]:
    """The levels of the fitter's one target that go on. A linear model is enough to rank them."""
    (target,), plan, panel = fitter.targets, fitter.plan, validator.panel
    options = levels[target]
    if len(options) == 1:
        return options
    linear = replace(
        fitter,
        plan=replace(plan, selector=Sisal(keep="best", repeats=2), model=LINEAR),
        candidates=replace(fitter.candidates, plain_lags=True, families=(), pca=None),
    ).for_screening(SCREENING_STEPS)
    configurations = [
        Configuration(LINEAR, _normalisation(fitter, levels, rank)) for rank in range(len(options))
    ]
    errors = validator.errors(linear, configurations)
    errors *= [1 + MARGIN * (mode != options[0][0]) for mode, _ in options]
    ranked = [options[number] for number in np.argsort(errors, kind="stable")]
    if not _wants_ensemble(plan):
        return ranked[:1]
    # Networks fail beyond the levels that they have seen, so a relative one always leads.
    first = next((level for level in ranked if level[0] != "none"), ranked[0])
    two = len(panel.series) > 1 or panel.lengths.sum() * len(fitter.outputs) <= TWO_NORMALISATIONS
    return [first, *(level for level in ranked if level[0] != first[0])][: 1 + two]


def finalists(
    fitter: Fitter, validator: Validator, levels: Levels
) -> tuple[Fitter, list[Configuration]]:
    """The configurations that are worth validating on every step, and the fitter for them."""
    plan, panel = fitter.plan, validator.panel
    count = max(len(levels[target]) for target in fitter.targets)
    ranked = [_normalisation(fitter, levels, rank) for rank in range(count)]
    leader = _best_model_and_width(fitter.for_screening(SCREENING_STEPS), validator, ranked[0])
    # Many series need not follow one calendar, and through it a model can memorise single days.
    if len(panel.series) > 1 and plan.recipe.calendar == "auto" and panel.schema.frequency.dated:
        fitters = [replace(fitter, candidates=replace(fitter.candidates, calendar=False)), fitter]
        errors = [
            validator.errors(own.for_screening(SCREENING_STEPS), [leader])[0] for own in fitters
        ]
        fitter = fitters[int(errors[1] * (1 + MARGIN) < errors[0])]
    if not _wants_ensemble(plan):
        return fitter, [leader]
    chosen = [replace(leader, normalisation=own) for own in ranked]
    width = "best" if leader.width == "all" else leader.width
    chosen += [Configuration(LINEAR, own, width) for own in ranked]
    return fitter, [*chosen, best_baseline(fitter, validator)] if plan.lags is None else chosen


def first_choices(fitter: Fitter, levels: Levels) -> list[Configuration]:
    """What is fitted where nothing is validated: the first choice of each "auto"."""
    models = [fitter.plan.model.trials()[0], *[LINEAR] * (fitter.plan.recipe.blend is True)]
    return [Configuration(model, _normalisation(fitter, levels, 0)) for model in models]


def best_baseline(fitter: Fitter, validator: Validator) -> Configuration:
    baselines = [Configuration(name) for name in BASELINES]
    return baselines[int(validator.errors(fitter.for_screening(24), baselines).argmin())]


def _wants_ensemble(plan: Plan) -> bool:
    """By default only the network for each step is averaged with other models."""
    return type(plan.model) is MLP if plan.recipe.blend == "auto" else bool(plan.recipe.blend)


def _normalisation(fitter: Fitter, levels: Levels, rank: int) -> Normalisation:
    """The fitter's targets at their level of this rank. Any others are inputs, at their best."""
    ranks = {target: rank * (target in fitter.targets) for target in levels}
    chosen = {target: own[min(ranks[target], len(own) - 1)] for target, own in levels.items()}
    return fitter.candidates.normalisation(chosen)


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
