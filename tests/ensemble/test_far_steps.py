"""Long horizons, and when the defaults take the quantile network."""

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.ensemble.folds import earned
from lagwise.optim import Adam
from planted import hourly


def networks_in(member):
    return sum(len(pipeline.models) for pipeline in member.pipelines)


def test_far_steps_share_one_network_which_follows_the_season_and_a_known_column():
    table = hourly(2600)
    table["load"] -= 2 * np.roll(table["wind"], 2)
    f = Forecaster(200, optimizer=Adam(200))
    f.fit(table[:2400], "load", time="time", known="temperature")
    members = {member.model: member for member in f.fitted_.members}
    assert networks_in(members["mlp"]) == 48 + 1
    assert len(members["mlp"].outputs) == 200
    forecast = f.predict(future=table[2400:][["time", "temperature"]])["forecast"]
    # The noise alone has a mean size of 0.24, and the temperature's effect one of 2.4.
    assert np.abs(forecast - table["load"][2400:].to_numpy())[48:].mean() < 0.4
    assert set(f.settings_["step"]) == set(range(1, 201))


def test_a_named_model_keeps_a_fit_for_each_step():
    f = Forecaster(60, model="linear").fit(hourly(500), "load", time="time")
    assert networks_in(f.fitted_.members[0]) == 60


def test_the_defaults_widen_the_intervals_where_a_known_column_says_so():
    random = np.random.default_rng(0)
    windy = (random.random(3004) < 0.5) * 1.0
    windy[-4:] = 0, 1, 0, 1
    table = pd.DataFrame({"y": random.normal(20, 1 + 3 * windy), "windy": windy})
    table.loc[3000:, "y"] = np.nan
    forecast = Forecaster(4).fit(table, "y", known="windy").predict(levels=[80])
    widths = (forecast["upper_80"] - forecast["lower_80"]) / (2 * 1.2816)
    np.testing.assert_allclose(widths, [1, 4, 1, 4], rtol=0.35)


@pytest.mark.parametrize(
    ("weight", "error", "kept"), [(0.3, -1.0, True), (0.05, -1.0, False), (0.3, 2.0, False)]
)
def test_an_optional_member_needs_weight_and_must_do_no_harm(weight, error, kept):
    weights, errors = np.array([1 - weight, weight]), np.array([[1.0], [error]])
    found = earned(weights, errors, np.array([False, True]))
    assert found.tolist() == (weights.tolist() if kept else [1, 0])
