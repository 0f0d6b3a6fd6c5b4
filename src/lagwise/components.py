"""Turns a Forecaster's arguments, names and objects alike, into a checked plan."""

from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any, TypeVar

from lagwise import models, optim, selection
from lagwise.data.limits import MAX_CANDIDATES, MAX_HORIZON, MAX_LAGS
from lagwise.errors import LagwiseError, require_choice, require_flag, require_integer
from lagwise.features.base import Family
from lagwise.features.catalogue import FAMILIES
from lagwise.features.pca import check_components
from lagwise.records import Component
from lagwise.tuning.plan import STRATEGIES, Plan
from lagwise.tuning.settings import Compute, Recipe

C = TypeVar("C", bound=Component)

SELECTORS = {
    "sisal": selection.Sisal,
    "sisal_bootstrap": selection.SisalBootstrap,
    "forward": selection.Forward,
    "forward_backward": selection.ForwardBackward,
    "lasso": selection.Lasso,
    "none": selection.KeepAll,
}
MODELS = {
    "mlp": models.MLP,
    "linear": models.Linear,
    "knn": models.KNN,
    "mixture": models.Mixture,
    "experts": models.Experts,
    "multi_output": models.MultiOutputMLP,
    "lasso": models.LassoModel,
}
OPTIMIZERS = {"lbfgs": optim.LBFGS, "adam": optim.Adam, "lm": optim.LevenbergMarquardt}


def make_plan(settings: Mapping[str, Any]) -> Plan:
    require_choice("strategy", settings["strategy"], STRATEGIES)
    require_integer("seed", settings["seed"], 0, 2**32 - 1)
    require_flag("shared", settings["shared"])
    if settings["pca"] is not None:
        check_components(settings["pca"])
    features, optimizer = settings["features"] or (), settings["optimizer"]
    if isinstance(features, str | Mapping) or not isinstance(features, Iterable):
        features = [features]
    if isinstance(optimizer, str):
        require_choice("optimizer", optimizer, ("auto", *OPTIMIZERS))
    automatic = optimizer is None or optimizer == "auto"
    selector = "none" if settings["selector"] is None else settings["selector"]
    plan = Plan(
        steps=_steps(settings["horizon"]),
        lags=_lags(settings["lags"]),
        strategy=settings["strategy"],
        selector=_component("selector", selector, SELECTORS, selection.Selector),
        model=_component("model", settings["model"], MODELS, models.Model),
        optimizer=None
        if automatic
        else _component("optimizer", optimizer, OPTIMIZERS, optim.Optimizer),
        seed=int(settings["seed"]),
        families=tuple(_component("features", one, FAMILIES, Family) for one in features),
        pca=settings["pca"],
        recipe=_group("recipe", settings["recipe"], Recipe),
        compute=_group("trainer", settings["trainer"], Compute),
        shared=settings["shared"],
    )
    if not (plan.recipe.plain_lags or plan.families):
        raise LagwiseError("recipe.plain_lags=false needs features to take the lags' place.")
    return plan


def _component(option: str, given: object, named: Mapping[str, Any], base: Any) -> Any:
    """From an object, a name, or a mapping of `name` and settings."""
    if isinstance(given, base):
        given.check()
        return given
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    require_choice(option, name, named)
    return _group(option, settings, named[str(name)])


def _group(option: str, given: object, kind: type[C]) -> C:
    if given is None or isinstance(given, Mapping):
        names = list(signature(kind).parameters)
        for name in given or {}:
            require_choice(f"A setting of {option}", name, names)
        given = kind(**(given or {}))
    if not isinstance(given, kind):
        raise LagwiseError(f"{option} must be a {kind.__name__}; got {given!r}.")
    given.check()
    return given


def _steps(horizon: Any) -> tuple[int, ...] | None:
    if horizon is None or (isinstance(horizon, str) and horizon == "auto"):
        return None
    if isinstance(horizon, str) or not isinstance(horizon, Iterable):
        require_integer("horizon", horizon, most=MAX_HORIZON)
        return tuple(range(1, int(horizon) + 1))
    steps = set()
    for step in horizon:
        require_integer("Each step of horizon", step, most=MAX_HORIZON)
        steps.add(int(step))
    if not steps:
        raise LagwiseError("horizon must list at least one step.")
    return tuple(sorted(steps))


def _lags(lags: Any) -> int | None:
    if isinstance(lags, str) and lags == "auto":
        return None
    require_integer("lags, unless it is auto,", lags, most=min(MAX_LAGS, MAX_CANDIDATES))
    return int(lags)
