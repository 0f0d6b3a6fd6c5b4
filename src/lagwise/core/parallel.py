"""Where work runs: on which device, and spread over cores, a Ray cluster or a local Ray."""

import gc
import logging
import multiprocessing
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

from lagwise.core.errors import LagwiseError, missing_extra, require_choice, require_integer
from lagwise.core.progress import Monitor, begin_stage, counting
from lagwise.core.records import Component
from lagwise.core.threads import Item, Result, limited_threads, process_wide

LOCAL = "local"
CONNECT_SECONDS = 5
CLIENT_PORT = 10001


@dataclass(frozen=True)
class Compute(Component, tag="compute"):
    """Where training runs.

    Args:
        accelerator: "cpu", "cuda", "mps", or "auto" for CUDA where there is one and else the CPU.
        precision: The bits of the networks' numbers, 32 or 64.
        jobs: Processes for per-series fits, backtest refits and batches, or -1 for one a core.
        ray: The address of a Ray cluster for that work instead.
    """

    accelerator: str = "cpu"
    precision: int = 32
    jobs: int = 1
    ray: str | None = None

    def check(self) -> None:
        require_choice("trainer.accelerator", self.accelerator, ("cpu", "cuda", "mps", "auto"))
        require_choice("trainer.precision", self.precision, (32, 64))
        if self.jobs != -1:
            require_integer("trainer.jobs", self.jobs)
        if not isinstance(self.ray, str | None):
            raise LagwiseError(f"trainer.ray must be a cluster's address; got {self.ray!r}.")

    def device(self) -> str:
        """The name of torch's device. Raises LagwiseError if this machine lacks it."""
        if self.accelerator == "cpu":
            return "cpu"
        import torch

        cuda = torch.cuda.is_available()
        if self.accelerator == "auto":
            # Never MPS: its kernels vary with torch's release.
            return "cuda" if cuda else "cpu"
        mps = torch.backends.mps.is_available() and self.precision == 32
        if not (cuda if self.accelerator == "cuda" else mps):
            raise LagwiseError(
                f"trainer.accelerator={self.accelerator} is not available here at precision "
                f"{self.precision}."
            )
        return self.accelerator


@process_wide
@contextmanager
def ray_session(address: str, **options: Any) -> Iterator[None]:
    """`options` are those of `ray.init`. A connection that the caller has made is used as it is."""
    if find_spec("ray") is None:
        raise missing_extra("Running on Ray", "ray")
    import ray

    if ray.is_initialized():
        yield
        return
    options = {"logging_level": logging.ERROR, "log_to_driver": False} | options
    on_termination = signal.getsignal(signal.SIGTERM)
    with ExitStack() as undo:
        if address == LOCAL:
            undo.enter_context(_private(options.setdefault("include_dashboard", False)))
        elif address != "auto":
            _require_listener(address)
        undo.callback(ray.shutdown)
        try:
            ray.init(address, **options)
        except (OSError, RuntimeError, ValueError, ImportError) as error:
            reason = " ".join(str(error).split())
            raise LagwiseError(f"Cannot use Ray at {address!r}: {reason}") from error
        finally:
            # Ray takes the signal over, and never gives it back.
            if on_termination and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_termination)
        yield


def gpus_for_task(accelerator: str) -> int:
    """Ray hides every GPU from a task that asks for none. Call it within a session."""
    import ray

    offered = ray.cluster_resources().get("GPU", 0) >= 1
    if accelerator == "cuda" and not offered:
        # Ray would wait for one for ever.
        raise LagwiseError("trainer.accelerator=cuda, but the Ray cluster has no GPU.")
    return int(offered and accelerator in ("cuda", "auto"))


def _require_listener(address: str) -> None:
    """Ray itself would go on trying for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port or (CLIENT_PORT if parts.scheme else None)
    except ValueError:
        host = port = None
    if not host or not port:
        raise LagwiseError(
            f"A Ray address is HOST:PORT, ray://HOST:PORT, auto or local; got {address!r}."
        )
    try:
        socket.create_connection((host, port), CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise LagwiseError(f"No Ray cluster answers at {address}: {reason}.") from error


@contextmanager
def _private(dashboard: bool) -> Iterator[None]:
    """A Ray started within listens on loopback, and contacts no other machine."""
    from unittest.mock import patch

    import ray

    # Without cluster mode, Ray does not look for the route to a public address to learn its own.
    # This process has read the variable already; those that it starts have not.
    variables = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    with patch.dict(os.environ, variables), ExitStack() as patches:
        try:
            patches.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
            # With the dashboard off, its server only gathers usage statistics. Even when those are
            # off too, it asks the clouds' metadata services where it runs, and no option stops it.
            if not dashboard:
                patches.enter_context(patch("ray._private.node.Node.start_api_server"))
        except (AttributeError, ImportError) as error:
            raise LagwiseError(
                f"lagwise cannot keep Ray {ray.__version__} on this machine alone, so it does not "
                "start it. Install the Ray of constraints.txt, give the address of a cluster, or "
                "use trainer.jobs or hydra/launcher=joblib."
            ) from error
        yield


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
