from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, poisson

from lagwise import Forecaster, LagwiseError, Recipe
from planted import daily_series

HORIZON = 8
RANDOM = np.random.default_rng(0)
NOISE, SHOCKS = RANDOM.normal(size=(6, 1500)), RANDOM.normal(size=(2, 1500))


def fitted(values, shared=True, **recipe):
    """With no level taken from the window, the errors are the process' own."""
    table, recipe = daily_series(values), Recipe(**{"level": "none", "robust": False} | recipe)
    forecaster = Forecaster(HORIZON, lags=3, model="linear", shared=shared, recipe=recipe)
    return forecaster.fit(table, "y", id=["store", "item"])


def over_one_value(forecaster, by):
    """The mean width of the 80% intervals of the horizon's totals, over that of one first step."""
    totals, steps = forecaster.totals(by=by, levels=[80]), forecaster.predict(levels=[80])
    steps = steps[steps["step"] == 1]
    return np.divide(*((own["upper_80"] - own["lower_80"]).mean() for own in (totals, steps)))


def summed_shocks(memory):
    """The variance of the error of a total, if each shock has variance 1 and fades by `memory`."""
    return np.square(np.cumsum(memory ** np.arange(HORIZON))).sum()


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_a_total_is_as_uncertain_as_its_process_makes_it(memory):
    forecaster = fitted(500 + lfilter([1], [1, -memory], NOISE))
    expected = np.sqrt(summed_shocks(memory))
    assert over_one_value(forecaster, None) == pytest.approx(expected, rel=0.15)
    assert over_one_value(forecaster, []) == pytest.approx(expected * 6**0.5, rel=0.2)


@pytest.mark.parametrize(
    ("shared", "of_store", "of_all"),
    [(SHOCKS[0], 3 + 9, 6 + 36), (SHOCKS[np.arange(6) % 2], 3 + 9, 6 + 18)],
    ids=["all", "store"],
)
def test_a_shock_that_series_share_widens_their_total(shared, of_store, of_all):
    forecaster = fitted(500 + NOISE + shared)
    for by, variance in (("store", of_store), ([], of_all)):
        expected = np.sqrt(HORIZON * variance / 2)
        assert over_one_value(forecaster, by) == pytest.approx(expected, rel=0.2)


def test_series_that_no_column_groups_keep_their_correlations():
    signs = np.array([1, -1, 0, 0, 0, 0])[:, None]
    paths = fitted(500 + NOISE / 2 + signs * SHOCKS[0]).sample(1000).query("step == 1")
    correlations = paths.pivot(index="path", columns="item", values="value").corr()
    assert correlations.loc[0, 1] == pytest.approx(-0.8, abs=0.1)
    assert correlations.loc[2, 3] == pytest.approx(0, abs=0.15)


def test_noise_and_walks_in_one_model_each_keep_their_own_dependence():
    table = daily_series(500 + np.vstack([NOISE[:3], NOISE[3:].cumsum(axis=1)])[:, :600])
    forecaster = Forecaster(HORIZON, model="ets").fit(table, "y", id=["store", "item"])
    paths = forecaster.sample(1000).pivot(index=["item", "path"], columns="step", values="value")
    neighbours = paths[7].groupby("item").corr(paths[8])
    assert (neighbours[:3] < 0.35).all()
    assert (neighbours[3:] > 0.8).all()


@pytest.fixture(scope="module")
def counts():
    return fitted(np.random.default_rng(1).poisson(0.5, (6, 1000)))


def test_a_total_of_sparse_counts_has_the_quantiles_of_its_own_distribution(counts):
    totals = counts.totals(quantiles=[0.1, 0.9])
    assert (totals.filter(like="quantile") % 1 == 0).all(axis=None)
    np.testing.assert_allclose(
        totals.filter(like="quantile").mean(), poisson.ppf([0.1, 0.9], 4), atol=1
    )
    assert (
        totals["quantile_0.9"].sum() < 0.75 * counts.predict(quantiles=[0.9])["quantile_0.9"].sum()
    )


def test_the_margins_are_the_quantiles_of_predict(counts):
    bounded = fitted(norm.cdf(NOISE), bounds=(0.1, 0.9))
    for forecaster in (counts, bounded):
        paths = np.sort(forecaster.sample(250)["value"].to_numpy().reshape(-1, 250))
        quantiles = forecaster.predict(quantiles=[0.002, 0.15, 0.502, 0.998])
        np.testing.assert_allclose(paths[:, [0, 37, 125, 249]], quantiles.filter(like="quantile"))
    assert (paths.min(), paths.max()) == (0.1, 0.9)


def test_a_few_paths_are_as_random_as_many(counts):
    paths = counts.sample(1)
    assert list(paths) == ["id", "store", "item", "time", "step", "path", "value"]
    assert paths["value"].max() >= 2


def test_futures_follow_from_the_seed_and_not_from_the_company():
    forecaster, table = fitted(500 + NOISE + SHOCKS[0]), daily_series(500 + NOISE + SHOCKS[0])
    together = forecaster.sample(5, history=table).query("item == 4").reset_index(drop=True)
    pd.testing.assert_frame_equal(forecaster.sample(5, history=table.query("item == 4")), together)
    assert not forecaster.sample(5, seed=1).equals(forecaster.sample(5))


def test_futures_do_not_depend_on_the_eigenvectors_that_a_processor_finds(monkeypatch):
    forecaster, eigh = fitted(500 + NOISE + SHOCKS[0]), np.linalg.eigh
    expected = forecaster.sample(5)

    def with_other_signs(matrix):
        variances, directions = eigh(matrix)
        return variances, directions * (-1) ** np.arange(len(matrix))

    monkeypatch.setattr(np.linalg, "eigh", with_other_signs)
    pd.testing.assert_frame_equal(forecaster.sample(5), expected)


def test_series_with_their_own_models_share_a_shock_too():
    forecaster = fitted((500 + NOISE + SHOCKS[0])[:3], shared=False)
    assert over_one_value(forecaster, []) == pytest.approx(np.sqrt(HORIZON * 12 / 2), rel=0.2)


@pytest.mark.parametrize("name", ["version1_default", "version3_default", "version4_default"])
@pytest.mark.parametrize("method", ["sample", "totals"])
def test_an_earlier_model_file_says_that_it_must_be_fitted_again(name, method):
    forecaster = Forecaster.load(Path(__file__).parents[1] / "fixtures" / f"{name}.lagwise")
    with pytest.raises(LagwiseError, match="Fit it again for totals"):
        getattr(forecaster, method)()


def test_futures_need_validation():
    with pytest.raises(LagwiseError, match="validate=true"):
        fitted(NOISE, validate=False).sample()


def test_correlations_of_pairs_do_not_depend_on_those_eigenvectors_either(monkeypatch):
    values, eigh = (
        500 + NOISE / 2 + np.array([1, -1, 0, 0, 0, 0])[:, None] * SHOCKS[0],
        np.linalg.eigh,
    )
    expected = fitted(values).fitted_.dependence["y"].mixing
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    found = fitted(values).fitted_.dependence["y"].mixing
    assert len(found) == 6
    np.testing.assert_allclose([*found.values()], [*expected.values()], atol=1e-6)
