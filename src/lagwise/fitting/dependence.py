"""From each ensemble's validation to the dependence of all series' errors."""

from collections.abc import Mapping, Sequence

import numpy as np

from lagwise.data.panel import Output, Panel, by_target
from lagwise.fitting.calibration import Validated
from lagwise.fitting.folds import Fold
from lagwise.forecasting.distribution.conditions import Conditions
from lagwise.forecasting.distribution.shape import PROBABILITIES, SCORES
from lagwise.forecasting.distribution.target import Distribution
from lagwise.forecasting.fitted import CELLS_AT_ONCE, Ensemble, Fitted
from lagwise.forecasting.joint.dependence import Dependence
from lagwise.forecasting.joint.learning import Errors, learn_dependence, learned_steps
from lagwise.forecasting.joint.patterns import persistence
from lagwise.forecasting.pipelines import UNBOUNDED
from lagwise.runtime.threads import in_threads


def scored_errors(ensemble: Ensemble, groups: Sequence[Validated]) -> dict[str, Errors]:
    """Each target's, as they lie in the calibrated ensemble's distribution."""
    errors = {}
    for validated in groups:
        for target, (places, _) in by_target(validated.members[0][0].outputs).items():
            own = ensemble.intervals[target]
            assert isinstance(own, Distribution)
            size, parts = max(CELLS_AT_ONCE // len(places), 1), []
            for fold, forecast in validated.forecasts:
                chunks = (slice(start, start + size) for start in range(0, len(forecast), size))
                parts += [(own, fold.part(rows), forecast[rows][:, places]) for rows in chunks]
            errors[target] = Errors.joined(in_threads(lambda part: _errors(*part), parts))
    return errors


def dependence_of(
    fitted: Fitted, panel: Panel, errors: Sequence[Mapping[str, Errors]]
) -> dict[str, Dependence]:
    """For each target, from the `errors` of each ensemble."""
    found = {}
    for target, (_, steps) in by_target(fitted.outputs).items():
        if parts := [own[target] for own in errors if target in own]:
            seasons = [model.lookbacks[target].season for model in fitted.ensembles.values()]
            season = int(np.bincount(seasons).argmax())
            found[target] = learn_dependence(Errors.joined(parts), panel, target, steps, season)
    return found


def _errors(distribution: Distribution, fold: Fold, forecast: np.ndarray) -> Errors:
    target, steps = distribution.target, distribution.steps
    conditions = Conditions.of(fold.panel, fold.origins, target, steps, distribution.season)
    truth = fold.truth([Output(target, step) for step in steps.tolist()])
    # A whole number stands for all that round to it, and a bound for all beyond it.
    low, high = fold.bounds.get(target, UNBOUNDED)
    half = conditions.counts[:, None] / 2
    edges = np.array([truth - half, truth + half])
    below, above = distribution.probabilities(conditions, forecast, edges)
    below, above = np.where(truth <= low, 0, below), np.where(truth >= high, 1, above)
    places = learned_steps(len(steps))
    scores, information = _normal_scores(below[:, places], above[:, places])
    # The errors after a flat stretch have no scale to be measured in.
    seen = np.isfinite(truth + forecast)[:, places] & (conditions.volatility > 0)
    ids = np.array([str(one.id) for one in fold.panel.series])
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
    first, last = (np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) for score in (low, high))
    # Over a narrow range the formula divides one rounding error by another.
    wide, mass = high - low > 0.5, (above - below).clip(1e-12)
    mean = np.where(wide, ((first - last) / mass).clip(low, high), (low + high) / 2)
    return mean, np.where(wide, mean**2 + (high * last - low * first) / mass, 1).clip(0, 1)
