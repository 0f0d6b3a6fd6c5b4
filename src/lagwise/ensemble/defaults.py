"""Which methods make up an ensemble: the user's model, and those that the defaults add to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Panel
from lagwise.ensemble import search
from lagwise.ensemble.baselines import BASELINES
from lagwise.ensemble.folds import Fold, validation_errors
from lagwise.ensemble.pretrained import PretrainedMethod
from lagwise.ensemble.search import Levels
from lagwise.ensemble.selected import SelectedMethod
from lagwise.members import Context, Method
from lagwise.models import ARIMA, ETS, Quantile, Theta
from lagwise.models.linear import LINEAR
from lagwise.regression.model import Model

# Under a number for `lags`, a linear model joins the network, with this share of its prior weight.
LINEAR_PRIOR = 0.15
# A model among the user's `members` has this share of their prior weight on top.
ADDED_MODEL_PRIOR = 0.5
# Growth seldom keeps its rate, so a baseline with growth must be this many times as accurate.
GROWTH_MARGIN = 2.0
# The quantile network needs so many rows in a typical series, and in all.
QUANTILE_ROWS = 200, 2000
LOCAL_MODELS = (ETS(), Theta(), ARIMA())


def validated_methods(
    context: Context, folds: Sequence[Fold], panel: Panel, levels: Levels
) -> tuple[Context, list[Method], np.ndarray | None]:
    """The methods to validate and their context; and the leader's error by number of inputs."""
    plan, normalisations = context.plan, search.normalisations(context, levels)
    models, others = _added(context, panel)
    context = search.with_response(context, folds[0], panel)
    if plan.blended and plan.lags is None:
        others += untrained_methods(context, folds)
    selected, curve = list[SelectedMethod](), None
    if plan.selects:
        context, leader = search.leader(context, folds, panel, normalisations[0])
        leader, curve = search.pruned(context, folds, leader)
        selected = [
            replace(leader, normalisation=each, share=1 / len(normalisations))
            for each in normalisations
        ]
        if plan.blended and plan.lags and leader.model != LINEAR:
            width = "best" if leader.width == "all" else leader.width
            selected.append(replace(leader, model=LINEAR, width=width, share=LINEAR_PRIOR))
        if _suits_quantile_network(context, panel):
            selected.append(SelectedMethod(Quantile(), normalisations[0], "all", optional=True))
    for model in models:
        best = search.best_model_and_width(
            search.screening(context), folds, model, normalisations[0]
        )
        selected.append(replace(best, share=ADDED_MODEL_PRIOR))
    return context, search.capped(context, panel, selected, others), curve


def first_methods(context: Context, panel: Panel, levels: Levels) -> list[Method]:
    """What is fitted where nothing is validated: the first choice of each "auto"."""
    plan, normalisation = context.plan, search.normalisations(context, levels)[0]
    models, others = _added(context, panel)
    if plan.recipe.blend is True and plan.model != LINEAR:
        models.insert(0, LINEAR)
    if plan.selects:
        models.insert(0, plan.model)
    selected = [SelectedMethod(candidate.trials()[0], normalisation) for candidate in models]
    return search.capped(context, panel, selected, others)


def costly_methods(context: Context, panel: Panel) -> list[Method]:
    """The user's methods that join once the rest of the ensemble is complete."""
    plan = context.plan
    added = [
        member
        for member in plan.members
        if isinstance(member, Method) and member.most_origins(panel)
    ]
    if plan.pretrained is not None:
        added.append(PretrainedMethod(plan.pretrained))
    return added


def untrained_methods(context: Context, folds: Sequence[Fold]) -> list[Method]:
    """The methods for a series of any length: the local models, and the best baseline."""
    positive = set(context.targets) <= set(context.candidates.positive)
    baselines = [baseline for baseline in BASELINES if positive or baseline.transform == "none"]
    margins = [GROWTH_MARGIN if baseline.transform == "log" else 1 for baseline in baselines]
    best = baselines[int((validation_errors(baselines, folds, context) * margins).argmin())]
    return [*LOCAL_MODELS, best]


def _suits_quantile_network(context: Context, panel: Panel) -> bool:
    """Whether the defaults add it. It has inputs of its own, so `max_inputs` leaves it out."""
    plan, sizes = context.plan, (context.candidates.rows, context.training.rows or 0)
    left_open = plan.blended and not (plan.lags or plan.max_inputs) and plan.strategy == "direct"
    on_grid = panel.specs[context.targets[0]].frequency is None
    return (
        left_open and plan.effort == 1 and on_grid and all(np.greater_equal(sizes, QUANTILE_ROWS))
    )


def _added(context: Context, panel: Panel) -> tuple[list[Model], list[Method]]:
    """The user's `members`: the models for selected inputs, and the methods that are not costly."""
    members = context.plan.members
    cheap = [each for each in members if isinstance(each, Method) and not each.most_origins(panel)]
    return [member for member in members if isinstance(member, Model)], cheap
