"""What an ensemble learns from its validation errors: its intervals and their dependence.

A member whose forecasts are costly is weighed against that complete ensemble, and then joins it.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import ndtr

from lagwise.core.limits import TINY
from lagwise.core.sampling import sample
from lagwise.core.threads import in_threads
from lagwise.data.panel import Output, Panel, by_target
from lagwise.ensemble.folds import (
    Fold,
    ensemble_weights,
    errors_over,
    horizons_in,
    mean_absolute,
)
from lagwise.ensemble.spread import DECILES, learn_spread, own_quantiles
from lagwise.features.candidates import Candidates
from lagwise.forecasting.blend import Blend, ByRecentErrors, Replay
from lagwise.forecasting.dependence import (
    Dependence,
    Errors,
    learn_dependence,
    learned_steps,
    persistence,
)
from lagwise.forecasting.distribution import Distribution, HeldOut, learn_distribution
from lagwise.forecasting.errors import MAX_ERRORS_FITTED, PROBABILITIES, SCORES
from lagwise.forecasting.fitted import CELLS_AT_ONCE, Ensemble, Fitted
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import UNBOUNDED, within
from lagwise.forecasting.plan import Plan
from lagwise.members import Context, Method, fit_members

# The intervals are learned from enough origins to give MAX_ERRORS_FITTED, within these numbers.
CALIBRATION_ORIGINS = (1500, 3000)
# A costly member's few origins count for this share of their number, so its weight leans to even.
COSTLY_VALIDATION_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Validated:
    """Folds, each with the weighted members that were fitted before it.

    A replayed forecast needs `history` rows. The folds are worth so many independent `horizons`. If
    the members only `stand_in`, the ensemble has others. `forecasts` pairs each fold, before it was
    thinned, with its members' weighted mean and their disagreement. `by_member` has their own in
    each thinned fold. `refitted` marks those that forecast otherwise once fitted on more rows.
    """

    folds: Sequence[Fold]
    members: Sequence[Sequence[Member]]
    history: int
    horizons: float
    forecasts: Sequence[tuple[Fold, np.ndarray]]
    by_member: Sequence[np.ndarray]
    refitted: np.ndarray
    stand_in: bool = False

    @classmethod
    def of(
        cls,
        folds: Sequence[Fold],
        members: Sequence[Sequence[Member]],
        forecasts: Sequence[np.ndarray],
        candidates: Candidates,
        refitted: np.ndarray,
    ) -> "Validated":
        """From each fold's `forecasts`, as (members, origins, outputs)."""
        # Errors from before a member could see the season twice say little about it now.
        season = max(
            (period for periods in candidates.seasons.values() for period in periods), default=1
        )
        oldest = folds[-1].training
        history = max(candidates.history(oldest), min(2 * season, int(np.median(oldest.lengths))))
        enough = MAX_ERRORS_FITTED // forecasts[0].shape[2]
        origins = int(np.clip(enough, *CALIBRATION_ORIGINS)) // len(folds)
        thinned, means, by_member = [], [], []
        for fold, fold_members, made in zip(folds, members, forecasts, strict=True):
            # A fresh panel holds no large arrays, which the final fit needs the room for.
            light = replace(fold, training=Panel(fold.training.schema, fold.training.series))
            weights, rows = (
                [member.weight for member in fold_members],
                sample(len(fold.origins), origins),
            )
            mean = np.tensordot(weights, made, 1)
            means.append((light, np.array([mean, np.tensordot(weights, np.abs(made - mean), 1)])))
            thinned.append(light.part(rows))
            by_member.append(made[:, rows])
        horizons = horizons_in(folds, candidates.horizon)
        return cls(thinned, members, history, horizons, means, by_member, refitted)

    def with_optimism(self, final: Sequence[Member]) -> list[Any]:
        """The `final` members and then each fold's, with the `optimism` that the folds show."""
        if self.stand_in:
            return [final, *self.members]
        in_sample = [made.copy() for made in self.by_member]
        for fold, made in zip(self.folds, in_sample, strict=True) if any(self.refitted) else ():
            made[self.refitted] = fold.forecasts(list(compress(final, self.refitted)))
        unseen, seen = (
            mean_absolute(errors_over(self.folds, forecasts, final[0].outputs))
            for forecasts in (self.by_member, in_sample)
        )
        shares = ((unseen - seen).clip(0) / max(float(np.median(seen)), 1e-100)).tolist()
        return [
            [replace(member, optimism=share) for member, share in zip(group, shares, strict=True)]
            for group in (final, *self.members)
        ]


def calibrated(
    ensemble: Ensemble, trained: Panel, groups: Sequence[Validated], plan: Plan
) -> Ensemble:
    """With intervals and adaptive weights. `groups` has the validation of each of its groups."""
    weighting = ByRecentErrors()
    members, intervals, error, rows = list[Member](), {}, None, []
    for group, validated in zip(ensemble.groups, groups, strict=True):
        final, *earlier = validated.with_optimism(group)
        for target, (places, steps) in by_target(final[0].outputs).items():
            outputs, held_out = [final[0].outputs[place] for place in places], []
            replay = Replay.of(steps, validated.history, trained, plan.effort)
            for fold, fold_members, made in zip(
                validated.folds, earlier, validated.by_member, strict=True
            ):
                fold_replay = replace(replay, ends=Replay.ends_of(fold.training))
                blend = Blend(
                    fold_members,
                    weighting,
                    fold_replay,
                    fold.bounds,
                    target,
                    fold.panel,
                    fold.origins,
                    made=made[:, :, places],
                )
                held_out.append(HeldOut(blend, fold.truth(outputs), fold.scales[target]))
            if target == trained.schema.target and not validated.stand_in:
                means = [part.blend.mean[None] for part in held_out]
                error = mean_absolute(errors_over(validated.folds, means, outputs)).item()
                pairs = zip(validated.folds, means, strict=True)
                rows = [fold.error_rows(mean[0], outputs) for fold, mean in pairs]
            season = ensemble.lookbacks[target].season
            intervals[target] = learn_distribution(
                held_out, trained, season, replay, centred=plan.blended
            )
            for number, in_folds in enumerate(
                () if validated.stand_in else zip(*earlier, strict=True)
            ):
                own: list[Any] = [*map(own_quantiles, in_folds, validated.folds)]
                if own[0] is not None:
                    others = [intervals[target].estimates(part.blend, DECILES) for part in held_out]
                    own = [values[:, :, places] for values in own]
                    spread = learn_spread(validated.folds, outputs, others, own, validated.horizons)
                    final[number] = replace(final[number], spread=spread)
        members += final
    return replace(
        ensemble,
        members=tuple(members),
        intervals=intervals,
        validation_error=error,
        validation_rows=rows,
        weighting=weighting,
    )


def before_validation(ensemble: Ensemble, groups: Sequence[Validated]) -> Ensemble:
    """The calibrated ensemble with the members that were fitted before the newest fold."""
    ends, intervals = Replay.ends_of(groups[0].folds[0].training), {}
    for target, distribution in ensemble.intervals.items():
        assert isinstance(distribution, Distribution)
        intervals[target] = replace(distribution, replay=replace(distribution.replay, ends=ends))
    members = tuple(member for validated in groups for member in validated.members[0])
    return replace(ensemble, members=members, intervals=intervals)


def scored_errors(ensemble: Ensemble, groups: Sequence[Validated]) -> dict[str, Errors]:
    """Each target's validation errors, as normal scores under the calibrated distribution."""
    errors = {}
    for validated in groups:
        for target, (places, _) in by_target(validated.members[0][0].outputs).items():
            distribution = ensemble.intervals[target]
            assert isinstance(distribution, Distribution)
            size = max(CELLS_AT_ONCE // len(places), 1)
            parts = [
                (
                    distribution,
                    fold.part(rows := slice(start, start + size)),
                    made[:, rows, places],
                )
                for fold, made in validated.forecasts
                for start in range(0, len(fold.origins), size)
            ]
            errors[target] = Errors.joined(in_threads(lambda part: _errors(*part), parts))
    return errors


def dependence_of(
    fitted: Fitted, panel: Panel, errors: Sequence[Mapping[str, Errors]]
) -> dict[str, Dependence]:
    """For each target, from the `errors` of each ensemble."""
    found, ensembles = {}, fitted.ensembles.values()
    for target, (_, steps) in by_target(fitted.outputs).items() if all(errors) else ():
        season = int(np.bincount([model.lookbacks[target].season for model in ensembles]).argmax())
        joined = Errors.joined([of_ensemble[target] for of_ensemble in errors])
        found[target] = learn_dependence(joined, panel, target, steps, season)
    return found


def _errors(distribution: Distribution, fold: Fold, made: np.ndarray) -> Errors:
    (forecast, disagreement), target, steps = made, distribution.target, distribution.steps
    conditions = distribution.conditions(fold.panel, fold.origins)
    truth = fold.truth([Output(target, step) for step in steps.tolist()])
    # A whole number stands for all that round to it, and a bound for all beyond it.
    low, high = fold.bounds.get(target, UNBOUNDED)
    half = conditions.counts[:, None] / 2
    edges = np.array([truth - half, truth + half])
    below, above = distribution.probabilities(conditions, forecast, disagreement, edges)
    below, above = np.where(truth <= low, 0, below), np.where(truth >= high, 1, above)
    places = learned_steps(len(steps))
    scores, information = _normal_scores(below[:, places], above[:, places])
    # The errors after a flat stretch have no scale to be measured in.
    seen = np.isfinite(truth + forecast)[:, places] & (conditions.volatility > 0)
    ids = np.array([str(series.id) for series in fold.panel.series])
    return Errors(
        ids[fold.origins.owner],
        fold.panel.ticks(fold.origins),
        conditions.volatility[:, 0],
        persistence(conditions),
        np.where(seen, scores, 0),
        np.where(seen, information, 0),
    )


def _normal_scores(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a normal score between two probabilities, and 1 less its variance there."""
    low, high = (np.interp(chance, PROBABILITIES, SCORES) for chance in (below, above))
    # Over a range with no width, the formulas would divide one rounding error by another.
    low, high = low - 0.01, high + 0.01
    mass = (ndtr(high) - ndtr(low)) * np.sqrt(2 * np.pi)
    first, last = (np.exp(-(score**2) / 2) / mass for score in (low, high))
    mean = first - last
    return mean, mean**2 + high * last - low * first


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
    if validated and not validated.stand_in:
        context.monitor.begin("validating")
        most = min(method.most_origins(panel) or 0 for method in methods)
        folds = [fold.thinned(most // len(validated.folds)) for fold in validated.folds]
        others = [
            replace(ensemble, members=tuple(rest), bounds=dict(fold.bounds)).estimates(
                fold.panel, fold.origins, DECILES
            )
            for fold, rest in zip(folds, validated.members, strict=True)
        ]
        origins = sum(len(fold.origins) for fold in folds)
        horizons = min(validated.horizons, origins) * COSTLY_VALIDATION_SHARE
        estimates = [others]
        for number, method in enumerate(methods):
            start = time.perf_counter()
            own = [*map(partial(_costly_values, method, context), folds, others)]
            member = members[number].taking(time.perf_counter() - start)
            spread = learn_spread(folds, context.outputs, others, own, horizons) / [len(methods), 1]
            members[number] = replace(member, spread=spread)
            estimates.append(own)
        errors = np.array([errors_over(folds, each, context.outputs)[0] for each in estimates])
        weights = ensemble_weights(errors, horizons, prior)
        sizes = mean_absolute(np.vstack([errors, weights @ errors]))
        if error is not None and panel.schema.target in context.targets:
            # The sample's errors are scaled to all origins, so that they compare with the others'.
            sizes *= (error or sizes[0]) / max(sizes[0], TINY)
            error = float(sizes[-1])
        members = [
            replace(member, validation_error=size)
            for member, size in zip(members, sizes[1:].tolist(), strict=False)
        ]
    joined = [
        replace(member, weight=member.weight * weights[0])
        if member.outputs == context.outputs
        else member
        for member in ensemble.members
    ]
    joined += [
        replace(member, weight=weight, costly=True)
        for member, weight in zip(members, weights[1:], strict=True)
    ]
    joined.sort(key=lambda member: (ensemble.outputs.index(member.outputs[0]), -member.weight))
    return replace(ensemble, members=tuple(joined), validation_error=error, validation_rows=())


def _costly_values(method: Method, context: Context, fold: Fold, others: np.ndarray) -> np.ndarray:
    """Its median and DECILES. As in a forecast, the `others` stand in where it has none."""
    (member,) = fit_members([method], fold.training, context)
    own = own_quantiles(member, fold)
    if own is None:
        own = others + fold.forecasts([member]) - others[0]
    return within(np.where(np.isfinite(own), own, others), context.outputs, fold.bounds)
