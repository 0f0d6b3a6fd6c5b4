"""The elimination behind `by_saliency`, as a compiled loop."""

import numpy as np

from lagwise.core.compiling import unfused
from lagwise.core.limits import TINY


@unfused
def backward_order(effects: np.ndarray, precision: np.ndarray, rarity: np.ndarray) -> np.ndarray:
    """The numbers of the inputs, the last to go first. It overwrites both matrices.

    `effects` is the slopes' mean outer product, and `precision` the inputs' inverse covariance.
    """
    count = len(rarity)
    order, saliency, left = np.empty(count, np.int64), np.empty(count), np.ones(count, np.bool_)
    for place in range(count - 1, -1, -1):
        for n in range(count):
            cost = rarity[n] * effects[n, n] / max(precision[n, n], TINY)
            saliency[n] = cost if left[n] else np.inf
        order[place] = gone = saliency.argmin()
        left[gone] = False
        stand_in = precision[gone] / precision[gone, gone]
        _subtract_outer(effects, effects[:, gone].copy(), stand_in)
        _subtract_outer(effects, stand_in, effects[gone].copy())
        _subtract_outer(precision, precision[gone].copy(), stand_in)
    return order


@unfused
def _subtract_outer(matrix: np.ndarray, column: np.ndarray, line: np.ndarray) -> None:
    for i in range(len(column)):
        for j in range(len(line)):
            matrix[i, j] -= column[i] * line[j]
