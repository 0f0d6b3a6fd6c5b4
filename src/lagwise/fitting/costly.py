"""Adds the members whose forecasts are costly to an ensemble that is complete without them."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.panel import Panel
from lagwise.fitting.calibration import Validated
from lagwise.fitting.folds import mean_absolute
from lagwise.fitting.weights import ensemble_weights
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.member import Member
from lagwise.forecasting.request import MEDIAN
from lagwise.members.base import Context, Method, fit_members
from lagwise.thresholds import THRESHOLDS


def with_costly(
    ensemble: Ensemble,
    methods: Sequence[Method],
    panel: Panel,
    context: Context,
    validated: Validated | None,
) -> Ensemble:
    """The methods are weighed against the members of the context's outputs, taken together."""
    members = fit_members(methods, panel, replace(context, final=True))
    prior = np.array([1.0, *(method.prior(context) for method in methods)])
    weights, error = prior / prior.sum(), ensemble.validation_error
    if validated is not None and not validated.stand_in:
        context.monitor.begin("validating")
        most = min(method.most_origins(panel) or 0 for method in methods)
        errors, origins, seconds = _errors(ensemble, methods, context, validated, most)
        main = panel.schema.targets[0] in context.targets
        whole_error = error if main and error else mean_absolute(errors[0])
        horizons = min(validated.horizons, origins) * THRESHOLDS.costly_validation_share
        weights = ensemble_weights(errors, horizons, prior)
        # The sample's errors are scaled to all origins, so that they compare with the others'.
        sizes = mean_absolute(np.vstack([errors, weights @ errors]))
        sizes *= whole_error / max(sizes[0], 1e-300)
        members = [
            replace(one.taking(seconds), validation_error=float(own))
            for one, own in zip(members, sizes[1:], strict=False)
        ]
        error = float(sizes[-1]) if main else error
    costly = [replace(m, weight=w, costly=True) for m, w in zip(members, weights[1:], strict=True)]
    groups: list[list[Member]] = []
    for group in ensemble.groups:
        if group[0].outputs == context.outputs:
            group = [*(replace(one, weight=one.weight * weights[0]) for one in group), *costly]
        groups.append(sorted(group, key=lambda one: -one.weight))
    every = tuple(one for group in groups for one in group)
    return replace(ensemble, members=every, validation_error=error)


def _errors(
    ensemble: Ensemble, methods: Sequence[Method], context: Context, validated: Validated, most: int
) -> tuple[np.ndarray, int, float]:
    """The other members' together, then each method's; the origins; and a method's seconds."""
    errors, origins, seconds = [], 0, 0.0
    for whole, others in zip(validated.folds, validated.members, strict=True):
        fold = whole.thinned(most // len(validated.folds))
        rest = replace(ensemble, members=tuple(others), bounds=dict(fold.bounds))
        start = time.perf_counter()
        own = fold.forecasts(fit_members(methods, fold.training, context))
        seconds += (time.perf_counter() - start) / len(methods)
        theirs = rest.estimates(fold.panel, fold.origins, MEDIAN)
        # As in a forecast, the others stand in where a member has no answer.
        own = np.where(np.isfinite(own), own, theirs)
        errors.append(fold.errors(np.concatenate([theirs, own]), context.outputs))
        origins += len(fold.origins)
    return np.hstack(errors), origins, seconds
