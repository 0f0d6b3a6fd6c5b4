"""Which methods make up an ensemble: the user's model, and those that the defaults add to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Panel
from lagwise.fitting import pruning, search
from lagwise.fitting.folds import Fold, validation_errors
from lagwise.fitting.search import LINEAR, Levels
from lagwise.members.base import Context, Method
from lagwise.members.baselines import BASELINES
from lagwise.members.local import LocalMethod
from lagwise.members.selected.method import SelectedMethod
from lagwise.models import ARIMA, ETS, Theta
from lagwise.models.smoothing.local import LocalModel
from lagwise.thresholds import THRESHOLDS

LOCAL_MODELS = (ETS(), Theta(), ARIMA())


def validated_methods(
    context: Context, folds: Sequence[Fold], panel: Panel, levels: Levels
) -> tuple[Context, list[Method], np.ndarray | None]:
    """The methods to validate and their context; and the leader's error by number of inputs."""
    plan, others = context.plan, list[Method]()
    if plan.blended and plan.lags is None:
        others = untrained_methods(context, folds)
    normalisations = search.normalisations(context, levels)
    if isinstance(plan.model, LocalModel):
        others = list(dict.fromkeys([LocalMethod(plan.model), *others]))
        if not plan.blended:
            return context, others, None
    context, leader = search.leader(context, folds, panel, normalisations[0])
    leader, curve = pruning.pruned(context, folds, leader)
    selected = [replace(leader, normalisation=own) for own in normalisations]
    if plan.blended and leader.model is not LINEAR:
        width = "best" if leader.width == "all" else leader.width
        selected += [
            replace(one, model=LINEAR, width=width, leader=leader, share=THRESHOLDS.linear_prior)
            for one in selected
        ]
    total = sum(one.share for one in selected)
    selected = [replace(one, share=one.share / total) for one in selected]
    return context, pruning.capped(context, panel, selected, others), curve


def first_methods(context: Context, panel: Panel, levels: Levels) -> list[Method]:
    """What is fitted where nothing is validated: the first choice of each "auto"."""
    model, normalisation = context.plan.model, search.normalisations(context, levels)[0]
    linear = [SelectedMethod(LINEAR, normalisation)] if context.plan.recipe.blend is True else []
    if isinstance(model, LocalModel):
        return pruning.capped(context, panel, linear, [LocalMethod(model)])
    first = SelectedMethod(model.trials()[0], normalisation)
    return pruning.capped(context, panel, [first, *linear], [])


def untrained_methods(context: Context, folds: Sequence[Fold]) -> list[Method]:
    """Those that serve a series of any length: the local models, and the best baseline."""
    positive = set(context.targets) <= set(context.candidates.positive)
    baselines = [one for one in BASELINES if positive or one.transform == "none"]
    best = baselines[int(validation_errors(baselines, folds, context).argmin())]
    return [*map(LocalMethod, LOCAL_MODELS), best]
