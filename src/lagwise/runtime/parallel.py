"""Spreads independent work over cores or over a Ray cluster."""

import gc
import multiprocessing
import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from lagwise.errors import LagwiseError
from lagwise.runtime.cluster import gpus_for_task, ray_session
from lagwise.runtime.compute import Compute
from lagwise.runtime.monitor import Monitor
from lagwise.runtime.progress import begin_stage, counting
from lagwise.runtime.threads import limited_threads

Item = TypeVar("Item")
Result = TypeVar("Result")
Work = Callable[[Item, Monitor], Result]
Numbered = Generator[tuple[int, Result], None, None]

RETRIES = 3
# An item is sent as a copy, so only so many for each of the cluster's CPUs are under way at once.
TASKS_PER_CPU = 2
WORKERS_DIED = "Worker processes keep dying, most likely for lack of memory."


def spread(
    work: Work[Item, Result], items: Sequence[Item], compute: Compute, monitor: Monitor
) -> list[Result]:
    """The results, in the items' order."""
    if len(items) == 1:
        return [work(items[0], monitor)]
    results = dict(as_finished(work, items, compute, monitor, "fits"))
    return [results[number] for number in range(len(items))]


def as_finished(
    work: Work[Item, Result], items: Sequence[Item], compute: Compute, monitor: Monitor, unit: str
) -> Numbered[Result]:
    """Each item's number and result. The work of a worker that dies is done again.

    Each item has one thread wherever it runs. That keeps workers out of each other's way, and keeps
    the numbers the same, since the count of threads can change the order of sums.
    """
    if compute.ray is not None:
        finishing = _on_ray(work, items, compute.ray, compute.accelerator)
    elif compute.jobs != 1:
        finishing = _on_cores(work, items, compute.jobs, monitor)
    else:
        with limited_threads(1):
            yield from enumerate(work(item, monitor) for item in counting(items, unit))
        return
    begin_stage(f"0 of {len(items):,} {unit} done")
    with closing(finishing):
        for done, numbered in enumerate(finishing, start=1):
            yield numbered
            monitor.begin(f"{done:,} of {len(items):,} {unit} done")


def _on_cores(
    work: Work[Item, Result], items: Sequence[Item], jobs: int, monitor: Monitor
) -> Numbered[Result]:
    from joblib import Parallel, cpu_count, delayed, parallel_config

    silent = Monitor(monitor.checkpoints, monitor.checkpoint_seconds)
    workers = min(cpu_count() if jobs == -1 else jobs, len(items))
    waiting = dict(enumerate(items))
    for _ in range(1 + RETRIES):
        calls = [delayed(_numbered)(work, n, item, silent) for n, item in waiting.items()]
        with parallel_config("loky", inner_max_num_threads=1):
            # All at once, or joblib would wait for ever if the main thread ended meanwhile.
            pool = Parallel(
                workers, return_as="generator_unordered", pre_dispatch="all", max_nbytes=None
            )
        try:
            for number, result in pool(calls):
                del waiting[number]
                yield number, result
        except BrokenExecutor:
            pass  # One dead worker breaks the whole pool. The next pool gets what is left.
        except RuntimeError as error:
            if "shutdown" not in str(error):
                raise
            # The main thread has ended, so pools refuse work. With one worker, joblib needs none.
            workers = 1
        if not waiting:
            return
    raise LagwiseError(f"{WORKERS_DIED} Lower trainer.jobs.")


def _numbered(
    work: Work[Item, Result], number: int, item: Item, monitor: Monitor
) -> tuple[int, Result]:
    with limited_threads(1):
        result = work(item, monitor)
    if multiprocessing.parent_process():
        _freeze_libraries(len(sys.modules))
    return number, result


@cache
def _freeze_libraries(modules: int) -> None:
    """joblib's workers collect garbage every second, and would walk all of torch each time."""
    gc.collect()
    gc.freeze()


def _on_ray(
    work: Work[Item, Result], items: Sequence[Item], address: str, accelerator: str
) -> Numbered[Result]:
    """Tasks, since the actors behind Ray's joblib backend are not replaced when they die.

    All travels as bytes: workers need no shared disk, and no array points into Ray's object store,
    which is read-only and goes with the connection.
    """
    with ray_session(address):
        import ray
        from ray.cloudpickle import dumps
        from ray.exceptions import RayError, RayTaskError

        gpus = gpus_for_task(accelerator)
        task = ray.remote(num_cpus=1, num_gpus=gpus, max_retries=RETRIES)(_packed)
        shared = ray.put(dumps(work))
        unsent = (task.remote(shared, number, dumps(item)) for number, item in enumerate(items))
        waiting: list[Any] = []
        try:
            for _ in items:
                most = TASKS_PER_CPU * max(int(ray.cluster_resources().get("CPU", 0)), 1)
                waiting += islice(unsent, max(most - len(waiting), 0))
                (ready,), waiting = ray.wait(waiting)
                yield pickle.loads(ray.get(ready))
        except RayTaskError as error:
            raise error.cause from error
        except RayError as error:
            reason = str(error).strip().partition("\n")[0]
            raise LagwiseError(f"The Ray cluster could not finish a task: {reason}") from error
        finally:
            for abandoned in waiting:
                ray.cancel(abandoned)


def _packed(work: bytes, number: int, item: bytes) -> bytes:
    from ray.cloudpickle import dumps

    return dumps(_numbered(pickle.loads(work), number, pickle.loads(item), Monitor()))
