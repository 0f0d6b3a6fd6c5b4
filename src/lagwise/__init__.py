"""Forecast time series far ahead, with small networks on the few past values that matter."""

# Python refuses to import these once the main thread has ended, and a fit in another thread may
# load pandas, torch or joblib only then.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
import os
from typing import TYPE_CHECKING

from lagwise.core import lazy_exports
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
__getattr__ = lazy_exports(
    __name__,
    {
        "data.batches": ["split_series"],
        "data.builtin": ["load_laser"],
        "io.table": ["read_table"],
        "app.forecaster": ["Forecaster"],
        "core.parallel": ["Compute"],
        "core.progress": ["Monitor", "show_progress"],
        "forecasting.plan": ["Recipe"],
    },
)
