"""Spreads independent fits over cores or over a Ray cluster."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from lagwise.tuning.monitor import Monitor
from lagwise.tuning.settings import Compute

Item = TypeVar("Item")
Result = TypeVar("Result")


def spread(
    work: Callable[[Item, Monitor], Result],
    items: Sequence[Item],
    compute: Compute,
    monitor: Monitor,
) -> list[Result]:
    """Items and results travel as objects, so workers need no access to this machine's disk."""
    if len(items) == 1 or (compute.jobs == 1 and compute.ray is None):
        return [work(item, monitor) for item in items]
    from joblib import Parallel, delayed

    return Parallel(n_jobs=compute.jobs)(delayed(work)(item, Monitor()) for item in items)
