"""Settles what the user left open, in cheap stages on a few of the steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Panel, by_target
from lagwise.design.candidates import Candidates, Lookback
from lagwise.design.inputs import Normalisation
from lagwise.fitting.folds import Fold, validation_errors
from lagwise.members.base import Context
from lagwise.members.selected.method import SelectedMethod
from lagwise.models import KNN, MLP, Linear
from lagwise.models.smoothing.local import LocalModel
from lagwise.names import listing
from lagwise.notices import Notice
from lagwise.optim.optimizers import Adam, optimizer_for
from lagwise.regression.model import Model
from lagwise.selection import KeepAll, Sisal
from lagwise.thresholds import THRESHOLDS

LINEAR = Linear(weight_decay=1.0)

# For each target, its pairs of `recipe.level` and `recipe.transform`, the best first.
Levels = Mapping[str, list[tuple[str, str]]]


def ranked_levels(
    context: Context, folds: Sequence[Fold], panel: Panel, levels: Levels
) -> list[tuple[str, str]]:
    """The levels of the context's one target that go on. A linear model is enough to rank them."""
    (target,), plan = context.targets, context.plan
    options = levels[target]
    if len(options) == 1:
        return options
    linear = replace(
        context,
        plan=replace(plan, selector=Sisal(keep="best", repeats=1), model=LINEAR),
        candidates=replace(context.candidates, plain_lags=True, families=(), pca=None),
    )
    methods = [SelectedMethod(LINEAR, own) for own in normalisations(context, levels)]
    errors = validation_errors(methods, folds, screening(linear, THRESHOLDS.linear_trial_rows))
    ranked = [options[number] for number in np.argsort(errors, kind="stable")]
    if not plan.blended:
        return ranked[:1]
    # Networks fail beyond the levels that they have seen, so a relative one always leads.
    first = next((level for level in ranked if level[0] != "none"), ranked[0])
    two = (
        len(panel.series) > 1
        or panel.lengths.sum() * len(context.outputs) <= THRESHOLDS.max_cells_for_two_normalisations
    )
    return [first, *(level for level in ranked if level[0] != first[0])][: 1 + two]


def normalisations(context: Context, levels: Levels) -> list[Normalisation]:
    """For the context's targets at each of their levels. Any others are inputs, at their best."""
    found = []
    for rank in range(max(len(levels[target]) for target in context.targets)):
        ranks = {t: min(rank, len(own) - 1) * (t in context.targets) for t, own in levels.items()}
        found.append(context.candidates.normalisation({t: levels[t][n] for t, n in ranks.items()}))
    return found


def leader(
    context: Context, folds: Sequence[Fold], panel: Panel, normalisation: Normalisation
) -> tuple[Context, SelectedMethod]:
    """The best version of the plan's model, and the context without inputs that harm it."""
    model = context.plan.model
    if isinstance(model, LocalModel) or _linear_will_do(context, folds, panel, normalisation):
        model = LINEAR
    best = best_model_and_width(screening(context), folds, model, normalisation)
    if len(panel.series) > 1:
        context = _without_harmful_inputs(context, folds, panel, best)
    return context, best


def screening(context: Context, rows: int = THRESHOLDS.trial_rows) -> Context:
    """A cheap stand-in: a few steps of each target, and no chain of DirRec models."""
    plan, steps, few = context.plan, THRESHOLDS.trial_steps, []
    for places, _ in by_target(context.outputs).values():
        picks = {int((number + 0.5) * len(places) / steps) for number in range(steps)}
        few += [context.outputs[place] for place in places[sorted(picks)]]
    rows = min(plan.recipe.max_rows or rows, rows)
    strategy = "direct" if plan.strategy == "dirrec" else plan.strategy
    plan = replace(plan, strategy=strategy, recipe=replace(plan.recipe, max_rows=rows))
    return replace(context, plan=plan, outputs=tuple(few)).with_effort(THRESHOLDS.trial_effort)


def _without_harmful_inputs(
    context: Context, folds: Sequence[Fold], panel: Panel, leader: SelectedMethod
) -> Context:
    """Over many series, a network can memorise single days or series through such inputs."""
    schema, candidates = panel.schema, context.candidates

    def error(option: Candidates) -> float:
        return validation_errors([leader], folds, screening(replace(context, candidates=option)))[0]

    static = {spec.name for spec in schema.channels if spec.role == "static"}
    # A column of two values marks events, such as promotions, and is always kept.
    known = (spec.name for spec in schema.channels if spec.role == "known")
    numbers = {name for name in known if panel.channel(name).has_more_values_than(2)}
    calendar = context.plan.recipe.calendar == "auto" and schema.frequency.dated
    options = [
        replace(candidates, without=frozenset(names)) for names in (numbers, static) if names
    ]
    options += [replace(candidates, calendar=False)] * calendar
    whole = error(candidates) if options else 0.0
    harmful = [option for option in options if error(option) * (1 + THRESHOLDS.min_gain) < whole]
    candidates = replace(
        candidates,
        without=frozenset(name for option in harmful for name in option.without),
        calendar=all(option.calendar for option in [candidates, *harmful]),
    )
    if dropped := dict.fromkeys(s.source for s in schema.channels if s.name in candidates.without):
        context.training.note(
            Notice(
                "inputs_dropped", f"The trained models validated better without {listing(dropped)}."
            )
        )
    return replace(context, candidates=candidates)


def _linear_will_do(
    context: Context, folds: Sequence[Fold], panel: Panel, normalisation: Normalisation
) -> bool:
    """On a short series the default network gains nothing, unless its dynamics are far from linear.

    Those show at the first step, where nearest neighbours among the newest values then win.
    """
    plan = context.plan
    left_open = plan.lags is None and plan.optimizer is None and plan.recipe.blend == "auto"
    untouched = left_open and plan.model == MLP()
    if (
        not untouched
        or len(panel.specs) > 1
        or (context.training.rows or 0) >= THRESHOLDS.min_network_rows
    ):
        return False
    first = replace(screening(context), outputs=context.outputs[:1])
    (linear,) = validation_errors([SelectedMethod(LINEAR, normalisation, "best")], folds, first)
    lookbacks = {
        name: Lookback(THRESHOLDS.nonlinear_lags, (), 1.0, dense=True) for name in panel.specs
    }
    newest = Candidates(lookbacks, False, first.outputs[0].step, 0, calendar=False)
    plain = newest.normalisation(dict.fromkeys(lookbacks, ("none", "none")))
    probe = replace(first, plan=replace(first.plan, selector=KeepAll()), candidates=newest)
    (neighbours,) = validation_errors([SelectedMethod(KNN(), plain)], folds, probe)
    return bool(linear <= (1 + THRESHOLDS.nonlinear_margin) * neighbours)


def best_model_and_width(
    context: Context, folds: Sequence[Fold], wanted: Model, normalisation: Normalisation
) -> SelectedMethod:
    widths, models = context.plan.selector.widths(), wanted.trials()
    options = [SelectedMethod(model, normalisation, width) for model in models for width in widths]
    if len(options) == 1:
        return options[0]
    # Under Adam any network gains from more iterations, so all are compared on the same number.
    training, rows = context.training, min(context.training.rows or 0, THRESHOLDS.trial_rows)
    if isinstance(optimizer := optimizer_for(training, rows), Adam):
        context = replace(context, training=replace(training, optimizer=optimizer))
    errors = (
        validation_errors(options, folds, context).reshape(len(models), len(widths)).clip(1e-300)
    )
    model = int(
        (errors.min(axis=1) * (1 + THRESHOLDS.min_flexible_gain * np.arange(len(models)))).argmin()
    )
    # SISAL ranks by a linear fit. The more that flexibility gains, the less that ranking is to be
    # trusted, so the margin turns in favour of the wider masks.
    margin = 1 + THRESHOLDS.min_gain - (1 - errors[model].min() / errors[0].min()) ** 2
    width = int((errors[model] * margin ** np.arange(len(widths))).argmin())
    return options[model * len(widths) + width]
