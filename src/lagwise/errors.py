"""The one exception for a user's mistakes, and the checks that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class LagwiseError(ValueError):
    """Bad input or a bad option. The message names the cause in a line or two."""


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(str(choice) for choice in choices)
        raise LagwiseError(f"{name} must be one of {listed}; got {value!r}.")


def require_flag(name: str, value: object) -> None:
    require_choice(name, value, (True, False))


def require_integer(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise LagwiseError(f"{name} must be a whole number; got {value!r}.")
    _require_range(name, int(value), least, most)


def require_number(name: str, value: object, least: float = 0, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise LagwiseError(f"{name} must be a number; got {value!r}.")
    _require_range(name, float(value), least, most)


def _require_range(name: str, value: float, least: float, most: float) -> None:
    if value < least:
        raise LagwiseError(f"{name} must be at least {least:,}; got {value:,}.")
    if value > most:
        raise LagwiseError(f"{name} must be at most {most:,}; got {value:,}.")
