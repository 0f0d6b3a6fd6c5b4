"""Keeps a process to its share of the cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """At most `count` threads for torch, BLAS and OpenMP. The numba kernels use only one."""
    import torch
    from threadpoolctl import threadpool_limits

    # SciPy has a BLAS of its own, and only what is loaded can be limited.
    import_module("scipy.linalg")
    before = torch.get_num_threads()
    count = min(count, before)
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)
