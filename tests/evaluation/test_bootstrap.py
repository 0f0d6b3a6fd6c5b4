import numpy as np
import pytest

from lagwise.evaluation.bootstrap import bootstrap_mse


def test_matches_resampling():
    random = np.random.default_rng(0)
    errors = random.normal(size=10)
    resampled = np.mean(random.choice(errors, (100_000, 10)) ** 2, axis=1)
    assert bootstrap_mse(errors) == pytest.approx((resampled.mean(), resampled.std()), rel=0.01)


def test_missing_errors_are_ignored():
    assert bootstrap_mse(np.array([2, np.nan, -2])) == (4, 0)
    assert np.isnan(bootstrap_mse(np.array([np.nan]))).all()
