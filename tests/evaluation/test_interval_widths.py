"""No interval is out of proportion to its series' own values and errors, in either direction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lagwise import Forecaster

WEEKS, HORIZON = 140, 8
TROUBLES = ("zeros", "tiny values", "a long gap", "a launch", "growth", "an epidemic")


def troubled(seed, troubles):
    """Weekly values of any size, with a noise of 5% to 30%."""
    random, weeks = np.random.default_rng(seed), np.arange(WEEKS)
    values = 10 ** random.uniform(-3, 6) * random.lognormal(0, random.uniform(0.05, 0.3), WEEKS)
    for trouble in troubles:
        start = random.integers(20, WEEKS - 12)
        stretch = (start <= weeks) & (weeks < min(start + random.integers(5, 70), WEEKS - 2))
        values *= {
            "zeros": ~stretch,
            "tiny values": np.where(stretch, 1e-5, 1),
            "a long gap": np.where(stretch, np.nan, 1),
            "a launch": weeks >= start,
            "growth": random.uniform(1.01, 1.06) ** weeks,
            "an epidemic": 0.001 + np.sin((weeks - start) * np.pi / 52) ** 20,
        }[trouble]
    return values


def table_of(series):
    wide = pd.DataFrame(series, pd.date_range("2021-01-04", periods=WEEKS, freq="W-MON"))
    return wide.rename_axis(index="time", columns="id").melt(ignore_index=False).reset_index()


def assert_in_proportion(forecaster, table):
    ahead = forecaster.predict(table, levels=[80, 95])
    past = forecaster.in_sample(table, levels=[80, 95]).dropna(subset="truth")
    for id, values in table.groupby("id")["value"]:
        rows, earlier = ahead[ahead["id"] == id], past[past["id"] == id].tail(12)
        largest = np.maximum(values.max(), rows["forecast"].abs())
        assert (rows["upper_80"] - rows["lower_80"] <= 5 * largest).all(), id
        # An honest 95% interval is about six times as wide as the median error.
        errors = (earlier["truth"] - earlier["forecast"]).abs()
        usual = np.fmin(errors.median(), values.diff().abs().tail(12).median())
        # A series on its way down may be forecast more closely than it was.
        usual *= (rows["forecast"] / values.tail(12).max()).clip(upper=1)
        assert not (rows["upper_95"] - rows["lower_95"] < usual / 2).any(), id


troubles = st.lists(st.sampled_from(TROUBLES), min_size=1, max_size=2, unique=True)
seeds = st.integers(0, 2**16)


@settings(max_examples=10)
@given(seeds, troubles)
@example(2024, ["tiny values"])
@example(2085, ["an epidemic", "a launch"])
@example(2121, ["tiny values", "a long gap"])
def test_a_series_alone(seed, troubles):
    table = table_of({"only": troubled(seed, troubles)})
    assert_in_proportion(Forecaster(HORIZON).fit(table, "value", id="id"), table)


@pytest.fixture(scope="module")
def company():
    table = table_of({f"s{n}": troubled(n, [TROUBLES[n % 6]][: n % 7]) for n in range(42)})
    return Forecaster(HORIZON).fit(table, "value", id="id"), table


def test_series_in_company(company):
    assert_in_proportion(*company)


@settings(max_examples=30)
@given(seeds, troubles)
def test_a_series_that_the_model_never_saw(company, seed, troubles):
    assert_in_proportion(company[0], table_of({"new": troubled(seed, troubles)}))


def test_one_lucky_change_over_a_season_collapses_no_interval():
    random = np.random.default_rng(0)
    season = 100 + 10 * np.sin(np.arange(WEEKS) * 2 * np.pi / 52)
    series = {f"s{n}": season + random.normal(0, 3, WEEKS) for n in range(20)}
    forecaster = Forecaster(HORIZON).fit(table_of(series), "value", id="id")
    series["s0"][52] = series["s0"][0] + 1e-4
    first = forecaster.predict(table_of(series).groupby("id").head(53), levels=[95]).query(
        "step == 1"
    )
    assert (first["upper_95"] - first["lower_95"]).between(6, 24).all()


def test_a_young_series_allows_for_the_part_of_the_year_that_it_has_not_seen():
    random, weeks = np.random.default_rng(0), np.arange(WEEKS)
    series = {
        f"s{n}": 100 * np.tile(random.lognormal(0, 0.1, 13).repeat(4), 3)[weeks]
        + random.normal(0, 2, WEEKS)
        for n in range(80)
    }
    table = table_of(series)
    forecaster = Forecaster(HORIZON).fit(table.groupby("id").head(124), "value", id="id")
    young = table.groupby("id").head(124).groupby("id").tail(30)
    rows = forecaster.predict(young, levels=[95]).merge(table.astype({"time": "M8[ns]"}))
    assert rows["value"].between(rows["lower_95"], rows["upper_95"]).mean() >= 0.88
