"""Settings that are checked by their types."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, is_dataclass
from inspect import isclass
from types import UnionType
from typing import Any, Literal, get_args, get_origin

import numpy as np

from lagwise.core.errors import (
    LagwiseError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from lagwise.core.records import Component


class Checked(Component):
    """Each field is checked by the first type in its annotation, with its `metadata` for limits.

    Further types in a union allow None, the word "auto", or a list of options of the first type.
    A field of any other type is left to the class's own `check`.
    """

    @property
    def _prefix(self) -> str:
        """What its settings' keys begin with, such as "model"."""
        return self.tag.partition(".")[0]

    def check(self) -> None:
        # The further settings of a user's subclass are that user's to check.
        built_in = next(
            kind for kind in type(self).__mro__ if kind.__module__.startswith("lagwise.")
        )
        for setting in fields(built_in) if is_dataclass(built_in) else ():
            kinds = get_args(setting.type) if type(setting.type) is UnionType else [setting.type]
            name, value = f"{self._prefix}.{setting.name}", getattr(self, setting.name)
            _require(name, value, *kinds, **setting.metadata)


def _require(
    name: str, value: Any, kind: Any, *others: Any, words: Sequence[str] = ("auto",), **limits: Any
) -> None:
    if type(value) in others and value in (None, *words):
        return
    if Sequence[kind] in others and is_list(value):
        if not len(value):
            raise LagwiseError(f"{name} must not be an empty list.")
        for option in value:
            _require(name, option, kind, **limits)
    elif kind in _CHECKS:
        _CHECKS[kind](name, value, **limits)
    elif get_origin(kind) is Literal:
        require_choice(name, value, get_args(kind))
    elif isclass(kind) and issubclass(kind, Component):
        if not isinstance(value, kind):
            noun = limits.get("noun", f"a {kind.__name__}")
            raise LagwiseError(f"{name} must be {noun}; got {value!r}.")
        value.check()


def is_list(value: object) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _require_distinct(
    name: str, items: Any, choices: Collection[str] | None = None, at_least_one: str = ""
) -> None:
    """If the list must not be empty, `at_least_one` is the noun for its items."""
    if isinstance(items, str) or not isinstance(items, Sequence):
        raise LagwiseError(f"{name} must be a list, in square brackets; got {items!r}.")
    if at_least_one and not items:
        raise LagwiseError(f"{name} must name at least one {at_least_one}.")
    for position, item in enumerate(items):
        if choices is not None:
            require_choice(name, item, choices)
        if item in items[:position]:
            raise LagwiseError(f"{name} lists {item!r} twice.")


_CHECKS: dict[object, Callable[..., None]] = {
    bool: require_flag,
    int: require_integer,
    float: require_number,
    Sequence[str]: _require_distinct,
    Sequence[float]: _require_distinct,
}
