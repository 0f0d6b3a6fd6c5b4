"""The Gauss-Newton matrices of networks with one target, in float32, as one compiled loop.

The entry for two weights of the first layer is a sum over rows of two units' slopes times two
inputs. It is the same if the units are swapped, or the inputs, so a quarter of them give all.
Rows with no truth, such as those that a fold holds out, are passed over.
"""

import numpy as np

from lagwise.models.networks.kernel import MOST_ROWS, ONE, add_line, copy_line, forward
from lagwise.runtime.compiling import compiled, vectorised

NO_LIMIT = np.float32(np.inf)


@compiled
def gauss_newton(
    weights: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    matrices: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    units: int,
    huber: np.float32,
) -> None:
    """Fills `matrices` with each member's J'J. The rest is as in `NetworkObjective`, by member."""
    inputs = columns.shape[1]
    cut = units * inputs
    outputs = weights.shape[1] - cut
    for member in range(len(weights)):
        own, truth = weights[member], y[targets[member, 0]]
        observed, count = np.empty(len(truth), np.int64), 0
        for row in range(len(truth)):
            observed[count] = row
            count += not np.isnan(truth[row])
        first = np.zeros((_pair(units, 0), _pair(inputs, 0)), np.float32)
        mixed = np.zeros((outputs * units, inputs), np.float32)
        last = np.zeros((outputs, outputs), np.float32)
        for start in range(0, count, MOST_ROWS):
            rows = observed[start : min(start + MOST_ROWS, count)]
            read, wanted = _taken(x, columns[member], rows), _taken(y, targets[member], rows)[0]
            slopes, hidden = _derivatives(own, read, wanted, units, huber)
            _add_product(_products(slopes, slopes), _products(read, read), first)
            _add_product(_products(hidden, slopes), read, mixed)
            _add_product(hidden, hidden, last)
        _spread(first, mixed, last, matrices[member])


@compiled
def _taken(table: np.ndarray, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    taken = np.empty((len(lines), len(rows)), np.float32)
    for line in range(len(lines)):
        for row in range(len(rows)):
            taken[line, row] = table[lines[line], rows[row]]
    return taken


@compiled
def _add_product(left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    add_line(np.dot(left, right.T).reshape(-1), total.reshape(-1))


@vectorised
def _derivatives(
    weights: np.ndarray, read: np.ndarray, truth: np.ndarray, units: int, huber: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """Of the forecast: by each unit's sum, and by each output weight and the bias.

    Each row is scaled by the root of its weight in the loss.
    """
    (inputs, rows), root = read.shape, np.empty(len(truth), np.float32)
    output, slopes = weights[units * inputs :], weights[: units * inputs].reshape(-1, inputs) @ read
    forward(slopes, output, truth, NO_LIMIT, root)
    hidden = np.empty((len(output), rows), np.float32)
    for row in range(rows):
        size = abs(root[row])
        hidden[-1, row] = root[row] = np.sqrt(huber / size) if size > huber else ONE
    for unit in range(units):
        slope, value, weight = slopes[unit], hidden[unit], output[unit]
        if unit == len(output) - 1:  # the skip path
            copy_line(root, slope)
            continue
        for row in range(rows):
            value[row] = slope[row] * root[row]
            slope[row] = weight * (ONE - slope[row] * slope[row]) * root[row]
    return slopes, hidden


@vectorised
def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each line of one with each of the other; if they are the same, of each `_pair` once."""
    same = left is right
    count = _pair(len(left), 0) if same else len(left) * len(right)
    products, place = np.empty((count, left.shape[1]), np.float32), 0
    for one in range(len(left)):
        for other in range(one + 1 if same else len(right)):
            a, b, product = left[one], right[other], products[place]
            for row in range(len(product)):
                product[row] = a[row] * b[row]
            place += 1
    return products


@compiled
def _spread(first: np.ndarray, mixed: np.ndarray, last: np.ndarray, matrix: np.ndarray) -> None:
    """From the distinct entries to the whole matrix."""
    inputs, units = mixed.shape[1], len(mixed) // len(last)
    cut = units * inputs
    for unit in range(units):
        for line in range(inputs):
            weight = unit * inputs + line
            for other in range(units):
                sums, block = first[_pair(unit, other)], matrix[weight, other * inputs :]
                for beside in range(inputs):
                    block[beside] = sums[_pair(line, beside)]
            for output in range(len(last)):
                value = mixed[output * units + unit, line]
                matrix[weight, cut + output] = matrix[cut + output, weight] = value
    for output in range(len(last)):
        copy_line(last[output], matrix[cut + output][cut:])


@compiled
def _pair(one: int, other: int) -> int:
    """The place of two numbers, in either order, among (0, 0), (1, 0), (1, 1), (2, 0) and so on."""
    high, low = max(one, other), min(one, other)
    return high * (high + 1) // 2 + low
