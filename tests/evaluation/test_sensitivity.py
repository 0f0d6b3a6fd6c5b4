import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from planted import BRIEF, PLAIN, TINY, autoregression, linear

VALUES = pd.Series(autoregression({1: 0.6, 3: -0.3}, 4000), name="y")


def test_a_linear_models_shares_are_its_squared_weights():
    table = linear(horizon=1).fit(VALUES).sensitivity_.set_index("input")
    assert table["ssd"].to_dict() == pytest.approx({"y lag 1": 0.8, "y lag 3": 0.2}, abs=0.04)


@pytest.mark.parametrize("model", [TINY, "experts", "mixture"])
def test_derivatives_equal_finite_differences_of_the_forecast(model):
    history = VALUES[:300]
    forecaster = Forecaster(2, 3, selector="none", model=model, optimizer=BRIEF, recipe=PLAIN)
    newest = forecaster.fit(history).partial_derivatives(history, step=2).tail(3)
    assert newest["value"].tolist() == history[:-4:-1].tolist()
    for lag, derivative in enumerate(newest["derivative"], start=1):
        nudge = 1e-5 * (history.index == 300 - lag)
        up, down = (forecaster.predict(history + d)["forecast"][1] for d in (nudge, -nudge))
        # Inputs and target are the same series, so standardising changes the slope very little.
        assert derivative == pytest.approx((up - down) / 2e-5, rel=0.02)


def test_shares_are_the_bootstrap_mean_of_the_normalised_sums():
    forecaster = Forecaster(1, 3, selector="none", model=TINY, optimizer=BRIEF, recipe=PLAIN)
    forecaster.fit(VALUES[:300] ** 2)
    derivatives = forecaster.partial_derivatives()
    sums = (derivatives["derivative"] ** 2).groupby(derivatives["input"]).sum()
    table = forecaster.sensitivity()
    np.testing.assert_allclose(table["ssd"], sums / sums.sum(), atol=0.005)
    assert (table["ssd_std"] > 0).all()


def test_nearest_neighbours_have_no_sensitivities():
    with pytest.raises(LagwiseError, match="no derivatives"):
        linear(model="knn").fit(VALUES[:100]).sensitivity()
