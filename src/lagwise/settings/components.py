"""Selectors, models, optimisers and feature families, by the names that users give them."""

from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any, TypeVar

from lagwise import features, models, optim, selection
from lagwise.data.roles import as_list
from lagwise.errors import LagwiseError, require_choice
from lagwise.models.regressors import as_model
from lagwise.names import listing
from lagwise.notices import Notice
from lagwise.records import Component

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
    "trees": models.Trees,
    "ets": models.ETS,
    "theta": models.Theta,
    "arima": models.ARIMA,
}
OPTIMIZERS = {"lbfgs": optim.LBFGS, "adam": optim.Adam, "lm": optim.LevenbergMarquardt}
FAMILIES: dict[str, type[features.Family]] = {
    "transforms": features.Transforms,
    "statistics": features.Statistics,
    "haar": features.Haar,
    "parametric": features.Parametric,
    "monotone": features.Monotone,
    "ssa": features.SSA,
    "fft": features.FFT,
    "polynomial": features.Polynomial,
    "spline": features.Spline,
    "centroids": features.Centroids,
    "cumsum": features.CumulativeSums,
    "moving_averages": features.MovingAverages,
}


def make_selector(given: object) -> selection.Selector:
    return component("selector", "none" if given is None else given, SELECTORS, selection.Selector)


def make_model(option: str, given: object) -> models.Model:
    return component(option, as_model(given), MODELS, models.Model)


def as_members(given: Any) -> list[Any]:
    """One or several, as a list. Some regressors are themselves iterable."""
    return [given] if isinstance(given, Mapping) or hasattr(given, "fit") else as_list(given)


def make_members(given: Any) -> tuple[Component, ...]:
    """Each is a model, or a method of `lagwise.members`."""
    return tuple(
        configured("members", one, type(one))
        if hasattr(one, "fit_together")
        else make_model("Each of members", one)
        for one in as_members(given)
    )


def unsavable(parts: Iterable[object]) -> Notice | None:
    """Why no model file can hold a forecaster with these parts, if none can."""
    lost = (one for one in parts if isinstance(one, Component) and not one.savable)
    if not (names := dict.fromkeys(getattr(one, "name", type(one).__name__) for one in lost)):
        return None
    return Notice(
        "unsavable",
        f"A model file cannot hold {listing(names)} without pickle, so this forecaster cannot be "
        "saved. It fits and forecasts all the same.",
    )


def component(option: str, given: object, named: Mapping[str, Any], base: Any) -> Any:
    """A checked component, from an object, a name, or a mapping of `name` and settings."""
    if isinstance(given, base):
        given.check()
        return given
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    require_choice(option, name, named)
    return configured(option, settings, named[str(name)])


def configured(option: str, given: object, kind: type[C]) -> C:
    """A checked object of a kind, from one, from a mapping of its settings, or from None."""
    if given is None or isinstance(given, Mapping):
        names = list(signature(kind).parameters)
        for name in given or {}:
            require_choice(f"A setting of {option}", name, names)
        given = kind(**(given or {}))
    if not isinstance(given, kind):
        raise LagwiseError(f"{option} must be a {kind.__name__}; got {given!r}.")
    given.check()
    return given
