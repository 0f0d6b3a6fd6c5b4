import numpy as np
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.features.generated import Projection


def table(rows, spreads):
    """Centred rows whose principal components have exactly these relative spreads."""
    random = np.random.default_rng(0)
    noise = random.normal(size=(rows, len(spreads)))
    scores = np.linalg.qr(noise - noise.mean(axis=0))[0] * spreads
    return scores @ np.linalg.qr(random.normal(size=(8, len(spreads))))[0].T, scores


@pytest.mark.parametrize("rows", [6, 100])
def test_planted_components_are_recovered_up_to_sign(rows):
    x, scores = table(rows, [5, 3, 1])
    found = Projection.learn(x + 2, 2).apply(x + 2)
    np.testing.assert_allclose(np.abs(found), np.abs(scores[:, :2]), atol=1e-9)


@pytest.mark.parametrize(("components", "size"), [(1, 1), (50, 3), (0.7, 1), (0.95, 2), (1.0, 3)])
def test_size_follows_the_count_or_share_but_not_beyond_the_rank(components, size):
    assert Projection.learn(table(100, [5, 3, 1])[0], components).axes.shape[1] == size


def test_constant_data_keeps_one_component_of_zeros():
    x = np.zeros((3, 4))
    assert Projection.learn(x, 0.9).apply(x).tolist() == [[0], [0], [0]]


@pytest.mark.parametrize("components", [0, -1, 1.5, True, "all", float("nan")])
def test_bad_components_are_refused(components):
    with pytest.raises(LagwiseError, match="pca must be"):
        Forecaster(pca=components).plan()
