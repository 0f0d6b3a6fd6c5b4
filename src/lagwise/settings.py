"""Turns a forecaster's arguments, names and objects alike, into a checked plan."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import is_dataclass, replace
from inspect import signature
from types import ModuleType
from typing import Any, TypeVar

from lagwise import features as families
from lagwise import models, optim, selection
from lagwise.core.errors import (
    LagwiseError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_seed,
)
from lagwise.core.frequency import Length, require_length
from lagwise.core.limits import MAX_CANDIDATES, MAX_LAGS
from lagwise.core.parallel import Compute
from lagwise.core.records import Component
from lagwise.data.columns import are_several, as_list
from lagwise.features.generated import check_components
from lagwise.forecasting.plan import EFFORTS, Plan, Recipe
from lagwise.members import Method
from lagwise.models.chronos import require_source
from lagwise.models.linear import LINEAR
from lagwise.models.regressors import as_model
from lagwise.models.smoothing.local import LocalModel

C = TypeVar("C", bound=Component)

STRATEGIES = ("direct", "recursive", "dirrec")


def _by_name(package: ModuleType) -> dict[str, Any]:
    """The components that a package exports. One with the tag "model.mlp" is named "mlp"."""
    kinds = {getattr(kind, "tag", ""): kind for kind in map(vars(package).get, package.__all__)}
    return {tag.partition(".")[2]: kind for tag, kind in kinds.items() if "." in tag}


SELECTORS, MODELS, OPTIMIZERS, FAMILIES = map(_by_name, (selection, models, optim, families))


def make_plan(
    horizon: Any,
    lags: Any,
    strategy: str,
    *,
    seed: int,
    features: Any,
    pca: float | None,
    recipe: Any,
    selector: Any = "sisal",
    model: Any = "mlp",
    optimizer: Any = "auto",
    shared: bool = True,
    trainer: Any = None,
    max_inputs: int | None = None,
    members: Any = (),
    pretrained: Any = None,
    effort: str = "normal",
    time_limit: float | None = None,
    gap: Any = 0,
) -> Plan:
    """From the arguments of `Forecaster`, names and objects alike."""
    require_choice("strategy", strategy, STRATEGIES)
    require_seed(seed)
    require_flag("shared", shared)
    if max_inputs is not None:
        require_integer("max_inputs", max_inputs)
    require_choice("effort", effort, EFFORTS)
    if time_limit is not None:
        require_number("time_limit", time_limit, least=0.001, most=1e7)
    if pca is not None:
        check_components(pca)
    if isinstance(optimizer, str):
        require_choice("optimizer", optimizer, ("auto", *OPTIMIZERS))
    if optimizer in ("auto", None):
        optimizer = None
    else:
        optimizer = component("optimizer", optimizer, OPTIMIZERS, optim.Optimizer)
    recipe, model = configured("recipe", recipe, Recipe), make_model("model", model, LocalModel)
    members = [make_model("Each of members", member, Method) for member in as_components(members)]
    if local := isinstance(model, LocalModel):
        model, members = LINEAR, [model, *members]
    plan = Plan(
        horizon=_horizon(horizon),
        gap=require_length("gap", gap, least=0),
        lags=_lags(lags),
        strategy=strategy,
        selector=make_selector(selector),
        model=model,
        selects=not local or recipe.blend is True,
        # By default only the network for each step is averaged with other models.
        blended=type(model) is models.MLP if recipe.blend == "auto" else recipe.blend,
        optimizer=optimizer,
        seed=int(seed),
        families=tuple(
            component("features", family, FAMILIES, families.Family)
            for family in as_components(features or ())
        ),
        pca=pca,
        recipe=recipe,
        compute=configured("trainer", trainer, Compute),
        shared=shared,
        max_inputs=max_inputs,
        members=tuple(members),
        pretrained=None if pretrained is None else require_source(pretrained),
        effort=EFFORTS[effort],
        time_limit=time_limit,
    )
    if not (recipe.plain_lags or plan.families):
        raise LagwiseError("recipe.plain_lags=false needs features to take the lags' place.")
    if recipe.plain_lags and (plan.lags or 0) > MAX_CANDIDATES:
        raise LagwiseError(
            f"lags={plan.lags} is past the limit of {MAX_CANDIDATES:,} candidate inputs. "
            "Lower it, or summarise the lags with features and recipe.plain_lags=false."
        )
    return plan


def make_selector(given: object) -> selection.Selector:
    return component("selector", "none" if given is None else given, SELECTORS, selection.Selector)


def make_model(option: str, given: object, *other_kinds: type) -> Any:
    return component(option, as_model(given), MODELS, (models.Model, *other_kinds))


def as_components(given: Any) -> list[Any]:
    """One or several, as a list. Some regressors are themselves iterable."""
    return [given] if isinstance(given, Mapping) or hasattr(given, "fit") else as_list(given)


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


def with_setting(option: str, given: Any, name: str, value: object) -> Any:
    """A copy of a component with one setting changed, in whichever form it was given."""
    if isinstance(given, str):
        given = {"name": given}
    if isinstance(given, Mapping):
        return {**given, name: value}
    if is_dataclass(given):
        require_choice(f"A setting of {option}", name, vars(given))
        return replace(given, **{name: value})  # type: ignore[type-var]
    if not hasattr(given, "set_params"):
        raise LagwiseError(f"{option}={given!r} has no settings.")
    return deepcopy(given).set_params(**{name: value})


def _horizon(horizon: Any) -> tuple[int, ...] | Length | None:
    if horizon is None or (isinstance(horizon, str) and horizon == "auto"):
        return None
    if not are_several(horizon):
        return require_length("horizon", horizon)
    if not (steps := list(horizon)):
        raise LagwiseError("horizon must list at least one step.")
    for step in steps:
        require_integer("Each step of horizon", step)
    return tuple(sorted(set(map(int, steps))))


def _lags(lags: Any) -> int | None:
    if isinstance(lags, str) and lags == "auto":
        return None
    require_integer("lags, unless it is auto,", lags, most=MAX_LAGS)
    return int(lags)
