"""Compiled loops for networks with one target in float32: loss, gradient, Adam and curvature.

On such small networks, torch spends most of its time between operations and in passes over memory.
"""

from math import comb, perm

import numpy as np

from lagwise.core.compiling import compiled, vectorised
from lagwise.optim.algebra import (
    LEFT_LINES,
    ONE,
    RIGHT_LINES,
    TWO,
    VECTOR_LENGTH,
    ZERO,
    add_dots,
    add_multiple,
    copy_line,
    multiply,
    padded,
)

# So many rows of a network's inputs and neurons fit the processor's nearest cache.
MOST_ROWS = 256

NO_LIMIT = np.float32(np.inf)
# With P(z) / P(-z) for exp(2 z), after Padé, tanh(z) is the odd part of P over its even part.
# Unlike the library's tanh, this compiles to vector operations. It is off by at most 4e-7.
DEGREE = 11
PADE = tuple(np.float32(2**n * comb(DEGREE, n) / perm(2 * DEGREE, n)) for n in range(DEGREE + 1))
ABOVE, BELOW = PADE[::-2], PADE[-2::-2]
SATURATED = np.float32(7.45)


@vectorised
def evaluate(
    weights: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    decay: np.ndarray,
    count: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    penalised: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    units: int,
    huber: np.float32,
) -> None:
    """Fills `loss` and `gradient`. The rest is as in `NetworkObjective`."""
    groups, members, _ = weights.shape
    inputs = columns.shape[1]
    cut, height, width = units * inputs, padded(units, LEFT_LINES), padded(inputs, RIGHT_LINES)
    buffer = np.empty((width + height + 2) * MOST_ROWS, np.float32)
    first = np.zeros((members, height, width), np.float32)
    first_gradient = np.empty_like(first)
    for group in range(groups):
        group_weights, group_gradient, errors = weights[group], gradient[group], loss[group]
        errors.fill(ZERO)
        group_gradient.fill(ZERO)
        first_gradient.fill(ZERO)
        for member in range(members):
            for unit in range(units):
                copy_line(group_weights[member, unit * inputs :][:inputs], first[member, unit])
        for start in range(0, x.shape[1], MOST_ROWS):
            rows = min(x.shape[1] - start, MOST_ROWS)
            length = padded(rows, VECTOR_LENGTH)
            lines = buffer[: (width + height + 2) * length].reshape(-1, length)
            read, hidden, truth, force = lines[:width], lines[width:-2], lines[-2], lines[-1]
            # A row that only pads has no truth, and a line that only pads has no weights.
            for row in range(rows, length):
                truth[row] = np.nan
                for line in range(width):
                    read[line, row] = ZERO
            copy_line(y[targets[group, 0], start:], truth)
            for line in range(width):
                copy_line(x[columns[group, min(line, inputs - 1)], start:], read[line])
            for member in range(members):
                layer, output = hidden[:units], group_weights[member, cut:]
                multiply(first[member], read, hidden)
                errors[member] += _forward(layer, output, truth, huber, force)
                _backward(layer, output, force, group_gradient[member, cut:])
                add_dots(hidden, read, length, first_gradient[member])
        for member in range(members):
            slopes = group_gradient[member]
            for unit in range(units):
                copy_line(first_gradient[member, unit, :inputs], slopes[unit * inputs :])
            penalty = _penalise(
                group_weights[member], penalised, decay[group], count[group], slopes
            )
            errors[member] = (errors[member] + penalty) / count[group]


@vectorised
def adam(
    weights: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    gradient: np.ndarray,
    rate: float,
    number: int,
    beta1: float,
    beta2: float,
    epsilon: float,
) -> None:
    """Adam's update with this `number`, from 1 on, in place on flat arrays."""
    stride = np.float32(rate / (1 - beta1**number))
    correction, floor = np.float32((1 - beta2**number) ** -0.5), np.float32(epsilon)
    first, second = np.float32(1 - beta1), np.float32(1 - beta2)
    for place in range(len(weights)):
        slope = gradient[place]
        mean[place] += first * (slope - mean[place])
        square[place] += second * (slope * slope - square[place])
        weights[place] -= stride * mean[place] / (np.sqrt(square[place]) * correction + floor)


@vectorised
def _forward(
    layer: np.ndarray, output: np.ndarray, truth: np.ndarray, huber: np.float32, force: np.ndarray
) -> np.float32:
    """The summed error. `layer` gets the activations, and `force` half each error's derivative."""
    neurons, rows = len(output) - 1, len(truth)
    for row in range(rows):
        force[row] = output[neurons] - truth[row]
    for number in range(neurons):
        neuron, weight = layer[number], output[number]
        for row in range(rows):
            neuron[row] = _tanh(neuron[row])
            force[row] += weight * neuron[row]
    if len(layer) > neurons:
        add_multiple(layer[neurons], ONE, force)
    total = ZERO
    for row in range(rows):
        residual = ZERO if np.isnan(truth[row]) else force[row]
        force[row] = slope = _clip(residual, huber)
        total += slope * (TWO * residual - slope)
    return total


@vectorised
def _backward(
    layer: np.ndarray, output: np.ndarray, force: np.ndarray, output_gradient: np.ndarray
) -> None:
    """Adds to `output_gradient`, and overwrites `layer` with the gradient of each unit's sum."""
    neurons = len(output) - 1
    for number in range(neurons):
        neuron, weight, total = layer[number], output[number], ZERO
        for row in range(len(force)):
            total += force[row] * neuron[row]
            neuron[row] = weight * force[row] * (ONE - neuron[row] * neuron[row])
        output_gradient[number] += total
    total = ZERO
    for row in range(len(force)):
        total += force[row]
    output_gradient[neurons] += total
    if len(layer) > neurons:
        copy_line(force, layer[neurons])


@vectorised
def _penalise(
    weights: np.ndarray,
    penalised: np.ndarray,
    decay: np.float32,
    count: np.float32,
    gradient: np.ndarray,
) -> np.float32:
    """The weights' penalty. It also completes the gradient, from half that of the summed error."""
    total, factor = ZERO, TWO / count
    for number in range(len(weights)):
        pull = decay * penalised[number] * weights[number]
        total += pull * weights[number]
        gradient[number] = factor * (gradient[number] + pull)
    return total


@compiled
def _tanh(z: np.float32) -> np.float32:
    z = _clip(z, SATURATED)
    return z * _polynomial(ABOVE, z * z) / _polynomial(BELOW, z * z)


@compiled
def _polynomial(coefficients: tuple[np.floating, ...], x: np.floating) -> np.floating:
    """By Horner's rule, the highest power first."""
    total = coefficients[0]
    for place in range(1, len(coefficients)):
        total = total * x + coefficients[place]
    return total


@compiled
def _clip(value: np.float32, limit: np.float32) -> np.float32:
    value = limit if value > limit else value
    return -limit if value < -limit else value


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
    """Fills `matrices` with each member's J'J. The rest is as in `NetworkObjective`, by member.

    The entry for two weights of the first layer is a sum over rows of two units' slopes times two
    inputs. It is the same if the units are swapped, or the inputs, so a quarter of them give all.
    Rows with no truth, such as those that a fold holds out, are passed over.
    """
    inputs = columns.shape[1]
    cut = units * inputs
    outputs = weights.shape[1] - cut
    for member in range(len(weights)):
        observed = np.flatnonzero(~np.isnan(y[targets[member, 0]])).view(np.uint64)
        first, mixed = _blocks(_pair(units, 0), _pair(inputs, 0)), _blocks(outputs * units, inputs)
        last, layer = _blocks(outputs, outputs), _blocks(units, inputs)
        for unit in range(units):
            copy_line(weights[member, unit * inputs :][:inputs], layer[unit])
        for start in range(0, len(observed), MOST_ROWS):
            rows = observed[start : start + MOST_ROWS]
            read = _taken(x, columns[member], rows)
            truth = _taken(y, targets[member], rows)[0]
            length = len(truth)
            sums = np.empty((len(layer), length), np.float32)
            multiply(layer, read, sums)
            slopes = sums[:units]
            hidden = np.zeros((max(last.shape), length), np.float32)
            _derivatives(weights[member, cut:], slopes, truth, len(rows), huber, hidden)
            input_products = _products(read[:inputs], read[:inputs], True, first.shape[1])
            add_dots(_products(slopes, slopes, True, len(first)), input_products, length, first)
            add_dots(_products(hidden[:outputs], slopes, False, len(mixed)), read, length, mixed)
            add_dots(hidden[: len(last)], hidden[: last.shape[1]], length, last)
        _spread(first, mixed, last, units, inputs, matrices[member])


@compiled
def _blocks(left: int, right: int) -> np.ndarray:
    return np.zeros((padded(left, LEFT_LINES), padded(right, RIGHT_LINES)), np.float32)


@compiled
def _taken(table: np.ndarray, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`table[lines][:, rows]`, padded with zeros to whole blocks and vectors."""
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
    _forward(slopes, output, truth, NO_LIMIT, root)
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
    """Each line of `left` times each of `right`; if the two are the `same`, each `_pair` once.

    Zeros pad them to so many `lines`.
    """
    products = np.empty((lines, left.shape[1]), np.float32)
    place = 0
    for i in range(len(left)):
        for j in range(i + 1 if same else len(right)):
            for row in range(left.shape[1]):
                products[place, row] = left[i, row] * right[j, row]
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
    """Fills the whole symmetric `matrix` from its distinct entries."""
    cut, pairs = units * inputs, np.empty(inputs, np.uint64)
    for line in range(inputs):
        for beside in range(inputs):
            pairs[beside] = _pair(line, beside)
        for unit, weight in enumerate(range(line, cut, inputs)):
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
def _pair(i: int, j: int) -> int:
    """The place of two numbers, in either order, among (0, 0), (1, 0), (1, 1), (2, 0) and so on."""
    high, low = max(i, j), min(i, j)
    return high * (high + 1) // 2 + low
