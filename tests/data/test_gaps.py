import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise.data.gaps import REPEATS, filled, first_read, median

TIME = np.arange(200)
PATTERN = np.array([9.0, 1, 4, 4, 7, 0, 2])


def blanked(values, start, stop):
    return np.where((start <= TIME) & (stop > TIME), np.nan, values)


@pytest.mark.parametrize("length", [1, 3, 7])
def test_a_season_on_a_line_is_restored_exactly(length):
    values = PATTERN[TIME % 7] + 0.5 * TIME
    np.testing.assert_allclose(filled(blanked(values, 100, 100 + length), [7]), values)


def test_a_long_gap_repeats_the_longest_season_that_came_before_it():
    values = PATTERN[TIME % 7] + 10 * (TIME % 21 == 4)
    np.testing.assert_allclose(filled(blanked(values, 50, 200), [7, 21]), values)
    early = PATTERN[TIME % 7]
    np.testing.assert_allclose(filled(blanked(early, 19, 24), [7, 21]), early)


def test_one_odd_season_does_not_reach_an_estimate():
    values = PATTERN[TIME % 7] + 50 * (TIME == 93)
    assert filled(blanked(values, 100, 101), [7])[100] == PATTERN[100 % 7]


def test_with_no_earlier_season_a_gap_takes_the_last_value():
    values = [np.nan, 3, np.nan, 5, np.nan]
    np.testing.assert_array_equal(filled(np.array(values), [7]), [np.nan, 3, 3, 5, 5])


@given(seed=st.integers(0, 99), stop=st.integers(60, 200))
def test_an_estimate_reads_only_the_rows_just_before_its_gap(seed, stop):
    random = np.random.default_rng(seed)
    values = np.where(random.random(200) < 0.2, np.nan, random.poisson(1, 200))
    whole = filled(values, [3, 6])
    np.testing.assert_array_equal(filled(values[:stop], [3, 6]), whole[:stop])
    last = np.flatnonzero(~np.isnan(values[:stop]))[-1]
    first = first_read(~np.isnan(values[:stop]), [3, 6], REPEATS)
    np.testing.assert_allclose(filled(values[first:], [3, 6])[last - first :], whole[last:])
    assert np.nanmin(whole) >= 0


def test_the_median_is_numpys():
    values = np.random.default_rng(0).normal(size=(50, 6))
    values[:, 1:][values[:, 1:] > 0.3] = np.nan
    np.testing.assert_allclose(median(values, axis=1), np.nanmedian(values, axis=1))
