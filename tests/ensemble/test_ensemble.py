"""The ensemble's weights, and the contract by which any kind of member joins it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from lagwise import Forecaster, Recipe
from lagwise.ensemble.folds import VALIDATION_STRENGTH, ensemble_weights
from lagwise.forecasting.member import Member, forecast_members
from lagwise.forecasting.pipelines import Pipeline
from lagwise.members import Method
from lagwise.models import KNN
from planted import STRATEGIES, autoregression, quick


def test_weights_cancel_opposite_errors_and_leave_a_bad_member_standing_by():
    noise = np.random.default_rng(0).normal(size=(2, 5000))
    weights = ensemble_weights(np.array([noise[0], -noise[0], 5 * noise[1]]), 500, np.ones(3))
    np.testing.assert_allclose(weights, [0.5, 0.5, 0], atol=0.01)


@pytest.mark.parametrize("horizons", [0.5, 5, 50])
def test_weights_minimise_their_objective(horizons):
    errors, prior = (
        np.random.default_rng(0).normal(size=(2, 2000)) * [[1], [2]],
        np.array([0.3, 0.7]),
    )

    def objective(first):
        weights = np.array([first, 1 - first])
        fit = VALIDATION_STRENGTH * horizons * np.log(np.abs(weights @ errors).mean())
        return fit + weights @ np.log(weights / prior)

    best = minimize_scalar(objective, bounds=(0.001, 0.999), method="bounded").x
    assert ensemble_weights(errors, horizons, prior)[0] == pytest.approx(best, abs=0.01)


@given(
    members=st.integers(2, 40),
    horizons=st.floats(0.1, 1000),
    size=st.sampled_from([0, 1e-30, 1, 1e150]),
)
def test_any_number_of_similar_members_get_weights_that_sum_to_one(members, horizons, size):
    random = np.random.default_rng(members)
    errors = size * (random.normal(size=300) + 0.01 * random.normal(size=(members, 300)))
    weights = ensemble_weights(errors, horizons, np.ones(members))
    assert weights.sum() == pytest.approx(1)
    assert (weights > 0).all()


def test_weights_follow_a_drift_that_the_leading_member_cannot():
    noise = np.random.default_rng(0).normal(size=800)
    level = 100 + 0.3 * (np.arange(800) - 600).clip(0)
    forecaster = quick(horizon=3, recipe=Recipe(level="none")).fit((level + noise)[:600])
    assert sum(one.weight for one in forecaster.fitted_.members if one.trained) > 0.3
    found = forecaster.evaluate(level + noise, 700).overall
    # Noise alone costs 0.8, and the trained members are off by 30 or more.
    assert found["mae"] < 1.5


def test_a_member_gains_no_weight_from_rows_that_it_learned_by_heart():
    forecaster = Forecaster(20, 4, selector="none", model=KNN(1), recipe=Recipe(blend=True))
    ensemble = forecaster.fit(autoregression({1: 0.0}, 1000)).fitted_
    panel = forecaster.history_
    blend = ensemble.blend(panel.schema.targets[0], panel, panel.ends)
    assert "knn" in ensemble.members[1].description
    assert blend.weights[1, 0] < 1.2 * ensemble.members[1].weight


@dataclass(frozen=True, eq=False)
class Constant(Pipeline):
    value: float
    spread: float | None
    asked: list

    def used(self):
        return ((output, []) for output in self.outputs)

    def quantiles(self, panel, origins, probabilities):
        if self.spread is not None:
            own = norm(self.value, self.spread).ppf(probabilities)[:, None, None]
            return np.tile(own, (1, len(origins), len(self.outputs)))

    def _forecast(self, panel, origins, bounds):
        self.asked.append(len(origins))
        return np.full((len(origins), len(self.outputs)), self.value)


@dataclass(frozen=True, eq=False)
class Planted(Method):
    """A kind of member that lagwise has never heard of."""

    value: float
    spread: float | None = None

    def most_origins(self, panel):
        return 30

    def fit(self, panel, context):
        return Member("planted", 1.0, (Constant(context.outputs, self.value, self.spread, ASKED),))


ASKED = []


def fitted_with(method):
    ASKED.clear()
    return Forecaster(2, model="linear", members=[method]).fit(50 + autoregression({1: 0.0}, 4000))


@pytest.mark.parametrize(("spread", "counts"), [(10.0, False), (1.0, True)])
def test_a_new_kind_of_members_own_quantiles_count_if_they_are_right(spread, counts):
    forecaster = fitted_with(Planted(50.0, spread))
    (member,) = (member for member in forecaster.fitted_.members if member.costly)
    assert member.weight == pytest.approx(0.5, abs=0.1)
    assert ((member.spread.prod(axis=1) > 0.3) == counts).all()
    forecast = forecaster.predict(levels=[80])
    width = 2 * norm.ppf(0.9)
    np.testing.assert_allclose(forecast["upper_80"] - forecast["lower_80"], width, rtol=0.1)
    assert forecaster.explain().groupby("step")["contribution"].sum().tolist() == pytest.approx(
        forecast["forecast"].tolist()
    )


def test_a_costly_member_is_validated_on_no_more_origins_than_it_asks_for():
    fitted_with(Planted(50.0))
    assert ASKED == [30]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_members_that_share_their_inputs_forecast_as_each_does_alone(strategy):
    values = np.sin(np.arange(200) / 3) + np.random.default_rng(0).normal(0, 0.3, 200)
    f = quick(horizon=3, lags=8, strategy=strategy, model="linear", members=[KNN()]).fit(values)
    members, panel = f.fitted_.members, f.history_
    assert len({id(one.pipelines[0].inputs) for one in members}) < len(members)
    together = forecast_members(members, panel, panel.ends, {})
    alone = [one.pipelines[0].forecast(panel, panel.ends, {}) for one in members]
    np.testing.assert_array_equal(together, alone)
    assert not np.array_equal(*alone[:2])


def test_a_member_with_no_forecast_is_passed_over():
    forecaster = quick(horizon=2).fit(pd.Series(50 + autoregression({1: 0.5}, 100)))
    ensemble, panel = forecaster.fitted_, forecaster.history_
    failing = Member("failing", 5.0, (Constant(ensemble.outputs, np.nan, None, []),))
    joined = replace(ensemble, members=(failing, *ensemble.members))
    np.testing.assert_allclose(joined.forecast(panel, panel.ends)["forecast"], 50, atol=2)
