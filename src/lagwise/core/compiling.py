"""Compiles loops with numba, and sorts within them."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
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


@compiled
def sort_columns(table: np.ndarray) -> None:
    """Sorts all columns at once by Batcher's merge exchange, whose steps suit vector operations."""
    rows, top = len(table), 1
    while 2 * top < rows:
        top *= 2
    bit = top
    while bit:
        stage, wanted, distance = top, 0, bit
        while distance:
            for row in range(rows - distance):
                if row & bit == wanted:
                    for i in range(table.shape[1]):
                        a, b = table[row, i], table[row + distance, i]
                        table[row, i], table[row + distance, i] = min(a, b), max(a, b)
            stage, wanted, distance = stage // 2, bit, stage - bit
        bit //= 2
