"""Connects to a Ray cluster, or starts a Ray that stays on this machine."""

import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from lagwise.errors import LagwiseError, missing_extra
from lagwise.runtime.threads import process_wide

LOCAL = "local"
CONNECT_SECONDS = 5
CLIENT_PORT = 10001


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
    defaults: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == LOCAL:
        defaults["include_dashboard"] = False
    elif address != "auto":
        _require_listener(address)
    options = defaults | options
    on_termination = signal.getsignal(signal.SIGTERM)
    with _private(options["include_dashboard"]) if address == LOCAL else nullcontext():
        try:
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
        finally:
            ray.shutdown()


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
