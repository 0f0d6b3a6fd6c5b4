import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, Recipe


@pytest.fixture(scope="session")
def table():
    """Hourly, across a change of the clocks. `y` depends on its lags 1 and 4 alone."""
    random = np.random.default_rng(0)
    y = random.normal(size=300)
    for now in range(4, len(y)):
        y[now] += 0.3 * y[now - 1] - 0.6 * y[now - 4]
    time = pd.date_range("2021-10-19", periods=len(y), freq="h", tz="Europe/Helsinki")
    return pd.DataFrame({"time": time, "y": 50 + y})


@pytest.fixture(scope="session")
def small():
    """Makes a forecaster that fits in a moment."""

    def make(**settings):
        recipe = Recipe(level="none", transform="none", calendar=False)
        defaults = {"horizon": 3, "lags": 6, "model": "linear", "levels": (80, 95)}
        return Forecaster(**defaults | {"recipe": recipe} | settings)

    return make
