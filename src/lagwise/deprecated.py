"""Names of earlier releases, as thin aliases that warn."""

import inspect
import warnings
from functools import wraps
from types import SimpleNamespace
from typing import Any, TypeVar

from lagwise.forecasting.request import Request

Class = TypeVar("Class", bound=type[Any])


def state(forecaster: Any) -> SimpleNamespace:
    """Deprecated: use `fitted_` and `history_`."""
    fitted, history = forecaster.fitted_, forecaster.history_
    _warn("Forecaster.state_", "fitted_ and history_")
    return SimpleNamespace(trained=fitted, history=history, panel=history.panel())


def with_trained_and_levels(findings: Class) -> Class:
    """Give `Findings` its earlier names for `fitted` and `request`, as arguments and attributes."""
    initialise = findings.__init__

    @wraps(initialise)
    def aliased(self: Any, *arguments: Any, **keywords: Any) -> None:
        if "trained" in keywords:
            _warn("Findings(trained=)", "fitted=")
            keywords["fitted"] = keywords.pop("trained")
        if "levels" in keywords:
            keywords["request"] = keywords.pop("levels")
        initialise(self, *arguments, **keywords)
        # By position too, levels arrive in the request's place.
        if not isinstance(self.request, Request):
            _warn("Findings(levels=)", "request=forecaster.request(levels)")
            object.__setattr__(self, "request", Request.of(self.request))

    def trained(self: Any) -> Any:
        _warn("Findings.trained", "fitted")
        return self.fitted

    def levels(self: Any) -> Any:
        _warn("Findings.levels", "request.levels")
        return self.request.levels

    signature = inspect.signature(initialise)
    aliases = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in ("trained", "levels")
    ]
    parameters = [*signature.parameters.values(), *aliases]
    aliased.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    findings.__init__ = aliased
    findings.trained, findings.levels = property(trained), property(levels)
    return findings


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is deprecated: use {new}.", DeprecationWarning, stacklevel=3)
