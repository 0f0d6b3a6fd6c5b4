"""Each family that summarises a window, against an independent computation."""

import math
import statistics

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_lsq_spline
from scipy.spatial.distance import cdist

from lagwise.features.base import Window
from lagwise.features.shapes import FFT, SSA, Centroids, Polynomial, Spline
from lagwise.features.statistics import CumulativeSums, Haar, MovingAverages, Statistics


def generate(family, first_lag=1, **values):
    """The family's columns by name."""
    windows = [Window(source, first_lag, x.shape[1]) for source, x in values.items()]
    block = family.fit(windows, values, np.zeros(len(values["x"])), seed=0)
    result = block.compute(values, np.arange(len(block.columns)))
    return {column.name: result[:, number] for number, column in enumerate(block.columns)}


def matrix(family, **values):
    return np.column_stack(list(generate(family, **values).values()))


def noise(rows, length):
    return np.random.default_rng(0).normal(size=(rows, length))


def test_statistics_agree_with_the_standard_library():
    x = noise(5, 12)
    family = Statistics(measures=["sum", "mean", "min", "max", "std"], quantiles=[0.25, 0.5])
    found = generate(family, first_lag=3, x=x)
    measures = {
        "sum": math.fsum,
        "mean": statistics.mean,
        "minimum": min,
        "maximum": max,
        "standard deviation": statistics.stdev,
        "0.25 quantile": lambda row: statistics.quantiles(row, method="inclusive")[0],
        "0.5 quantile": statistics.median,
    }
    assert len(found) == len(measures)
    for name, measure in measures.items():
        assert_allclose(found[f"{name} of x over lags 3 to 14"], list(map(measure, x.tolist())))


def test_haar_follows_the_pyramid_of_pairs():
    averages = noise(4, 16)
    found = generate(Haar(per_scale=None), x=averages)
    assert len(found) == 30
    for width in (2, 4, 8, 16):
        newer, older = averages[:, ::2], averages[:, 1::2]
        averages, differences = (newer + older) / 2, (newer - older) / 2
        for number in range(16 // width):
            span = f"x over lags {number * width + 1} to {(number + 1) * width}"
            assert_allclose(found[f"mean of {span}"], averages[:, number])
            assert_allclose(found[f"Haar difference of {span}"], differences[:, number])


def test_haar_cuts_the_oldest_stretch_short():
    found = generate(Haar(), x=np.array([[1.0, 3, 5, 7, 14]]))
    assert found["mean of x over lags 1 to 5"] == 6
    assert found["Haar difference of x over lags 1 to 5"] == (4 - 14) / 2


@pytest.mark.parametrize("length", [2, 3, 7, 12, 21])
def test_the_whole_haar_transform_loses_nothing_at_any_length(length):
    assert np.linalg.matrix_rank(matrix(Haar(per_scale=None), x=np.eye(length))) == length


def test_cumulative_sums_are_exact_to_the_last_digit_on_a_large_offset():
    x = 1e12 + noise(3, 2000)
    found = generate(CumulativeSums(window=None), first_lag=2, x=x)
    assert_allclose(found["x lag 2"], x[:, 0], rtol=0)
    for count in (2, 100, 2000):
        exact = [math.fsum(row[:count]) for row in x]
        assert_allclose(found[f"sum of x over lags 2 to {count + 1}"], exact, rtol=3e-16)


def test_moving_averages_cover_every_delay_and_width_that_fits():
    x = noise(4, 5)
    x[:, 0] = 1e15  # must not disturb the spans that leave it out
    expected = [
        x[:, delay : delay + width].mean(axis=1)
        for delay in range(4)
        for width in range(1, 4)
        if delay + width <= 5
    ]
    family = MovingAverages(max_delay=3, max_width=3)
    assert_allclose(matrix(family, x=x).T, expected)
    assert list(generate(family, x=x))[-2:] == ["x lag 4", "mean of x over lags 4 to 5"]


@pytest.mark.parametrize("shift", [1, 3])
def test_ssa_solves_the_regression_of_the_hankel_matrix(shift):
    x = noise(5, 30)
    for row, found in zip(x, matrix(SSA(order=4, shift=shift), x=x), strict=True):
        hankel = np.array([row[start : start + 5] for start in range(0, 26, shift)]) - row.mean()
        assert_allclose(found, np.linalg.lstsq(hankel[:, 1:], hankel[:, 0])[0], atol=1e-6)


def test_ssa_finds_the_recurrence_of_a_sine():
    x = 1e6 + np.sin(2 * np.pi * np.arange(48) / 12)[None]
    assert_allclose(matrix(SSA(order=2), x=x), [[2 * np.cos(2 * np.pi / 12), -1]], atol=1e-6)


def test_fft_finds_planted_waves_and_nothing_else():
    age = np.arange(48)
    cosine, sine, fastest = noise(3, 6)[:, :, None]
    angle = 2 * np.pi * age / 24
    x = 50 + cosine * np.cos(angle) + sine * np.sin(angle) + fastest * (-1.0) ** age
    expected = {
        "amplitude at period 24": np.hypot(cosine, sine),
        "cosine at period 24": cosine,
        "sine at period 24": sine,
        "amplitude at period 2": np.abs(fastest),
        "cosine at period 2": fastest,
    }
    found = generate(FFT(), x=x)
    assert len(found) == len(expected)
    for name, column in expected.items():
        assert_allclose(found[f"{name} of x over lags 1 to 48"], column[:, 0])


def test_polynomial_agrees_with_polyfit():
    x = noise(5, 30)
    expected = np.polyfit(-np.arange(10) / 9, x[:, :10].T, 3)[::-1].T
    assert_allclose(matrix(Polynomial(window=10, degree=3), x=x), expected)


def test_a_flat_window_has_no_slope_at_any_level():
    assert matrix(Polynomial(), x=np.full((1, 24), 1e12)).tolist() == [[1e12, 0, 0]]


def test_spline_agrees_with_scipy():
    x = 7 + noise(5, 31)
    knots = [0, 0, 0, 0, 10, 20, 30, 30, 30, 30]
    expected = make_lsq_spline(np.arange(31), x.T, knots, k=3).c.T
    assert_allclose(matrix(Spline(pieces=3), x=x), expected)


def three_clusters():
    labels = np.arange(90) % 3
    return np.array([[0, 0, 0], [9, 9, 0], [20, 0, 20]])[labels] + 0.1 * noise(90, 3), labels


def distances_to_cluster_means(points, labels):
    return cdist(points, [points[labels == label].mean(axis=0) for label in range(3)])


def test_centroids_measure_the_distance_to_planted_clusters():
    x, labels = three_clusters()
    expected = distances_to_cluster_means(x / x.std(), labels)
    assert_allclose(matrix(Centroids(clusters=3), x=x), expected)


def test_joint_centroids_weigh_series_alike_whatever_their_units():
    x, labels = three_clusters()
    other = 1e6 * x[:, ::-1]
    expected = distances_to_cluster_means(np.hstack([x / x.std(), other / other.std()]), labels)
    assert_allclose(matrix(Centroids(clusters=3, joint=True), x=x, other=other), expected)


def test_there_are_no_more_centroids_than_distinct_windows():
    assert len(generate(Centroids(clusters=5), x=np.arange(20.0)[:, None] % 2)) == 2
