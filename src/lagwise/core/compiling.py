"""Compiles loops with numba, and sorts within them."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from numbers import Number
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

from lagwise.core.progress import ACTIVITY


class _OptionalCache(FunctionCache):
    """numba reads and writes its cache at a loop's first call, which must not fail for it."""

    def __init__(self, function: Callable[..., Any], liberties: Collection[str]) -> None:
        super().__init__(function)
        # numba watches only a loop's own file, but compiles in the helpers and constants that it
        # imports by name. Each helper's stamp covers its own imports in turn.
        included = [
            getattr(value._cache, "stamp", None) if is_jitted(value) else value  # type: ignore[attr-defined, arg-type]
            for value in function.__globals__.values()
            if is_jitted(value) or isinstance(value, Number | tuple | np.ndarray)
        ]
        sources = self._cache_file._source_stamp, liberties, included
        self.stamp = self._cache_file._source_stamp = hashlib.sha256(pickle.dumps(sources)).digest()

    def load_overload(self, *arguments: Any) -> Any:
        return super().load_overload(*arguments) or _explain_wait()

    @contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        """numba's hook around each read and write. Damaged files fail in arbitrary ways."""
        try:
            yield
        except Exception:
            # The index is damaged, or was written first and now points to an older source's code.
            with suppress(OSError):
                self.flush()


@cache
def _explain_wait() -> None:
    if ACTIVITY.phase:  # Only a command has phases.
        print("This run is slower: it compiles code once, for later runs too.", file=sys.stderr)


def compiled(function: Callable[..., Any], liberties: Collection[str] = ("contract",)) -> Any:
    """`liberties` are LLVM's fast-math flags. By default a product and a sum may round as one.

    A loop frees the interpreter's lock for `in_threads`. numba's own threads are not safe in a host
    that forks, or that has threads itself.
    """
    loop: Any = njit(  # type: ignore[call-overload]
        function, nogil=True, error_model="numpy", fastmath={*liberties}, no_cfunc_wrapper=True
    )
    # If neither the package's folder nor the home is writable, each process compiles anew.
    with suppress(RuntimeError):
        loop._cache = _OptionalCache(function, liberties)
    return loop


# Sums may be taken in any order, and so as vector operations.
vectorised = partial(compiled, liberties=("contract", "reassoc", "nsz"))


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
