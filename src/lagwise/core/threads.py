"""Shares work among a process's cores, and keeps its threads from undoing each other's settings."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from importlib import import_module
from itertools import chain, islice, pairwise
from typing import Any, ParamSpec, TypeVar

from lagwise.core import assigned
from lagwise.core.deadline import check_time

P = ParamSpec("P")
Item = TypeVar("Item")
Result = TypeVar("Result")
Setting = Callable[P, AbstractContextManager[Result]]

# Beyond this, threads mostly wait for the interpreter's lock, and each holds memory.
MOST_THREADS = 8

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def process_wide(setting: Setting[P, Result]) -> Setting[P, Result]:
    """The first thread to enter makes the setting, and the last to leave undoes it.

    If each did both, a later one would take the setting for the usual state, and put it back.
    """
    lock, undo, users = threading.Lock(), ExitStack(), 0
    made: Result

    @contextmanager
    def shared(*arguments: P.args, **keywords: P.kwargs) -> Iterator[Result]:
        nonlocal users, made
        with lock:
            if not users:
                made = undo.enter_context(setting(*arguments, **keywords))
            users += 1
        try:
            yield made
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return shared


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], most: int = MOST_THREADS
) -> list[Result]:
    """The results, in the items' order, from at `most` so many threads, this one among them.

    It pays where `work` is mostly in NumPy or in compiled loops, which free the interpreter's lock.
    """
    check_time()
    rest = iter(items)
    first = list(islice(rest, 2))
    if min(len(first), most) < 2:
        return [work(item) for item in chain(first, rest)]
    waiting, lock, stopped = enumerate(chain(first, rest)), threading.Lock(), threading.Event()
    results: dict[int, Result] = {}

    def take() -> tuple[int, Item] | None:
        with lock:
            return None if stopped.is_set() else next(waiting, None)

    def drain() -> None:
        _threads.set(1)
        try:
            for number, item in iter(take, None):
                check_time()
                results[number] = work(item)
        finally:
            # After an error too, the other threads begin nothing more.
            stopped.set()

    with own_threads() as count:
        running = []
        # Once the main thread has ended, the pool refuses work, and this thread does it all.
        with suppress(RuntimeError):
            for _ in range(min(count, most) - 1):
                running.append(_pool(os.getpid()).submit(copy_context().run, drain))
        try:
            copy_context().run(drain)
        finally:
            # One that has not begun may be stuck behind another fit's work, and is not needed.
            running = [future for future in running if not future.cancel()]
            wait(running)
    for future in running:
        future.result()
    return [results[number] for number in range(len(results))]


def in_shares(work: Callable[[slice], Result], count: int, most: int) -> list[Result]:
    """As `in_threads`, with one even slice of `range(count)` for each thread."""
    if min(count, most) < 2:
        return [work(slice(0, count))]
    with own_threads() as threads:
        shares = min(count, most, threads)
        cuts = pairwise(count * share // shares for share in range(shares + 1))
        return in_threads(work, (slice(*cut) for cut in cuts), shares)


@contextmanager
def own_threads() -> Iterator[int]:
    """Take over BLAS's threads, and give their count.

    Its own gain little on small matrices, and between products they spin on the cores we need.
    """
    if (count := _threads.get()) is not None:
        yield count
        return
    with _restoring_blas() as count, _blas().limit(limits=1), assigned(_threads, count):
        yield count


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """At most `count` threads for torch, BLAS, OpenMP and `in_threads`."""
    # Each thread needs a limit of its own, since OpenMP's holds only for the thread that sets it.
    with (
        own_threads() as usual,
        assigned(_threads, min(count, usual)),
        _restoring_limits(None),
        _limited(count),
    ):
        yield


@contextmanager
def _limited(count: int | None) -> Iterator[None]:
    """With no count it sets no limit, but still puts back those that it found."""
    asked = {os.environ.get("OMP_NUM_THREADS"), os.environ.get("MKL_NUM_THREADS", "1")}
    if asked == {"1"} and "torch" not in sys.modules:
        # As in a worker. Torch will start with one thread, if it is needed at all.
        yield
        return
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    count = count and min(count, before)
    try:
        with threadpool_limits(count, "openmp"):
            torch.set_num_threads(count or before)
            yield
    finally:
        torch.set_num_threads(before)


_restoring_limits = process_wide(_limited)


@process_wide
@contextmanager
def _restoring_blas() -> Iterator[int]:
    """Gives the count that the host allows, as by OMP_NUM_THREADS or by threadpoolctl."""
    counts = [pool["num_threads"] for pool in _blas().info()] or [_threads_without_blas()]
    with _blas().limit():
        yield min(*counts, MOST_THREADS)


def _threads_without_blas() -> int:
    """For a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    # OpenMP allows a list, with a count for each level of nesting.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = os.cpu_count() or 1
    return min(int(asked) or cores, cores) if asked.isdecimal() else cores


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    # SciPy has a BLAS of its own, and only what is loaded can be limited.
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked one inherits none of the threads."""
    return ThreadPoolExecutor(MOST_THREADS, "lagwise")
