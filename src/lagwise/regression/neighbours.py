"""Nearest neighbours by brute force, with distances that carry no rounding error.

Inputs are rounded to a binary grid, on which float64 adds and multiplies exactly (for points within
some 45 standard deviations of the origin). So a distance is the same whether it comes from a matrix
product of any shape or from a chain of updates, and ties always break the same way.
"""

from collections.abc import Iterator

import numpy as np

from lagwise.core.sampling import sample

GRID = 2.0**20
# Distances handled at once: few enough to stay in the processor's cache.
BLOCK_CELLS = 60_000
FEWEST_BLOCK_ROWS = 16
# Farther than any distance, and unlike infinity still a number once its low bits are changed.
FAR = 1e300


def on_grid(x: np.ndarray) -> np.ndarray:
    return np.rint(np.asarray(x, dtype=np.float64) * GRID) / GRID


def sample_rows(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most `most` of the rows, the newest first, so that it is the newest that wins a tie."""
    return rows[sample(len(rows), most, seed)][::-1]


def blocks(rows: int, stored: int) -> list[slice]:
    size = max(BLOCK_CELLS // max(stored, 1), FEWEST_BLOCK_ROWS)
    return [slice(start, start + size) for start in range(0, rows, size)]


def neighbours(
    queries: np.ndarray, stored: np.ndarray, count: int, left_out: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of queries, with their `nearest` stored rows. Query i ignores row `left_out[i]`."""
    queries, stored = on_grid(queries), on_grid(stored)
    # |q|^2 - 2 q.s + |s|^2 as one product.
    left = np.column_stack([queries, (queries**2).sum(axis=1), np.ones(len(queries))])
    right = np.vstack([-2 * stored.T, np.ones(len(stored)), (stored**2).sum(axis=1)])
    for block in blocks(len(queries), len(stored)):
        distances = left[block] @ right
        if left_out is not None:
            distances[np.arange(len(distances)), left_out[block]] = FAR
        yield block, nearest(distances, count)


def nearest(distances: np.ndarray, count: int) -> np.ndarray:
    """Each line's `count` nearest places, in order; the lower place wins a tie.

    Overwrites `distances`. Positive floats order as their bit patterns do, so the place can ride in
    the lowest bits, and a plain partition, several times faster than argpartition, finds it.
    """
    stored = distances.shape[1]
    low_bits = (1 << stored.bit_length()) - 1
    keys = distances.view(np.int64)
    keys &= ~low_bits
    keys |= np.arange(stored)
    keys.partition(count - 1, axis=1)
    return np.sort(keys[:, :count], axis=1) & low_bits


def errors_by_count(neighbour_targets: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each row's squared error when the mean of its first 1, 2, ... neighbours predicts it."""
    errors = np.cumsum(neighbour_targets, axis=1, dtype=np.float64)
    errors *= 1 / np.arange(1, errors.shape[1] + 1)
    errors -= truth[:, None]
    return np.square(errors, out=errors)
