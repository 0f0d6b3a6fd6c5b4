import numpy as np
import pytest

from lagwise.optim.algebra import add_dots, multiply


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
