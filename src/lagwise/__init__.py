"""Forecast time series far ahead, with small networks on the few past values that matter."""

# Python refuses to import these once the main thread has ended, and a fit in another thread may
# load pandas, torch or joblib only then.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
import os
from typing import TYPE_CHECKING

from lagwise.errors import LagwiseError
from lagwise.lazy import lazy_exports

if TYPE_CHECKING:
    from lagwise.data.batches import split_series
    from lagwise.data.builtin import load_laser
    from lagwise.data.reading import read_table
    from lagwise.forecaster import Forecaster
    from lagwise.runtime.compute import Compute
    from lagwise.runtime.monitor import Monitor
    from lagwise.runtime.progress import show_progress
    from lagwise.settings.recipe import Recipe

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
__getattr__ = lazy_exports(
    __name__,
    {
        "data.batches": ["split_series"],
        "data.builtin": ["load_laser"],
        "data.reading": ["read_table"],
        "forecaster": ["Forecaster"],
        "runtime.progress": ["show_progress"],
        "runtime.compute": ["Compute"],
        "runtime.monitor": ["Monitor"],
        "settings.recipe": ["Recipe"],
    },
)
