"""Finds how few inputs are practically as good as all, and holds an ensemble to `max_inputs`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.names import listing
from lagwise.data.panel import Output, Panel
from lagwise.fitting.folds import Validator, mean_absolute
from lagwise.fitting.members import SCREENING_STEPS, Configuration, Fitter
from lagwise.forecasting.member import Member

SIZES = (1, 2, 3, 5, 8, 12, 17, 24, 34, 48, 68, 96)
# A set is practically as good as the unpruned one if each input that it saves costs at most this
# share of the validation error, and all of them together at most this.
PRICE, HIGHEST_PRICE = 0.001, 0.025
# The sizes are compared after brief training on few rows, which flatters the smaller of large sets.
# So from this size on, the next one is taken.
FLATTERED = 12
# Many series need more than one stretch of time shows, and their members need different inputs.
FEWEST_FOR_MANY_SERIES = 17


def pruned(
    fitter: Fitter, validator: Validator, configurations: Sequence[Configuration]
) -> tuple[list[Configuration], np.ndarray | None]:
    """The configurations, all on the inputs that the first needs most.

    Also the first one's error by size, as lines of inputs and error.
    """
    plan, leader = fitter.plan, configurations[0]
    size, curve = None, None
    if leader.trained and (plan.pruned or plan.max_inputs):
        sizes, curve = _error_by_size(fitter.for_screening(SCREENING_STEPS), validator, leader)
        if plan.pruned:
            size = _with_margin(sizes[_smallest_good(*curve.T) :], len(validator.panel.series))
    return [replace(one, inputs=size) if one.trained else one for one in configurations], curve


def capped(
    fitter: Fitter, panel: Panel, configurations: Sequence[Configuration]
) -> list[Configuration]:
    """Within `max_inputs`. The last members give way until half of it is left for trained ones."""
    most, kept = fitter.plan.max_inputs, list(configurations)
    if most is None:
        return kept
    while True:
        reserved, trained = _reserved(fitter, panel, kept), any(one.trained for one in kept)
        # Members that share the leader's normalisation share its inputs, and so cost nothing.
        costly = [
            one for one in kept[1:] if one.normalisation != kept[0].normalisation or not trained
        ]
        if reserved <= (most // 2 if trained else most) or not costly:
            break
        kept.remove(costly[-1])
    room = max(most - reserved, 0)
    return [
        replace(one, inputs=min(one.inputs or room, room)) if one.trained else one for one in kept
    ]


def over_the_cap(members: Sequence[Member], most: int | None) -> list[str]:
    """A warning if a step reads more than `max_inputs` all the same."""
    if most is None or len(names := max(inputs_read(members).values(), key=len)) <= most:
        return []
    return [f"max_inputs={most} is not met: this model cannot do without {listing(sorted(names))}."]


def inputs_read(members: Iterable[Member]) -> dict[Output, set[str]]:
    names: dict[Output, set[str]] = defaultdict(set)
    for pipeline in (pipeline for member in members for pipeline in member.pipelines):
        for output, columns in pipeline.used():
            names[output].update(column.name for column in columns)
    return names


def _reserved(fitter: Fitter, panel: Panel, configurations: Sequence[Configuration]) -> int:
    """The inputs that pruning cannot take: those of untrained members, and the levels' means."""
    untrained = fitter.fit(panel, [one for one in configurations if not one.trained])
    levels = {
        column.name
        for one in configurations
        if one.normalisation is not None and one.trained
        for target in fitter.targets
        for column in one.normalisation.columns(target)
    }
    return max(map(len, inputs_read(untrained).values()), default=0) + len(levels)


def _error_by_size(
    fitter: Fitter, validator: Validator, leader: Configuration
) -> tuple[list[int | None], np.ndarray]:
    options = [replace(leader, inputs=size) for size in (*SIZES, None)]
    members = validator.fit(fitter, options)
    counts = [np.mean([*map(len, inputs_read([one]).values())]) for one in members[-1]]
    # Sizes beyond what the selector kept are all the unpruned model.
    kept = [n for n, count in enumerate(counts) if count < counts[-1] or n == len(SIZES)]
    forecasts = validator.forecasts([[own[n] for n in kept] for own in members])
    errors = mean_absolute(validator.residuals(np.hstack(forecasts), fitter.outputs))
    return [options[n].inputs for n in kept], np.column_stack([np.take(counts, kept), errors])


def _with_margin(good: Sequence[int | None], series: int) -> int | None:
    """Among the `good` sizes, which ascend to None for the unpruned set."""
    if good[0] is not None and good[0] >= FLATTERED:
        good = good[1:]
    fewest = FEWEST_FOR_MANY_SERIES if series > 1 else 0
    return next(size for size in good if size is None or size >= fewest)


def _smallest_good(inputs: np.ndarray, errors: np.ndarray) -> int:
    """The errors are first made to fall with the size, so that one lucky size does not count."""
    from scipy.optimize import isotonic_regression

    smooth = isotonic_regression(np.nan_to_num(errors, posinf=1e300), increasing=False).x
    price = np.minimum(PRICE * (inputs[-1] - inputs), HIGHEST_PRICE)
    smallest = int((smooth <= (1 + price) * smooth[-1]).argmax())
    # A curve that jumps about by more than any price cannot show a smaller set to be as good.
    jumps = np.abs(np.diff(np.nan_to_num(errors[smallest:], posinf=1e300), 2)) / 2
    return len(errors) - 1 if jumps.sum() > HIGHEST_PRICE * smooth[-1] * len(jumps) else smallest
