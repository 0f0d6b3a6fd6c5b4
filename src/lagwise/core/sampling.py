"""Seeded samples, for work that has to stay bounded on large data."""

import numpy as np


def sample(count: int, most: int | None, seed: int | list[int] = 0) -> np.ndarray:
    """The numbers below `count`, ascending, or `most` of them if there are more.

    They are drawn at random, because every n-th row could fall on the same time of a season.
    """
    if most is None or count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))
