"""Settles what the user left open, in cheap stages on a few of the steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lagwise.data.names import listing
from lagwise.design.candidates import Candidates, Lookback
from lagwise.design.inputs import Normalisation
from lagwise.fitting.folds import Validator
from lagwise.fitting.members import SCREENING_ROWS, SCREENING_STEPS, Configuration, Fitter
from lagwise.forecasting.baselines import BASELINES
from lagwise.models import ARIMA, ETS, KNN, MLP, Linear, Theta
from lagwise.models.smoothing.local import LocalModel
from lagwise.optim.optimizers import Adam, optimizer_for
from lagwise.regression.model import Model
from lagwise.selection import KeepAll, Sisal

LINEAR = Linear(weight_decay=1.0)
LOCAL_MODELS = (ETS(), Theta(), ARIMA())
# A local model is dropped if, on so many origins, it has so many times the linear one's error.
THINNED_ORIGINS, HOPELESS = 300, 1.4
# With so many training rows, the trained models' prior weight is half of what it grows to.
TRAINED_ROWS = 100
# The prior weight of a baseline beside a local model, and of the linear model beside a network.
BASELINE_PRIOR, LINEAR_PRIOR = 0.25, 0.3
# Up to so many rows times steps, choices are noisy and fits are cheap, so the ensemble gets two
# normalisations. So it does for many series, which seldom all suit the same one.
TWO_NORMALISATIONS = 60_000
# A wider mask, or a normalisation that is less safe under a trend, must cut the error by this much.
MARGIN = 0.01
# And a model that is more flexible, and slower to train, by this much.
FLEXIBLE_MARGIN = 0.05
# Below so many training rows, the default network is trained only if the linear model is this much
# worse than nearest neighbours among so many lags.
NETWORK_ROWS, NONLINEAR_MARGIN, NEWEST_LAGS = 200, 0.25, 3

# For each target, its pairs of `recipe.level` and whether to take square roots, the best first.
Levels = Mapping[str, list[tuple[str, bool]]]


def ranked_levels(fitter: Fitter, validator: Validator, levels: Levels) -> list[tuple[str, bool]]:
    """The levels of the fitter's one target that go on. A linear model is enough to rank them."""
    (target,), plan, panel = fitter.targets, fitter.plan, validator.panel
    options = levels[target]
    if len(options) == 1:
        return options
    linear = replace(
        fitter,
        plan=replace(plan, selector=Sisal(keep="best", repeats=2), model=LINEAR),
        candidates=replace(fitter.candidates, plain_lags=True, families=(), pca=None),
    ).for_screening(SCREENING_STEPS)
    configurations = [
        Configuration(LINEAR, _normalisation(fitter, levels, rank)) for rank in range(len(options))
    ]
    errors = validator.errors(linear, configurations)
    errors *= [1 + MARGIN * (mode != options[0][0]) for mode, _ in options]
    ranked = [options[number] for number in np.argsort(errors, kind="stable")]
    if not plan.blended:
        return ranked[:1]
    # Networks fail beyond the levels that they have seen, so a relative one always leads.
    first = next((level for level in ranked if level[0] != "none"), ranked[0])
    two = len(panel.series) > 1 or panel.lengths.sum() * len(fitter.outputs) <= TWO_NORMALISATIONS
    return [first, *(level for level in ranked if level[0] != first[0])][: 1 + two]


def finalists(
    fitter: Fitter, validator: Validator, levels: Levels
) -> tuple[Fitter, list[Configuration]]:
    """The configurations that are worth validating on every step, and the fitter for them."""
    plan, panel = fitter.plan, validator.panel
    count = max(len(levels[target]) for target in fitter.targets)
    ranked = [_normalisation(fitter, levels, rank) for rank in range(count)]
    model = LINEAR if _linear_will_do(fitter, validator, ranked[0]) else plan.model
    screening = fitter.for_screening(SCREENING_STEPS)
    leader = _best_model_and_width(screening, validator, model, ranked[0])
    if len(panel.series) > 1 and leader.trained:
        fitter = _without_harmful_inputs(fitter, validator, leader)
    if isinstance(leader.model, Model):
        fitter = replace(fitter, pilot=(leader.model, leader.width))
    if not plan.blended:
        return fitter, [leader]
    chosen = [replace(leader, normalisation=own) for own in ranked] if leader.trained else [leader]
    width = "best" if leader.width == "all" else leader.width
    chosen += [Configuration(LINEAR, own, width) for own in ranked if model is not LINEAR]
    if plan.lags is not None:
        return fitter, chosen
    # The local models are slow over many origins, so they must first come near the linear one.
    local = [Configuration(model) for model in LOCAL_MODELS if model != plan.model]
    linear, *errors = validator.thinned(THINNED_ORIGINS).errors(
        fitter.for_screening(SCREENING_STEPS), [chosen[-len(ranked)], *local]
    )
    chosen += [one for one, own in zip(local, errors, strict=True) if own <= HOPELESS * linear]
    return fitter, [*chosen, best_baseline(fitter, validator)]


def untrained(fitter: Fitter, validator: Validator) -> list[Configuration]:
    """What forecasts a series that is too short to train on."""
    return [*map(Configuration, LOCAL_MODELS), best_baseline(fitter, validator)]


def prior_weights(configurations: Sequence[Configuration], rows: int) -> np.ndarray:
    """The local models count alike, and the trained ones as much once they have enough rows."""
    trained = np.array(
        [one.trained * (LINEAR_PRIOR if one.model is LINEAR else 1) for one in configurations]
    )
    others = [BASELINE_PRIOR if isinstance(one.model, str) else 1.0 for one in configurations]
    together = len(LOCAL_MODELS) * rows / (rows + TRAINED_ROWS)
    return np.where(trained > 0, together * trained / (trained.sum() or 1), others)


def first_choices(fitter: Fitter, levels: Levels) -> list[Configuration]:
    """What is fitted where nothing is validated: the first choice of each "auto"."""
    models = [fitter.plan.model.trials()[0], *[LINEAR] * (fitter.plan.recipe.blend is True)]
    return [Configuration(model, _normalisation(fitter, levels, 0)) for model in models]


def best_baseline(fitter: Fitter, validator: Validator) -> Configuration:
    baselines = [Configuration(name) for name in BASELINES]
    return baselines[int(validator.errors(fitter.for_screening(24), baselines).argmin())]


def _without_harmful_inputs(fitter: Fitter, validator: Validator, leader: Configuration) -> Fitter:
    """Over many series, a network can memorise single days or series through such inputs."""
    panel, schema, candidates = validator.panel, validator.panel.schema, fitter.candidates

    def error(option: Candidates) -> float:
        screening = replace(fitter, candidates=option).for_screening(SCREENING_STEPS)
        return validator.errors(screening, [leader])[0]

    static = {spec.name for spec in schema.channels if spec.role == "static"}
    # A column of two values marks events, such as promotions, and is always kept.
    known = (spec.name for spec in schema.channels if spec.role == "known")
    numbers = {name for name in known if panel.channel(name).has_more_values_than(2)}
    calendar = fitter.plan.recipe.calendar == "auto" and schema.frequency.dated
    least = error(candidates) if static or numbers or calendar else 0.0
    for names in filter(None, (numbers, static)):
        option = replace(candidates, without=candidates.without | names)
        if (own := error(option)) * (1 + MARGIN) < least:
            candidates, least = option, own
    if calendar and error(option := replace(candidates, calendar=False)) <= least * (1 + MARGIN):
        candidates = option
    if dropped := dict.fromkeys(s.source for s in schema.channels if s.name in candidates.without):
        fitter.training.note(f"The trained models validated better without {listing(dropped)}.")
    return replace(fitter, candidates=candidates)


def _normalisation(fitter: Fitter, levels: Levels, rank: int) -> Normalisation:
    """The fitter's targets at their level of this rank. Any others are inputs, at their best."""
    ranks = {target: rank * (target in fitter.targets) for target in levels}
    chosen = {target: own[min(ranks[target], len(own) - 1)] for target, own in levels.items()}
    return fitter.candidates.normalisation(chosen)


def _linear_will_do(fitter: Fitter, validator: Validator, normalisation: Normalisation) -> bool:
    """On a short series the default network gains nothing, unless its dynamics are far from linear.

    Those show at the first step, where nearest neighbours among the newest values then win.
    """
    plan, panel = fitter.plan, validator.panel
    left_open = plan.lags is None and plan.optimizer is None and plan.recipe.blend == "auto"
    untouched = left_open and plan.model == MLP()
    if not untouched or len(panel.specs) > 1 or (fitter.training.rows or 0) >= NETWORK_ROWS:
        return False
    first = replace(fitter.for_screening(1), outputs=fitter.outputs[:1])
    (linear,) = validator.errors(first, [Configuration(LINEAR, normalisation, "best")])
    lookbacks = {name: Lookback(NEWEST_LAGS, (), 1.0, dense=True) for name in panel.specs}
    newest = Candidates(lookbacks, False, first.outputs[0].step, 0, calendar=False)
    plain = newest.normalisation(dict.fromkeys(lookbacks, ("none", False)))
    probe = replace(first, plan=replace(first.plan, selector=KeepAll()), candidates=newest)
    (neighbours,) = validator.errors(probe, [Configuration(KNN(), plain)])
    return bool(linear <= (1 + NONLINEAR_MARGIN) * neighbours)


def _best_model_and_width(
    fitter: Fitter, validator: Validator, wanted: Model, normalisation: Normalisation
) -> Configuration:
    if isinstance(wanted, LocalModel):
        return Configuration(wanted)
    widths, models = fitter.plan.selector.widths(), wanted.trials()
    options = [Configuration(model, normalisation, width) for model in models for width in widths]
    if len(options) == 1:
        return options[0]
    # Under Adam any network gains from more iterations, so all are compared on the same number.
    training, rows = fitter.training, min(fitter.training.rows or 0, SCREENING_ROWS)
    if isinstance(optimizer := optimizer_for(training, rows), Adam):
        fitter = replace(fitter, training=replace(training, optimizer=optimizer))
    errors = validator.errors(fitter, options).reshape(len(models), len(widths)).clip(1e-300)
    model = int((errors.min(axis=1) * (1 + FLEXIBLE_MARGIN * np.arange(len(models)))).argmin())
    # The more that flexibility gains, the less a linear ranking is to be trusted. So the margin
    # turns in favour of the wider masks, which also keeps noise from deciding between them.
    gain = 1 - errors[model].min() / errors[0].min()
    width = int((errors[model] * (1 + MARGIN - gain**2) ** np.arange(len(widths))).argmin())
    return options[model * len(widths) + width]
