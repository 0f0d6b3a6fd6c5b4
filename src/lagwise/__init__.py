"""Forecast time series far ahead, with small networks on the few past values that matter."""

# Python refuses to import these once the main thread has ended, and a fit in another thread may
# load pandas, torch or joblib only then.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lagwise.core.errors import LagwiseError

if TYPE_CHECKING:
    from lagwise.app.forecaster import Forecaster
    from lagwise.core.parallel import Compute
    from lagwise.core.progress import Monitor, show_progress
    from lagwise.data.batches import split_series
    from lagwise.data.builtin import load_laser
    from lagwise.forecasting.plan import Recipe
    from lagwise.io.table import read_table

# Torch's idle threads spin for milliseconds by default. On a busy machine that slows the many short
# operations of training tenfold. This has effect only if torch has not been imported yet.
os.environ.setdefault("GOMP_SPINCOUNT", "10000")

__version__ = "0.1.0"
__all__ = [
    "Compute",
    "Forecaster",
    "LagwiseError",
    "Monitor",
    "Recipe",
    "load_laser",
    "read_table",
    "show_progress",
    "split_series",
]
_HOMES = {
    "Compute": ".core.parallel",
    "Forecaster": ".app.forecaster",
    "Monitor": ".core.progress",
    "Recipe": ".forecasting.plan",
    "load_laser": ".data.builtin",
    "read_table": ".io.table",
    "show_progress": ".core.progress",
    "split_series": ".data.batches",
}


def __getattr__(name: str) -> Any:
    """Import a name on first use, so that `lagwise --help` does not wait for its libraries."""
    if name not in _HOMES:
        raise AttributeError(f"module 'lagwise' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
