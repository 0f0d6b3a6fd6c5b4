"""Settles what the user left open, in cheap stages on a few of the steps."""

from dataclasses import replace

import numpy as np

from lagwise.data.panel import Panel
from lagwise.models.linear import Linear
from lagwise.models.mlp import MLP
from lagwise.selection.sisal import Sisal
from lagwise.strategies.rules import RULES
from lagwise.tuning.plan import Plan
from lagwise.tuning.setups import Fitter, Setup, Way
from lagwise.tuning.validation import Validator

LINEAR = Linear(weight_decay=1.0)
SCREENING_STEPS = 3
# Up to so many rows times steps, choices are noisy and fits are cheap, so two framings are blended.
# So they are for many series, which seldom all suit the same one.
TWO_FRAMINGS = 60_000
# A wider mask, or a framing that is less safe under a trend, must cut the error by this much.
MARGIN = 0.01
# And a model that is more flexible, and slower to train, by this much.
FLEXIBLE_MARGIN = 0.05

Framing = tuple[str, bool]


def framings(plan: Plan, panel: Panel, nonnegative: bool) -> list[Framing]:
    """The pairs of level and square root that are open, the safest first."""
    recipe, automatic = plan.recipe, plan.lags is None
    if recipe.level != "auto":
        levels = [recipe.level]
    elif len(panel.series) > 1:
        levels = ["standardise", *(["divide"] if nonnegative and automatic else [])]
    else:
        levels = (
            ["subtract", "none", *(["divide"] if nonnegative else [])] if automatic else ["none"]
        )
    if recipe.transform != "auto":
        return [(level, recipe.transform == "sqrt") for level in levels]
    roots = [level for level in levels if level != "divide" and nonnegative and automatic]
    return [(level, False) for level in levels] + [(level, True) for level in roots]


def finalists(
    fitter: Fitter, validator: Validator, options: list[Framing]
) -> tuple[Fitter, list[Way]]:
    """The ways of fitting that are worth validating on every step, and the fitter for them."""
    plan, panel = fitter.plan, validator.panel
    many = len(panel.series) > 1
    screening = fitter.for_screening(SCREENING_STEPS)
    ranked = _ranked_framings(screening, validator, options)
    blending = _blends(plan)
    if blending:
        # Networks fail beyond the levels that they have seen, so a relative framing always leads.
        first = next((framing for framing in ranked if framing[0] != "none"), ranked[0])
        two = many or panel.lengths.sum() * len(fitter.outputs) <= TWO_FRAMINGS
        ranked = [first, *(framing for framing in ranked if framing[0] != first[0])][: 1 + two]
    leader = _best_variant(screening, validator, ranked[0])
    # Many series need not follow one calendar, and through it a model can memorise single days.
    if many and plan.recipe.calendar == "auto" and panel.schema.frequency.dated:
        fitters = [replace(fitter, blueprint=replace(fitter.blueprint, calendar=False)), fitter]
        errors = [
            validator.errors(own.for_screening(SCREENING_STEPS), [leader])[0] for own in fitters
        ]
        fitter = fitters[int(errors[1] * (1 + MARGIN) < errors[0])]
    if not blending:
        return fitter, [leader]
    ways: list[Way] = [replace(leader, level=level, root=root) for level, root in ranked]
    width = "best" if leader.width == "all" else leader.width
    ways += [Setup(LINEAR, level, root, width) for level, root in ranked]
    return fitter, [*ways, best_rule(fitter, validator)] if plan.lags is None else ways


def best_rule(fitter: Fitter, validator: Validator) -> str:
    return RULES[int(validator.errors(fitter.for_screening(24), RULES).argmin())]


def _blends(plan: Plan) -> bool:
    """By default only a network whose weight decay was left open has to earn its place."""
    if isinstance(plan.recipe.blend, bool):
        return plan.recipe.blend
    return type(plan.model) is MLP and len(plan.model.trials()) > 1


def _ranked_framings(fitter: Fitter, validator: Validator, options: list[Framing]) -> list[Framing]:
    """A linear model is enough to tell which framing suits a series."""
    if len(options) == 1:
        return options
    fitter = replace(
        fitter,
        plan=replace(fitter.plan, selector=Sisal(keep="best", repeats=2), model=LINEAR),
        blueprint=replace(fitter.blueprint, plain_lags=True, families=(), pca=None),
    )
    errors = validator.errors(fitter, [Setup(LINEAR, *framing) for framing in options])
    errors *= [1 + MARGIN * (level != options[0][0]) for level, _ in options]
    return [options[number] for number in np.argsort(errors, kind="stable")]


def _best_variant(fitter: Fitter, validator: Validator, framing: Framing) -> Setup:
    widths = fitter.plan.selector.widths()
    models = fitter.plan.model.trials()
    setups = [Setup(model, *framing, width) for model in models for width in widths]
    if len(setups) == 1:
        return setups[0]
    errors = validator.errors(fitter, setups).reshape(len(models), len(widths))
    errors *= (
        1 + FLEXIBLE_MARGIN * np.arange(len(models))[:, None] + MARGIN * np.arange(len(widths))
    )
    return setups[int(errors.argmin())]
