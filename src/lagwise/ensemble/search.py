"""Settles what the user left open, in cheap stages on a few steps, down to the count of inputs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.core.thresholds import THRESHOLDS
from lagwise.data.panel import Output, Panel, by_target
from lagwise.ensemble.folds import Fold, mean_absolute, member_errors, validation_errors
from lagwise.features.candidates import Candidates, Lookback
from lagwise.features.inputs import Normalisation
from lagwise.forecasting.member import Member
from lagwise.members.base import Context, Method, fit_members
from lagwise.members.selected import SelectedMethod
from lagwise.models import KNN, MLP, Linear
from lagwise.models.smoothing.local import LocalModel
from lagwise.optim.optimizers import Adam, optimizer_for
from lagwise.regression.model import Model
from lagwise.selection import KeepAll, Sisal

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
    methods = [
        SelectedMethod(LINEAR, normalisation) for normalisation in normalisations(context, levels)
    ]
    errors = validation_errors(methods, folds, screening(linear, THRESHOLDS.linear_trial_rows))
    ranked = [options[number] for number in np.argsort(errors, kind="stable")]
    if not plan.blended:
        return ranked[:1]
    # Networks fail beyond the levels that they have seen, so a relative one always leads.
    first = next((level for level in ranked if level[0] != "none"), ranked[0])
    keeps_two = (
        len(panel.series) > 1
        or panel.lengths.sum() * len(context.outputs) <= THRESHOLDS.max_cells_for_two_normalisations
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
    options = [
        replace(candidates, without=frozenset(names)) for names in (numbers, static) if names
    ]
    if context.plan.recipe.calendar == "auto" and schema.frequency.dated:
        options.append(replace(candidates, calendar=False))
    whole = error(candidates) if options else 0.0
    harmful = [option for option in options if error(option) * (1 + THRESHOLDS.min_gain) < whole]
    candidates = replace(
        candidates,
        without=frozenset(name for option in harmful for name in option.without),
        calendar=all(option.calendar for option in [candidates, *harmful]),
    )
    if dropped := dict.fromkeys(
        spec.source for spec in schema.channels if spec.name in candidates.without
    ):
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


def pruned(
    context: Context, folds: Sequence[Fold], leader: SelectedMethod
) -> tuple[SelectedMethod, np.ndarray | None]:
    """The method on the inputs that it needs most; and lines of inputs and validation error."""
    plan = context.plan
    if not (plan.pruned or plan.max_inputs):
        return leader, None
    sizes, curve = _error_by_size(screening(context), folds, leader)
    size = _with_margin(sizes[_smallest_good(*curve.T) :], len(folds[0].training.series))
    return replace(leader, inputs=size if plan.pruned else None), curve


def capped(
    context: Context, panel: Panel, selected: Sequence[SelectedMethod], others: Sequence[Method]
) -> list[Method]:
    """Within `max_inputs`. The last methods give way until half of it is left for selection."""
    most, selected, others = context.plan.max_inputs, list(selected), list(others)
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
            if getattr(dropped, "model", dropped) in context.plan.members:
                context.training.note(
                    Notice(
                        "max_inputs", f"max_inputs={most} leaves no room for one of the members."
                    )
                )
        elif costly:
            selected.remove(costly[-1])
        else:
            break
    room = max(most - reserved, 0)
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


def inputs_read(members: Iterable[Member]) -> dict[Output, set[str]]:
    names: dict[Output, set[str]] = defaultdict(set)
    for pipeline in (pipeline for member in members for pipeline in member.pipelines):
        for output, columns in pipeline.used():
            names[output].update(column.name for column in columns)
    return names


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
    options = [replace(leader, inputs=size) for size in (*THRESHOLDS.pruning_sizes, None)]
    members = [fit_members(options, fold.training, context) for fold in folds]
    counts = [np.mean([*map(len, inputs_read([member]).values())]) for member in members[-1]]
    # Sizes beyond what the selector kept are all the unpruned model.
    kept = [
        n
        for n, count in enumerate(counts)
        if count < counts[-1] or n == len(THRESHOLDS.pruning_sizes)
    ]
    errors = mean_absolute(
        member_errors([[fold_members[n] for n in kept] for fold_members in members], folds)
    )
    return [options[n].inputs for n in kept], np.column_stack([np.take(counts, kept), errors])


def _with_margin(good: Sequence[int | None], series: int) -> int | None:
    """Among the `good` sizes, which ascend to None for the unpruned set."""
    if (good[0] or 0) >= THRESHOLDS.round_up_from_size:
        good = good[1:]
    fewest = THRESHOLDS.min_inputs_for_many_series if series > 1 else 0
    return next(size for size in good if size is None or size >= fewest)


def _smallest_good(inputs: np.ndarray, errors: np.ndarray) -> int:
    """The errors are first made to fall with the size, so that one lucky size does not count."""
    from scipy.optimize import isotonic_regression

    smooth = isotonic_regression(errors, increasing=False).x
    price = np.minimum(
        THRESHOLDS.error_per_input_saved * (inputs[-1] - inputs), THRESHOLDS.max_pruning_error
    )
    smallest = int((smooth <= (1 + price) * smooth[-1]).argmax())
    # A curve that jumps about by more than any price cannot show a smaller set to be as good.
    jumps = np.abs(np.diff(errors[smallest:], 2)) / 2
    return (
        len(errors) - 1
        if jumps.sum() > THRESHOLDS.max_pruning_error * smooth[-1] * len(jumps)
        else smallest
    )
