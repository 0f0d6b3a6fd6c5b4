import numpy as np
import pytest

from lagwise.optim.algebra import add_dots, multiply, solve_damped


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize(("left", "right", "length"), [(3, 4, 1), (6, 12, 37), (18, 20, 256)])
def test_small_products_agree_with_numpy(left, right, length):
    weights, lines, out = normal(left, right), normal(right, length), normal(left, length)
    multiply(weights, lines, out)
    np.testing.assert_allclose(out, weights @ lines, atol=1e-5)

    total, part = weights.copy(), length - length // 4
    add_dots(out, lines, part, total)
    np.testing.assert_allclose(total, weights + out[:, :part] @ lines[:, :part].T, atol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 5, 6, 7, 8, 12, 13, 47, 130])
def test_damped_systems_are_solved_and_the_others_are_left_alone(size):
    roots, sides = normal(5, size, 2 * size), normal(5, size)
    systems, damping = roots @ roots.mT, np.arange(1, 6, dtype=np.float32)
    systems[0, -1, -1], systems[2, 0, 0] = -10, np.nan
    solutions = np.zeros_like(sides)
    solve_damped(np.array([0, 1, 2, 4]), systems, damping, sides, solutions)
    for number in (1, 4):
        exact = np.linalg.solve(systems[number] + damping[number] * np.eye(size), sides[number])
        np.testing.assert_allclose(solutions[number], exact, atol=1e-5)
    assert not solutions[[0, 2, 3]].any()
