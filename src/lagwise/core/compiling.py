"""Compiles loops with numba."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """numba reads and writes its cache at a loop's first call, which must not fail for it."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError:
            # The index is written first, and may now point to the code of an older source.
            with suppress(OSError):
                self.flush()


def compiled(function: Callable[..., Any], liberties: Collection[str] = ("contract",)) -> Any:
    """`liberties` are LLVM's fast-math flags. By default a product and a sum may round as one.

    A loop frees the interpreter's lock for `in_threads`. numba's own threads are not safe in a host
    that forks, or that has threads itself.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {*liberties}}
    loop = njit(**options)(function)
    # If neither the package's folder nor the home is writable, each process compiles anew.
    with suppress(RuntimeError):
        loop._cache = _OptionalCache(function)
    return loop


# Sums may be taken in any order, and so as vector operations.
vectorised = partial(compiled, liberties=("contract", "reassoc", "nsz"))
# Rounds as NumPy does, for loops in which rounding breaks ties.
unfused = partial(compiled, liberties=())
