"""The loss and gradient of networks with one target, in float32, as one compiled loop.

On such small networks, torch spends most of its time between operations and in passes over memory.
"""

import numpy as np
from numpy.polynomial import Polynomial

from lagwise.runtime.compiling import compiled, vectorised
from lagwise.runtime.products import (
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


def _lambert_fraction(last: int, dtype: type) -> list[tuple[np.floating, ...]]:
    """tanh(z) / z = 1 / (1 + z^2 / (3 + z^2 / (5 + ...))), as a ratio of polynomials in z^2."""
    above, below = Polynomial([1]), Polynomial([last])
    for odd in range(last - 2, 0, -2):
        above, below = below, odd * below + Polynomial([0, 1]) * above
    return [tuple((own.coef[::-1] / own.coef[0]).astype(dtype)) for own in (above, below)]


# Unlike the library's tanh, this compiles to vector operations. It is off by at most 4e-7.
ABOVE, BELOW = _lambert_fraction(21, np.float32)
SATURATED = np.float32(7.45)
EXACT_ABOVE, EXACT_BELOW = _lambert_fraction(21, np.float64)


@compiled
def activate(sums: np.ndarray) -> None:
    """The tanh of a line of float64 in place, exact but for rounding."""
    for place in range(len(sums)):
        # The fraction is exact for an eighth of the argument, which is then doubled three times.
        z = _clip(sums[place], 20.0) / 8
        above, below = EXACT_ABOVE[0], EXACT_BELOW[0]
        for power in range(1, len(EXACT_ABOVE)):
            above, below = (
                above * (z * z) + EXACT_ABOVE[power],
                below * (z * z) + EXACT_BELOW[power],
            )
        above *= z
        for _ in range(3):
            above, below = 2 * above * below, above * above + below * below
        sums[place] = above / below


@vectorised
def evaluate(
    weights: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    decay: np.ndarray,
    count: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    penalised: np.ndarray,
    units: int,
    huber: np.float32,
) -> None:
    """Fills `loss` and `gradient`. The rest is as in `NetworkObjective`."""
    (groups, members, _), inputs = weights.shape, columns.shape[1]
    cut, height, width = units * inputs, padded(units, LEFT_LINES), padded(inputs, RIGHT_LINES)
    room = np.empty((width + height + 2) * MOST_ROWS, np.float32)
    first = np.zeros((members, height, width), np.float32)
    of_first = np.empty_like(first)
    for group in range(groups):
        own, of_own = weights[group], gradient[group]
        loss[group].fill(ZERO)
        of_own.fill(ZERO)
        of_first.fill(ZERO)
        for member in range(members):
            for unit in range(units):
                copy_line(own[member, unit * inputs :][:inputs], first[member, unit])
        for start in range(0, x.shape[1], MOST_ROWS):
            rows = min(x.shape[1] - start, MOST_ROWS)
            length = padded(rows, VECTOR_LENGTH)
            lines = room[: (width + height + 2) * length].reshape(-1, length)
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
                layer, output = hidden[:units], own[member, cut:]
                multiply(first[member], read, hidden)
                loss[group, member] += forward(layer, output, truth, huber, force)
                _backward(layer, output, force, of_own[member, cut:])
                add_dots(hidden, read, length, of_first[member])
        for member in range(members):
            for unit in range(units):
                copy_line(of_first[member, unit, :inputs], of_own[member, unit * inputs :])
            penalty = _penalise(own[member], penalised, decay[group], count[group], of_own[member])
            loss[group, member] = (loss[group, member] + penalty) / count[group]


@vectorised
def adam(
    weights: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    gradient: np.ndarray,
    rate: float,
    number: int,
    betas: tuple[float, float],
    epsilon: float,
) -> None:
    """Adam's update with this `number`, from 1 on, in place. The arrays must be contiguous."""
    stride = np.float32(rate / (1 - betas[0] ** number))
    correction, floor = np.float32((1 - betas[1] ** number) ** -0.5), np.float32(epsilon)
    first, second = np.float32(1 - betas[0]), np.float32(1 - betas[1])
    weights, mean, square = weights.reshape(-1), mean.reshape(-1), square.reshape(-1)
    gradient = gradient.reshape(-1)
    for place in range(len(weights)):
        mean[place] += first * (gradient[place] - mean[place])
        square[place] += second * (gradient[place] * gradient[place] - square[place])
        weights[place] -= stride * mean[place] / (np.sqrt(square[place]) * correction + floor)


@compiled
def deal(
    lines: np.ndarray, start: int, stop: int, rows: np.ndarray, cuts: np.ndarray, blocks: np.ndarray
) -> None:
    """Copies the lines from `start` to `stop` into minibatches, each line while it is in the cache.

    `cuts` parts the `rows` into minibatches, which lie end to end in `blocks` as (lines, rows).
    """
    for number in range(start, stop):
        line = lines[number]
        for batch in range(len(cuts) - 1):
            own = rows[cuts[batch] : cuts[batch + 1]]
            copy = blocks[cuts[batch] * len(lines) + number * len(own) :]
            for place in range(len(own)):
                copy[place] = line[own[place]]


@vectorised
def forward(
    layer: np.ndarray, output: np.ndarray, truth: np.ndarray, huber: np.float32, force: np.ndarray
) -> np.float32:
    """The summed error. It leaves the activations in `layer`, and half its slopes in `force`."""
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
    layer: np.ndarray, output: np.ndarray, force: np.ndarray, of_output: np.ndarray
) -> None:
    """Adds to the output weights' gradient, and leaves in `layer` that of each unit's sum."""
    neurons = len(output) - 1
    for number in range(neurons):
        neuron, weight, total = layer[number], output[number], ZERO
        for row in range(len(force)):
            total += force[row] * neuron[row]
            neuron[row] = weight * force[row] * (ONE - neuron[row] * neuron[row])
        of_output[number] += total
    total = ZERO
    for row in range(len(force)):
        total += force[row]
    of_output[neurons] += total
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
    square, above, below = z * z, ABOVE[0], BELOW[0]
    for power in range(1, len(ABOVE)):
        above, below = above * square + ABOVE[power], below * square + BELOW[power]
    return z * above / below


@compiled
def _clip(value: np.float32, limit: np.float32) -> np.float32:
    value = limit if value > limit else value
    return -limit if value < -limit else value
