"""Where series are cut into an older part to learn from and a newer part to score."""

from numbers import Integral

import numpy as np

from lagwise.errors import LagwiseError, require_number


def check_tail(option: str, tail: float) -> None:
    require_number(option, tail)
    if tail >= 1 and (tail % 1 or (tail == 1 and isinstance(tail, float))):
        raise LagwiseError(f"{option} is a share below 1, or a count of rows; got {tail}.")


def rows_before_tail(lengths: np.ndarray, tail: float) -> np.ndarray:
    """Each series' rows without its `tail`, which is a share or a count."""
    counted = isinstance(tail, Integral) or tail >= 1
    held = np.full_like(lengths, tail) if counted else np.ceil(lengths * tail - 1e-9)
    return (lengths - held.astype(int)).clip(0)
