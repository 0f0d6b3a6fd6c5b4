"""Compiles loops with numba."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any], any_order: bool = False) -> Any:
    """With `any_order`, sums may be taken in any order, and so as vector operations.

    A loop frees the interpreter's lock for `in_threads`. numba's own threads are not safe in a host
    that forks, or that has threads itself.
    """
    liberties = {"contract", "reassoc", "nsz"} if any_order else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": liberties}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the home is writable, so each process compiles anew.
        return njit(**options)(function)
