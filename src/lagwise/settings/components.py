"""The recipe, and selectors, models, optimisers and families by the names that users give."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, TypeVar

from lagwise import features, models, optim, selection
from lagwise.core.errors import (
    LagwiseError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from lagwise.core.limits import MAX_LAGS
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.core.records import Component
from lagwise.data.columns import as_list
from lagwise.features.reader import LEVELS, TRANSFORMS
from lagwise.models.regressors import as_model


@dataclass(frozen=True)
class Recipe(Component, tag="recipe"):
    """What surrounds the model. Each "auto" is settled by validation.

    Args:
        level: How the target is made relative to its recent values: "none", "subtract" (their
            mean), "divide" (also by their mean) or "standardise" (by their typical change).
        transform: "none"; "sqrt" to model the target's square root; or "log" for its logarithm,
            and those of the positive known columns.
        blend: Whether to average the model with a linear one and a baseline.
        plain_lags: If false, only features, the calendar and future values are candidates.
        calendar: Whether the time of day, the weekday and the time of year are inputs.
        nonnegative: Whether a target that was never negative gets no negative forecast.
        validate: If false, there is one fit, with the first choice of each "auto".
        windows: How far back single columns are read, in their own steps.
        max_rows: The most training windows, drawn at random. None allows 100,000.
        bounds: The least and the greatest value of forecasts and intervals. Either may be None.
        robust: Whether wild values, shifts of level and zeros before a launch are set aside, and
            inputs far outside training's are cut off. "auto" follows `validate`.
        prune: Whether to keep only as many inputs as validate practically as well as all that were
            selected. "auto" does so after SISAL with `keep="auto"`.
    """

    level: str = "auto"
    transform: str = "auto"
    blend: bool | str = "auto"
    plain_lags: bool = True
    calendar: bool | str = "auto"
    nonnegative: bool = True
    validate: bool = True
    windows: dict[str, int] | None = None
    max_rows: int | None = None
    bounds: Sequence[float | None] | None = None
    robust: bool | str = "auto"
    prune: bool | str = "auto"

    def check(self) -> None:
        require_choice("recipe.level", self.level, ("auto", *LEVELS))
        require_choice("recipe.transform", self.transform, ("auto", *TRANSFORMS))
        for name in ("blend", "calendar", "robust", "prune"):
            require_choice(f"recipe.{name}", getattr(self, name), ("auto", True, False))
        if self.bounds is not None:
            _check_bounds(self.bounds)
        for name in ("plain_lags", "nonnegative", "validate"):
            require_flag(f"recipe.{name}", getattr(self, name))
        if not isinstance(self.windows, dict | None):
            raise LagwiseError(f"recipe.windows maps columns to lengths; got {self.windows!r}.")
        for name, length in (self.windows or {}).items():
            require_integer(f"recipe.windows.{name}", length, most=MAX_LAGS)
        if self.max_rows is not None:
            require_integer("recipe.max_rows", self.max_rows, 10)


def _check_bounds(bounds: object) -> None:
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise LagwiseError(f"recipe.bounds is a pair such as [0,100] or [0,null]; got {bounds!r}.")
    for bound, open_end in zip(bounds, (-math.inf, math.inf), strict=True):
        if bound not in (None, open_end):
            require_number("Each of recipe.bounds", bound, least=-math.inf)
    if None not in bounds and bounds[0] >= bounds[1]:
        raise LagwiseError(f"recipe.bounds must give the lower bound first; got {list(bounds)}.")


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
        configured("members", member, type(member))
        if hasattr(member, "fit_together")
        else make_model("Each of members", member)
        for member in as_members(given)
    )


def unsavable(parts: Iterable[object]) -> Notice | None:
    """Why no model file can hold a forecaster with these parts, if none can."""
    lost = (part for part in parts if isinstance(part, Component) and not part.savable)
    if not (names := dict.fromkeys(getattr(part, "name", type(part).__name__) for part in lost)):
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
