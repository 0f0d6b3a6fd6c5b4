import numpy as np
import pytest

from lagwise import Forecaster, LagwiseError, Recipe


def test_more_lags_than_candidates_need_features():
    values = np.random.default_rng(0).normal(50, 1, 5100)
    with pytest.raises(LagwiseError, match=r"5,000 candidate inputs.*plain_lags=false"):
        Forecaster(1, 5001).fit(values)
    recipe = Recipe(plain_lags=False, validate=False)
    model = Forecaster(1, 5001, model="linear", features=["statistics"], recipe=recipe).fit(values)
    assert model.predict()["forecast"][0] == pytest.approx(50, abs=1)
