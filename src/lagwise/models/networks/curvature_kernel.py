"""The Gauss-Newton matrices of networks with one target, in float32, as one compiled loop.

The entry for two weights of the first layer is a sum over rows of two units' slopes times two
inputs. It is the same if the units are swapped, or the inputs, so a quarter of them give all.
Rows with no truth, such as those that a fold holds out, are passed over.
"""

import numpy as np

from lagwise.models.networks.kernel import MOST_ROWS, forward
from lagwise.runtime.compiling import compiled, vectorised
from lagwise.runtime.products import (
    LEFT_LINES,
    ONE,
    RIGHT_LINES,
    VECTOR_LENGTH,
    ZERO,
    add_dots,
    copy_line,
    multiply,
    padded,
)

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
    first, mixed = _blocks(_pair(units, 0), _pair(inputs, 0)), _blocks(outputs * units, inputs)
    last, layer = _blocks(outputs, outputs), _blocks(units, inputs)
    observed = np.empty(y.shape[1], np.uint64)
    for member in range(len(weights)):
        own, count = weights[member], 0
        for row in range(len(observed)):
            observed[count] = row
            count += not np.isnan(y[targets[member, 0], row])
        for unit in range(units):
            copy_line(own[unit * inputs :][:inputs], layer[unit])
        for total in (first, mixed, last):
            total.fill(ZERO)
        for start in range(0, count, MOST_ROWS):
            rows = observed[start : min(start + MOST_ROWS, count)]
            read, truth = _taken(x, columns[member], rows), _taken(y, targets[member], rows)[0]
            length = len(truth)
            sums = np.empty((len(layer), length), np.float32)
            multiply(layer, read, sums)
            slopes, hidden = sums[:units], np.zeros((max(last.shape), length), np.float32)
            _derivatives(own[cut:], slopes, truth, len(rows), huber, hidden)
            of_inputs = _products(read[:inputs], read[:inputs], True, first.shape[1])
            add_dots(_products(slopes, slopes, True, len(first)), of_inputs, length, first)
            add_dots(_products(hidden[:outputs], slopes, False, len(mixed)), read, length, mixed)
            add_dots(hidden[: len(last)], hidden[: last.shape[1]], length, last)
        _spread(first, mixed, last, units, inputs, matrices[member])


@compiled
def _blocks(left: int, right: int) -> np.ndarray:
    return np.zeros((padded(left, LEFT_LINES), padded(right, RIGHT_LINES)), np.float32)


@compiled
def _taken(table: np.ndarray, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Padded with zeros both ways."""
    shape = padded(len(lines), RIGHT_LINES), padded(len(rows), VECTOR_LENGTH)
    taken = np.zeros(shape, np.float32)
    for line in range(len(lines)):
        source, destination = table[lines[line]], taken[line]
        for row in range(len(rows)):
            destination[row] = source[rows[row]]
    return taken


@vectorised
def _derivatives(
    output: np.ndarray,
    slopes: np.ndarray,
    truth: np.ndarray,
    rows: int,
    huber: np.float32,
    hidden: np.ndarray,
) -> None:
    """Turns each unit's sums in `slopes` into the forecast's derivatives by them.

    `hidden` gets those by each output weight and the bias. Each of the first `rows` is scaled by
    the root of its weight in the loss, and the padding by zero.
    """
    neurons = len(output) - 1
    root = hidden[neurons]
    forward(slopes, output, truth, NO_LIMIT, root)
    for row in range(len(root)):
        size = abs(root[row])
        root[row] = ZERO if row >= rows else np.sqrt(huber / size) if size > huber else ONE
    for unit in range(neurons):
        slope, value, weight = slopes[unit], hidden[unit], output[unit]
        for row in range(len(root)):
            value[row] = slope[row] * root[row]
            slope[row] = weight * (ONE - slope[row] * slope[row]) * root[row]
    if len(slopes) > neurons:  # the skip path
        copy_line(root, slopes[neurons])


@vectorised
def _products(left: np.ndarray, right: np.ndarray, same: bool, lines: int) -> np.ndarray:
    """Of each line of one with each of the other; if they are the `same`, of each `_pair` once.

    Zeros pad them to so many `lines`.
    """
    products, place = np.empty((lines, left.shape[1]), np.float32), 0
    for one in range(len(left)):
        for other in range(one + 1 if same else len(right)):
            for row in range(left.shape[1]):
                products[place, row] = left[one, row] * right[other, row]
            place += 1
    products[place:].fill(ZERO)
    return products


@compiled
def _spread(
    first: np.ndarray,
    mixed: np.ndarray,
    last: np.ndarray,
    units: int,
    inputs: int,
    matrix: np.ndarray,
) -> None:
    """From the distinct entries to the whole matrix."""
    cut, pairs = units * inputs, np.empty(inputs, np.uint64)
    for line in range(inputs):
        for beside in range(inputs):
            pairs[beside] = _pair(line, beside)
        for unit in range(units):
            weight = unit * inputs + line
            for other in range(units):
                sums, block = first[_pair(unit, other)], matrix[weight, other * inputs :]
                for beside in range(inputs):
                    block[beside] = sums[pairs[beside]]
            for output in range(len(matrix) - cut):
                value = mixed[output * units + unit, line]
                matrix[weight, cut + output] = matrix[cut + output, weight] = value
    for output in range(len(matrix) - cut):
        copy_line(last[output], matrix[cut + output][cut:])


@compiled
def _pair(one: int, other: int) -> int:
    """The place of two numbers, in either order, among (0, 0), (1, 0), (1, 1), (2, 0) and so on."""
    high, low = max(one, other), min(one, other)
    return high * (high + 1) // 2 + low
