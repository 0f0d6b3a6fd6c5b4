"""Finds how few inputs are practically as good as all, and holds an ensemble to `max_inputs`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Output, Panel
from lagwise.fitting.folds import Fold, mean_absolute, member_errors
from lagwise.fitting.search import screening
from lagwise.forecasting.member import Member
from lagwise.members.base import Context, Method, fit_members
from lagwise.members.selected.method import SelectedMethod
from lagwise.names import listing
from lagwise.notices import Notice
from lagwise.thresholds import THRESHOLDS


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
        costly = [one for one in selected if one.normalisation != selected[0].normalisation]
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
    return [*(replace(one, inputs=min(one.inputs or room, room)) for one in selected), *others]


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
        c.name for one in selected for t in context.targets for c in one.normalisation.columns(t)
    }
    read = inputs_read(fit_members(others, panel, context))
    return max(map(len, read.values()), default=0) + len(levels)


def _error_by_size(
    context: Context, folds: Sequence[Fold], leader: SelectedMethod
) -> tuple[list[int | None], np.ndarray]:
    options = [replace(leader, inputs=size) for size in (*THRESHOLDS.pruning_sizes, None)]
    members = [fit_members(options, fold.training, context) for fold in folds]
    counts = [np.mean([*map(len, inputs_read([one]).values())]) for one in members[-1]]
    # Sizes beyond what the selector kept are all the unpruned model.
    kept = [
        n
        for n, count in enumerate(counts)
        if count < counts[-1] or n == len(THRESHOLDS.pruning_sizes)
    ]
    errors = mean_absolute(member_errors([[own[n] for n in kept] for own in members], folds))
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
