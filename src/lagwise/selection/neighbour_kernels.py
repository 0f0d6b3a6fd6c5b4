"""The k-NN leave-one-out error after one change of inputs, as a compiled loop.

It finds the very neighbours of `regression.neighbours.nearest`, by the same keys: a distance's bit
pattern, with the neighbour's place in the lowest bits.
"""

from typing import Any

import numpy as np

from lagwise.core.compiling import compiled

# A bit pattern grows by an octave when its number doubles.
OCTAVE = 1 << np.finfo(float).nmant
# The counting sort spreads its buckets over so many bits below the farthest key: eight octaves.
SORTED_SPAN_BITS = np.finfo(float).nmant + 3


@compiled
def add_errors(
    distances: np.ndarray,
    column: np.ndarray,
    sign: float,
    y: np.ndarray,
    rows: np.ndarray,
    errors: np.ndarray,
    bound: float,
    reach: np.ndarray,
) -> None:
    """Adds the `rows`' squared errors to `errors[k - 1]`, with the column added `sign` times.

    The largest k is given up whenever its sum reaches the `bound`.
    `reach` remembers how far each row's neighbours lay, which only speeds up the next call.
    """
    stored, count = len(y), len(errors)
    low_bits = (2 << int(np.log2(stored))) - 1
    keys, near = np.empty(stored, np.int64), np.empty(stored + 1, np.int64)
    starts = np.empty(4 * count + 1, np.uint32)
    shares = 1 / np.arange(1, count + 1)
    for row in rows:
        while count and not errors[count - 1] < bound:
            count -= 1
        if not count:
            break
        line, value, truth = distances[row], column[row], y[row]
        for place in range(stored):
            distance: Any = np.float64(line[place] + sign * (value - column[place]) ** 2)
            # Beyond the grid's exact range, a removal can leave a distance just under zero.
            keys[place] = max(distance.view(np.int64), 0) & ~low_bits | place
        reach[row] = limit = _limit(keys, count, reach[row])
        found = np.uint64(0)
        for place in range(stored):
            near[found] = keys[place]
            found += np.uint64(keys[place] <= limit)
        _sort(near[:found], limit, count, starts, keys)
        total = 0.0
        for rank in range(count):
            total += y[np.uint64(keys[rank] & low_bits)]
            errors[rank] += (total * shares[rank] - truth) ** 2


@compiled
def _limit(keys: np.ndarray, count: int, guess: int) -> int:
    """A key that `count` of the keys, or a few more, do not exceed. No two keys are equal."""
    low, high, stride = -1, np.iinfo(np.int64).max - 1, OCTAVE // 4
    while True:
        within = 0
        for place in range(len(keys)):
            within += keys[place] <= guess
        if count <= within <= count + count // 4 + 8:
            return guess
        if within < count:
            low = guess
            guess += min(stride, (high - low + 1) // 2)
        else:
            high = guess
            guess -= min(stride, (high - low) // 2)
        stride = min(2 * stride, 512 * OCTAVE)


@compiled
def _sort(keys: np.ndarray, limit: int, count: int, starts: np.ndarray, out: np.ndarray) -> None:
    """A counting sort, with 2 to 4 buckets for each key, leaves little to the insertion sort."""
    last, shift = 0, SORTED_SPAN_BITS
    while last + 1 <= 2 * count:
        last, shift = 2 * last + 1, shift - 1
    starts[: last + 1].fill(0)
    for key in keys:
        starts[np.uint64(max(last - ((limit - key) >> shift), 0))] += 1
    total = 0
    for bucket in range(last + 1):
        starts[bucket], total = total, total + starts[bucket]
    for key in keys:
        slot = np.uint64(max(last - ((limit - key) >> shift), 0))
        out[starts[slot]] = key
        starts[slot] += 1
    for rank in range(1, len(keys)):
        key, place = out[rank], rank
        while place and out[place - 1] > key:
            out[place] = out[place - 1]
            place -= 1
        out[place] = key
