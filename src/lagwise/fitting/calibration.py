"""Learns from an ensemble's validation how to read its recent errors, and its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagwise.data.panel import Panel, by_target
from lagwise.design.candidates import Candidates
from lagwise.fitting.folds import Fold, errors_over, horizons_in, mean_absolute
from lagwise.forecasting.blend import Blend, Weighting
from lagwise.forecasting.distribution.learning import HeldOut, learn_distribution
from lagwise.forecasting.distribution.target import Distribution
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.member import Member
from lagwise.forecasting.replay import Replay
from lagwise.forecasting.weighting import ByRecentErrors
from lagwise.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class Validated:
    """Folds, each with the weighted members that were fitted before it.

    A replayed forecast needs `history` rows. The folds are worth so many independent `horizons`. If
    the members only `stand_in`, the ensemble has others. `forecasts` pairs each fold, before it was
    thinned, with its members' weighted mean. `by_member` has their own in each thinned fold.
    """

    folds: Sequence[Fold]
    members: Sequence[Sequence[Member]]
    history: int
    horizons: float
    forecasts: Sequence[tuple[Fold, np.ndarray]]
    by_member: Sequence[np.ndarray]
    stand_in: bool = False

    @classmethod
    def of(
        cls,
        folds: Sequence[Fold],
        members: Sequence[Sequence[Member]],
        forecasts: Sequence[np.ndarray],
        candidates: Candidates,
    ) -> "Validated":
        """From each fold's `forecasts`, as (members, origins, outputs)."""
        # Errors from before a member could see the season twice say little about it now.
        season = max((s for own in candidates.seasons.values() for s in own), default=1)
        oldest = folds[-1].training
        history = max(candidates.history(oldest), min(2 * season, int(np.median(oldest.lengths))))
        # A fresh panel holds no large arrays, which the final fit needs the room for.
        light = [replace(f, training=Panel(f.training.schema, f.training.series)) for f in folds]
        enough = THRESHOLDS.max_errors_fitted // forecasts[0].shape[2]
        origins = int(np.clip(enough, *THRESHOLDS.calibration_origins))
        thinned = [fold.thinned(origins // len(folds)) for fold in light]
        horizons = horizons_in(folds, candidates.horizon)
        means, by_member = [], []
        for whole, thin, own, made in zip(light, thinned, members, forecasts, strict=True):
            means.append((whole, np.tensordot([one.weight for one in own], made, 1)))
            by_member.append(made[:, whole.origins.places_of(thin.origins)])
        return cls(thinned, members, history, horizons, means, by_member)

    def in_sample(self, final: Sequence[Member]) -> list[np.ndarray]:
        """The `final` members' forecasts of each fold. Those that learn nothing have made them."""
        found = []
        for fold, members, made in zip(self.folds, self.members, self.by_member, strict=True):
            pairs = list(zip(members, made, strict=True))
            known = {one: own for one in final for other, own in pairs if one.forecasts_like(other)}
            new = [one for one in final if one not in known]
            known |= zip(new, fold.forecasts(new), strict=True)
            found.append(np.array([known[one] for one in final]))
        return found


def calibrated(
    ensemble: Ensemble, trained: Panel, groups: Sequence[Validated], centred: bool = False
) -> Ensemble:
    """With intervals and adaptive weights. `groups` has the validation of each of its groups."""
    weighting = ByRecentErrors(
        THRESHOLDS.recent_error_power, THRESHOLDS.recent_half_life, THRESHOLDS.recent_tolerance
    )
    members, intervals, errors = list[Member](), {}, []
    for final, validated in zip(ensemble.groups, groups, strict=True):
        in_sample = validated.in_sample(final)
        if final[1:] and not validated.stand_in:
            optimism = _optimism(validated, in_sample)
            final, *earlier = (
                [replace(one, optimism=own) for one, own in zip(each, optimism, strict=True)]
                for each in (final, *validated.members)
            )
            validated = replace(validated, members=earlier)
        members += final
        for target, (places, steps) in by_target(final[0].outputs).items():
            outputs, held_out = [final[0].outputs[place] for place in places], []
            replay = Replay.of(steps, validated.history, trained)
            for fold, own, made, fitted in zip(
                validated.folds, validated.members, validated.by_member, in_sample, strict=True
            ):
                then = replace(replay, ends=Replay.ends_of(fold.training))
                blend = Blend(own, weighting, then, fold.bounds, target, fold.panel, fold.origins)
                blend, fitted = replace(blend, made=made[:, :, places]), fitted[:, :, places]
                fixed = replace(blend, members=final, weighting=Weighting(), made=fitted)
                average = (fixed if validated.stand_in else blend).average(fitted)
                held_out.append(HeldOut(blend, fold.truth(outputs), average))
                if target == trained.schema.targets[0] and not validated.stand_in:
                    errors.append(fold.errors(blend.mean[None], outputs)[0])
            season = ensemble.lookbacks[target].season
            intervals[target] = learn_distribution(held_out, season, replay, centred=centred)
    return replace(
        ensemble,
        members=tuple(members),
        intervals=intervals,
        validation_error=float(mean_absolute(np.hstack(errors))) if errors else None,
        weighting=weighting,
    )


def before_validation(ensemble: Ensemble, groups: Sequence[Validated]) -> Ensemble:
    """The calibrated ensemble with the members that were fitted before the newest fold."""
    ends, intervals = Replay.ends_of(groups[0].folds[0].training), {}
    for target, own in ensemble.intervals.items():
        assert isinstance(own, Distribution)
        intervals[target] = replace(own, replay=replace(own.replay, ends=ends))
    members = tuple(member for validated in groups for member in validated.members[0])
    return replace(ensemble, members=members, intervals=intervals)


def _optimism(validated: Validated, in_sample: Sequence[np.ndarray]) -> list[float]:
    """Each member's `optimism`, from the final members' forecasts of the folds."""
    outputs, folds = validated.members[0][0].outputs, validated.folds
    unseen = mean_absolute(errors_over(folds, validated.by_member, outputs))
    seen = mean_absolute(errors_over(folds, in_sample, outputs))
    return ((unseen - seen).clip(0) / max(float(np.median(seen)), 1e-100)).tolist()
