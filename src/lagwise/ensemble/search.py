"""Settles what the user left open, in cheap stages on a few steps, down to the count of inputs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.data.panel import Panel, by_target
from lagwise.data.schema import columns_of
from lagwise.ensemble.folds import (
    MIN_NETWORK_ROWS,
    MIN_TRAINING_WINDOWS,
    Fold,
    mean_absolute,
    member_errors,
    validation_errors,
)
from lagwise.ensemble.saliency import TRIAL_EFFORT
from lagwise.ensemble.selected import SelectedMethod
from lagwise.features.candidates import Candidates, Lookback
from lagwise.features.inputs import Normalisation
from lagwise.features.matrix import TRIAL_ROWS
from lagwise.features.response import LONGEST_REACH, Response, known_on_grid
from lagwise.forecasting.conditions import RULES
from lagwise.forecasting.member import Member, inputs_read
from lagwise.members import Context, Method, fit_members
from lagwise.models import ETS, KNN, MLP
from lagwise.models.linear import LINEAR
from lagwise.models.smoothing.effects import MIN_T_SQUARED
from lagwise.optim.optimizers import STRONG_DECAY, Adam, optimizer_for
from lagwise.regression.model import Model
from lagwise.selection import KeepAll, Sisal
from lagwise.selection.base import first_within

# Settings are compared on so many of the steps; and on so many rows where a linear model will do.
TRIAL_STEPS, LINEAR_TRIAL_ROWS = 3, 4000
# A wider set of inputs, or doing without a group of them, must cut the error by this share.
MIN_GAIN = 0.01
# So must the flexible network, which is slower to train.
MIN_FLEXIBLE_GAIN = 0.05
# Up to so many rows times steps, choices are noisy and fits are cheap, so two normalisations stay.
MAX_CELLS_FOR_TWO_NORMALISATIONS = 60_000
# A short series keeps its network if a linear model's error at step 1 is this much above that of
# nearest neighbours among so many of the newest values.
NONLINEAR_MARGIN, NONLINEAR_LAGS = 0.25, 3
# What a quick fit has in place of the default network.
QUICK_NETWORK = MLP(weight_decay=STRONG_DECAY, skip=True, restarts=1)
# The numbers of inputs that are tried.
PRUNING_SIZES = (1, 2, 3, 5, 8, 12, 17, 24, 30, 48, 68, 96)
# Each input that is dropped may raise the validation error by this share, and all by this.
ERROR_PER_INPUT_SAVED, MAX_PRUNING_ERROR = 0.001, 0.025
# Many series need more inputs than one stretch of time shows.
MIN_INPUTS_FOR_MANY_SERIES = 17
# The known columns share one mean for so many rows, and at most so many, which bounds the time.
ROWS_PER_MEAN, MOST_MEANS = 4, 200
# A response is judged at so many origins.
RESPONSE_ORIGINS = 500
# A lone series has few origins to judge by, and its local models find a plain effect by themselves.
# So a response must cut their error to this share.
LONE_RESPONSE_ERROR = 0.85
# To add the same to a small series as to a large one, it must cut the error of multiplying to this.
ADDED_RESPONSE_ERROR = 0.98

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
        context.offering(plain_lags=True, families=(), pca=None),
        plan=replace(plan, selector=Sisal(keep="best", repeats=1), model=LINEAR),
    )
    methods = [
        SelectedMethod(LINEAR, normalisation) for normalisation in normalisations(context, levels)
    ]
    errors = validation_errors(methods, folds, screening(linear, LINEAR_TRIAL_ROWS))
    ranked = [options[number] for number in np.argsort(errors, kind="stable")]
    if not plan.blended:
        return ranked[:1]
    # Networks fail beyond the levels that they have seen, so a relative one always leads.
    first = next((level for level in ranked if level[0] != "none"), ranked[0])
    keeps_two = (
        panel.many_series
        or panel.lengths.sum() * len(context.outputs) <= MAX_CELLS_FOR_TWO_NORMALISATIONS
    )
    return [first, *(level for level in ranked if level[0] != first[0])][: 1 + keeps_two]


def normalisations(context: Context, levels: Levels) -> list[Normalisation]:
    """For the context's targets at each of their levels. Any others are inputs, at their best."""
    found = []
    for rank in range(max(len(levels[target]) for target in context.targets)):
        ranks = {
            t: min(rank, len(ranked) - 1) * (t in context.targets) for t, ranked in levels.items()
        }
        found.append(context.candidates.normalisation({t: levels[t][n] for t, n in ranks.items()}))
    return found


def with_response(context: Context, fold: Fold, panel: Panel) -> Context:
    """With effects of the known columns that add, or that multiply, if they help.

    Their terms are selected on the fold's training rows, and judged on its origins.
    """
    candidates, (target, *others) = context.candidates, context.targets
    if others or not (candidates.automatic and (known := known_on_grid(panel, [target]))):
        return context
    season, options = candidates.lookbacks[target].season, [context]
    means = min(fold.training.lengths.sum() // ROWS_PER_MEAN, MOST_MEANS)
    reach = min(means // len(known), LONGEST_REACH) or 1
    for logarithms in (), (target, *candidates.positive):
        response = Response.of(panel, target, logarithms, season, reach)
        if kept := tuple(response.terms[n] for n in _telling(*response.changes(fold.training))):
            options.append(context.offering(response=replace(response, terms=kept)))
    # The absolute error of sparse demand favours whatever brings the forecast nearer to 0.
    sparse = RULES.conditions(fold.panel, fold.origins, target, np.ones(1), season).intermittent
    fold = (fold if sparse.all() else fold.part(~sparse)).thinned(RESPONSE_ORIGINS)
    errors = np.hstack([validation_errors([ETS()], [fold], option) for option in options])
    if panel.many_series:
        errors[1:-1] /= ADDED_RESPONSE_ERROR
    else:
        errors[0] *= LONE_RESPONSE_ERROR
    return options[errors.argmin()]


def _telling(x: np.ndarray, y: np.ndarray) -> Iterable[int]:
    """The columns that each cut the error by a useful share, and by more than luck would."""
    if len(y) < MIN_TRAINING_WINDOWS:
        return ()
    selection = Sisal(repeats=2).select_among(x, y)
    errors, price = selection.validation_error, 1 + MIN_GAIN + MIN_T_SQUARED / len(y)
    return selection.ranking[: first_within(errors * price ** np.arange(len(errors)))]


def leader(
    context: Context, folds: Sequence[Fold], panel: Panel, normalisation: Normalisation
) -> tuple[Context, SelectedMethod]:
    """The best version of the plan's model, and the context without inputs that harm it."""
    model = context.plan.model
    if _linear_will_do(context, folds, panel, normalisation):
        model = LINEAR
    best = best_model_and_width(screening(context), folds, model, normalisation)
    if panel.many_series:
        context = _without_harmful_inputs(context, folds, panel, best)
    return context, best


def screening(context: Context, rows: int = TRIAL_ROWS) -> Context:
    """A cheap stand-in: a few steps of each target, and no chain of DirRec models."""
    plan, few = context.plan, []
    for places, _ in by_target(context.outputs).values():
        picks = {int((number + 0.5) * len(places) / TRIAL_STEPS) for number in range(TRIAL_STEPS)}
        few += [context.outputs[place] for place in places[sorted(picks)]]
    rows = min(plan.recipe.max_rows or rows, rows)
    strategy = "direct" if plan.strategy == "dirrec" else plan.strategy
    plan = replace(plan, strategy=strategy, recipe=replace(plan.recipe, max_rows=rows))
    return replace(context, plan=plan, outputs=tuple(few)).with_effort(TRIAL_EFFORT)


def _without_harmful_inputs(
    context: Context, folds: Sequence[Fold], panel: Panel, leader: SelectedMethod
) -> Context:
    """Over many series, a network can memorise single days or series through such inputs."""
    schema = panel.schema

    def error(option: Context) -> float:
        return validation_errors([leader], folds, screening(option))[0]

    static = {spec.name for spec in schema.channels if spec.role == "static"}
    # A column of two values marks events, such as promotions, and is always kept.
    known = (spec.name for spec in schema.channels if spec.role == "known")
    numbers = {name for name in known if panel.channel(name).has_more_values_than(2)}
    groups = [names for names in (numbers, static) if names]
    dated = context.plan.recipe.calendar == "auto" and schema.frequency.dated
    bar = error(context) / (1 + MIN_GAIN) if groups or dated else 0.0
    without = {
        name for names in groups if error(context.offering(without=names)) < bar for name in names
    }
    if dated and error(undated := context.offering(calendar=False)) < bar:
        context = undated
    if dropped := columns_of(spec for spec in schema.channels if spec.name in without):
        context.training.note(
            Notice(
                "inputs_dropped", f"The trained models validated better without {listing(dropped)}."
            )
        )
    return context.offering(without=without)


def _linear_will_do(
    context: Context, folds: Sequence[Fold], panel: Panel, normalisation: Normalisation
) -> bool:
    """On a short series the default network gains nothing, unless its dynamics are far from linear.

    Those show at the first step, where nearest neighbours among the newest values then win.
    """
    plan = context.plan
    left_open = plan.lags is None and plan.optimizer is None and plan.recipe.blend == "auto"
    untouched = left_open and plan.model in (MLP(), QUICK_NETWORK)
    if not untouched or len(panel.specs) > 1 or (context.training.rows or 0) >= MIN_NETWORK_ROWS:
        return False
    first = replace(screening(context), outputs=context.outputs[:1])
    (linear,) = validation_errors([SelectedMethod(LINEAR, normalisation, "best")], folds, first)
    lookbacks = {name: Lookback(NONLINEAR_LAGS, (), 1.0, dense=True) for name in panel.specs}
    newest = Candidates(lookbacks, False, first.outputs[0].step, 0, calendar=False)
    plain = newest.normalisation(dict.fromkeys(lookbacks, ("none", "none")))
    probe = replace(first, plan=replace(first.plan, selector=KeepAll()), candidates=newest)
    (neighbours,) = validation_errors([SelectedMethod(KNN(), plain)], folds, probe)
    return bool(linear <= (1 + NONLINEAR_MARGIN) * neighbours)


def best_model_and_width(
    context: Context, folds: Sequence[Fold], wanted: Model, normalisation: Normalisation
) -> SelectedMethod:
    widths, models = context.plan.selector.widths(), wanted.trials()
    options = [SelectedMethod(model, normalisation, width) for model in models for width in widths]
    if len(options) == 1:
        return options[0]
    # Under Adam any network gains from more iterations, so all are compared on the same number.
    training, rows = context.training, min(context.training.rows or 0, TRIAL_ROWS)
    if isinstance(optimizer := optimizer_for(training, rows), Adam):
        context = replace(context, training=replace(training, optimizer=optimizer))
    errors = validation_errors(options, folds, context).reshape(len(models), len(widths)).clip(TINY)
    model = int((errors.min(axis=1) * (1 + MIN_FLEXIBLE_GAIN * np.arange(len(models)))).argmin())
    # SISAL ranks by a linear fit. The more that flexibility gains, the less that ranking is to be
    # trusted, so the margin turns in favour of the wider masks.
    margin = 1 + MIN_GAIN - (1 - errors[model].min() / errors[0].min()) ** 2
    width = int((errors[model] * margin ** np.arange(len(widths))).argmin())
    return options[model * len(widths) + width]


def pruned(
    context: Context, folds: Sequence[Fold], leader: SelectedMethod
) -> tuple[SelectedMethod, np.ndarray | None]:
    """The method on the inputs that it needs most; and lines of inputs and validation error."""
    plan = context.plan
    if not (plan.pruned or plan.max_inputs):
        return leader, None
    sizes, curve = _error_by_size(screening(context), folds, leader)
    fewest = MIN_INPUTS_FOR_MANY_SERIES if len(folds[0].training.series) > 1 else 0
    # The sizes ascend to None, which stands for the unpruned set.
    size = next(size for size in sizes[_smallest_good(*curve.T) :] if not size or size >= fewest)
    return replace(leader, inputs=size if plan.pruned else None), curve


def capped(
    context: Context, panel: Panel, selected: Sequence[SelectedMethod], others: Sequence[Method]
) -> list[Method]:
    """Within `max_inputs`. The last methods give way until half of it is left for selection."""
    most, selected, others = context.plan.max_inputs, list(selected), list(dict.fromkeys(others))
    if most is None:
        return [*selected, *others]
    while (reserved := _reserved(context, panel, selected, others)) > (
        most // 2 if selected else most
    ):
        # Methods that share the leader's normalisation share its inputs, and so cost nothing.
        costly = [
            method for method in selected if method.normalisation != selected[0].normalisation
        ]
        if others[0 if selected else 1 :]:
            dropped = others.pop()
            if dropped in context.plan.members:
                context.training.note(
                    Notice(
                        "max_inputs", f"max_inputs={most} leaves no room for one of the members."
                    )
                )
        elif costly:
            selected.remove(costly[-1])
        else:
            break
    # A model of all steps has inputs of its own.
    room = max(most - reserved, 0) // max(len({method.model.any_step for method in selected}), 1)
    return [
        *(replace(method, inputs=min(method.inputs or room, room)) for method in selected),
        *others,
    ]


def over_the_cap(members: Sequence[Member], most: int | None) -> list[Notice]:
    """A warning if a step reads more than `max_inputs` all the same."""
    if most is None or len(names := max(inputs_read(members).values(), key=len)) <= most:
        return []
    return [
        Notice(
            "max_inputs",
            f"max_inputs={most} is not met: this model cannot do without {listing(sorted(names))}.",
        )
    ]


def _reserved(
    context: Context, panel: Panel, selected: Sequence[SelectedMethod], others: Sequence[Method]
) -> int:
    """The inputs that pruning cannot take: those of the other methods, and the levels' means."""
    levels = {
        column.name
        for method in selected
        for target in context.targets
        for column in method.normalisation.columns(target)
    }
    read = inputs_read(fit_members(others, panel, context))
    return max(map(len, read.values()), default=0) + len(levels)


def _error_by_size(
    context: Context, folds: Sequence[Fold], leader: SelectedMethod
) -> tuple[list[int | None], np.ndarray]:
    """The sizes that differ, and for each a line of its mean count of inputs and its error."""
    options = [replace(leader, inputs=size) for size in (*PRUNING_SIZES, None)]
    members = [fit_members(options, fold.training, context) for fold in folds]
    counts = [fmean(map(len, inputs_read([member]).values())) for member in members[-1]]
    # Sizes beyond what the selector kept are all the unpruned model, which comes last.
    kept = [n for n, count in enumerate(counts) if count < counts[-1]] + [-1]
    errors = mean_absolute(member_errors([[fitted[n] for n in kept] for fitted in members], folds))
    return [options[n].inputs for n in kept], np.column_stack([np.take(counts, kept), errors])


def _smallest_good(inputs: np.ndarray, errors: np.ndarray) -> int:
    """The errors are first made to fall with the size, so that one lucky size does not count."""
    from scipy.optimize import isotonic_regression

    smooth = isotonic_regression(errors, increasing=False).x
    price = np.minimum(ERROR_PER_INPUT_SAVED * (inputs[-1] - inputs), MAX_PRUNING_ERROR)
    smallest = (smooth <= (1 + price) * smooth[-1]).argmax()
    if _too_noisy(errors[smallest:] / smooth[-1].clip(TINY)):
        return len(errors) - 1
    # More candidates lengthen the curve's flat end, whose inputs must still earn their price.
    return min(smallest, (smooth * (1 + ERROR_PER_INPUT_SAVED * inputs)).argmin())


def _too_noisy(errors: np.ndarray) -> bool:
    """A curve that jumps about by more than any price cannot show a smaller set to be as good."""
    jumps = np.abs(np.diff(errors, 2)) / 2
    return jumps.sum() > MAX_PRUNING_ERROR * len(jumps)
