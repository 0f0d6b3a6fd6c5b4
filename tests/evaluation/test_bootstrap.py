import numpy as np
import pytest

from lagwise.core.errors import LagwiseError
from lagwise.evaluation.bootstrap import bootstrap_mse


def test_matches_the_standard_error_of_a_mean():
    errors = np.random.default_rng(0).normal(size=1500)
    mean, spread = bootstrap_mse(errors)
    assert mean == pytest.approx(np.mean(errors**2), rel=0.01)
    assert spread == pytest.approx(np.std(errors**2) / np.sqrt(1500), rel=0.1)


def test_the_seed_decides_the_result():
    errors = np.arange(20.0)
    assert bootstrap_mse(errors, seed=1) == bootstrap_mse(errors, seed=1) != bootstrap_mse(errors)


def test_missing_errors_are_ignored():
    assert bootstrap_mse(np.array([2, np.nan, -2])) == (4, 0)
    assert np.isnan(bootstrap_mse(np.array([np.nan]))).all()


def test_one_replication_is_refused():
    with pytest.raises(LagwiseError, match="replications"):
        bootstrap_mse(np.ones(3), replications=1)
