"""The one exception for a user's mistakes, the checks that raise it, and warnings."""

import logging
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import wraps
from inspect import Parameter, signature
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Control characters but the tab and the line feed, and those that reverse the direction of text.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that no terminal obeys them."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class LagwiseError(ValueError):
    """Bad input or a bad option. The message names the cause in a line or two."""

    def __str__(self) -> str:
        return printable(super().__str__())


class UnknownOption(LagwiseError, TypeError):
    """A TypeError too, as Python's own complaint about a keyword is."""


class CannotWrite(LagwiseError):
    """A full disk or an unwritable folder, which no series is to be skipped for."""


class NeedsAttention(LagwiseError):
    """A command did its work, and `--strict` found fault with it."""

    exit_status = 3


@contextmanager
def on_warning(take: Callable[[Any], None]) -> Iterator[None]:
    """Pass each warning's notice on. Unless logging is set up, it is then not printed."""
    log, handler = logging.getLogger("lagwise"), logging.Handler(logging.WARNING)
    handler.emit = lambda record: take(record.notice)  # type: ignore[method-assign, attr-defined]
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        logging.getLogger("lagwise").warning(printable(message), extra={"notice": message})


@contextmanager
def ignoring(category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """Mute a library's warnings, and then take back that one filter.

    `warnings.catch_warnings` puts back all filters, and with them those of other threads.
    """
    filters: Any = warnings.filters
    muting = ("ignore", None, category, re.compile(module), 0)
    filters.insert(0, muting)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(muting)


def naming_typos(method: Callable[P, T], *forwarded: Parameter) -> Callable[P, T]:
    """Answer a mistyped keyword with the one that was probably meant.

    The `forwarded` keywords are those that its `**options` stand for. They join its signature.
    """
    declared = signature(method)
    named = [p for p in declared.parameters.values() if p.kind is not p.VAR_KEYWORD]
    full = declared.replace(parameters=[*named, *forwarded])
    _, *options = full.parameters

    @wraps(method)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords.keys() - set(options):
            close = get_close_matches(name, options, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(options)}."
            where = method.__qualname__.removesuffix(".__init__")
            raise UnknownOption(f"{where} has no option {name!r}. {hint}")
        return method(*arguments, **keywords)

    checked.__signature__ = full  # type: ignore[attr-defined]
    return checked


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise LagwiseError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def require_flag(name: str, value: object) -> None:
    require_choice(name, value, (True, False))


def require_integer(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise LagwiseError(f"{name} must be a whole number; got {value!r}.")
    require_number(name, value, least, most)


def require_seed(seed: object) -> None:
    require_integer("seed", seed, 0, 2**32 - 1)


def require_number(name: str, value: Any, least: float = 0, most: float = math.inf) -> None:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and abs(value) < math.inf):
        raise LagwiseError(f"{name} must be a number; got {value!r}.")
    if value < least:
        raise LagwiseError(f"{name} must be at least {least:,}; got {value:,}.")
    if value > most:
        raise LagwiseError(f"{name} must be at most {most:,}; got {value:,}.")


def missing_extra(feature: str, extra: str) -> LagwiseError:
    return LagwiseError(f"{feature} needs the {extra} extra. In a clone: pip install '.[{extra}]'")
