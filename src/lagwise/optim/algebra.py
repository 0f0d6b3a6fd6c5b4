"""Products of small float32 matrices, for compiled loops.

BLAS first copies both sides into its own layout, which on such sizes takes as long as the product.
Here three lines of the left side meet four of the right at once, so that twelve numbers stay in
the processor's registers. Callers pad the sides to whole blocks of lines.
"""

import numpy as np

from lagwise.core.compiling import compiled, vectorised

LEFT_LINES, RIGHT_LINES = 3, 4
# A line that is padded to a multiple of this ends on a whole vector.
VECTOR_LENGTH = 16
# A plain number would turn the arithmetic to float64.
ZERO, ONE, TWO = np.array([0, 1, 2], np.float32)


@compiled
def padded(length: int, multiple: int) -> int:
    return -(-length // multiple) * multiple


@compiled
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """`out = left @ right`."""
    out.fill(ZERO)
    for i in range(0, len(left), LEFT_LINES):
        for j in range(0, len(right), RIGHT_LINES):
            factors = _four(left, i, j), _four(left, i + 1, j), _four(left, i + 2, j)
            for n in range(right.shape[1]):
                p, q, r, t = right[j, n], right[j + 1, n], right[j + 2, n], right[j + 3, n]
                for line in range(LEFT_LINES):
                    a, b, c, d = factors[line]
                    out[i + line, n] = out[i + line, n] + a * p + b * q + c * r + d * t


@vectorised
def add_dots(left: np.ndarray, right: np.ndarray, length: int, out: np.ndarray) -> None:
    """Adds `left[:, :length] @ right[:, :length].T` to the top left of `out`."""
    for i in range(0, len(left), LEFT_LINES):
        for j in range(0, len(right), RIGHT_LINES):
            p = q = r = t = ZERO, ZERO, ZERO
            for n in range(length):
                terms = left[i, n], left[i + 1, n], left[i + 2, n]
                # One line of the right side at a time, as no register is left for a second.
                p = _added(p, terms, right[j, n])
                q = _added(q, terms, right[j + 1, n])
                r = _added(r, terms, right[j + 2, n])
                t = _added(t, terms, right[j + 3, n])
            for column, sums in enumerate((p, q, r, t), j):
                for line, total in enumerate(sums, i):
                    out[line, column] += total


@compiled
def _four(table: np.ndarray, line: int, start: int) -> tuple[np.float32, ...]:
    row = table[line]
    return row[start], row[start + 1], row[start + 2], row[start + 3]


@vectorised
def _added(sums: tuple, terms: tuple, factor: np.float32) -> tuple:
    (a, b, c), (x, y, z) = sums, terms
    return a + x * factor, b + y * factor, c + z * factor


# numba's own assignments to slices are several times slower than these loops.
@compiled
def copy_line(source: np.ndarray, destination: np.ndarray) -> None:
    """As far as the shorter one goes."""
    for place in range(min(len(source), len(destination))):
        destination[place] = source[place]


@compiled
def add_multiple(source: np.ndarray, factor: np.float32, destination: np.ndarray) -> None:
    for place in range(len(destination)):
        destination[place] += factor * source[place]
