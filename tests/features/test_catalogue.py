"""The promises that every family keeps."""

import subprocess
import sys

import numpy as np
import pytest

from lagwise.core.errors import LagwiseError
from lagwise.features.base import ROWS_AT_ONCE, Window
from lagwise.settings import FAMILIES

VARIANTS = {name: family() for name, family in FAMILIES.items()} | {
    "deep transforms": FAMILIES["transforms"](window=1, depth=2, sources=["x"]),
    "joint centroids": FAMILIES["centroids"](joint=True),
}
every_family = pytest.mark.parametrize("family", VARIANTS.values(), ids=VARIANTS)

AWKWARD = {
    "zero": lambda x: 0 * x,
    "constant": lambda x: 0 * x + 0.1,
    "huge": lambda x: 1e12 * x,
    "offset": lambda x: 1e12 + x,
    "tiny": lambda x: 1e-9 * x,
    "negative": lambda x: -np.abs(x),
    "mostly zero": lambda x: np.maximum(x - 1, 0),
    "heavy tailed": lambda x: np.exp(20 * x),
}


def noise(rows, length, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, length))


def everything(block, values):
    return block.compute(values, np.arange(len(block.columns)))


def fit_two_sources(family, rows=60):
    values = {"x": noise(rows, 13), "other": noise(rows, 6, seed=1)}
    windows = [Window("x", 1, 13), Window("other", 4, 6)]
    return family.fit(windows, values, np.sin(values["x"][:, 0]), seed=0), values


@every_family
def test_any_rows_and_columns_equal_those_of_the_full_result(family):
    block, values = fit_two_sources(family, rows=ROWS_AT_ONCE + 5)
    full = everything(block, values)
    keep = np.random.default_rng(0).permutation(len(block.columns))[:5]
    np.testing.assert_allclose(block.compute(values, keep), full[:, keep], atol=1e-12)
    assert block.compute(values, keep[:0]).shape == (len(full), 0)
    for rows in (slice(0, 1), slice(-1, None), slice(0, 0)):
        some = {source: window[rows] for source, window in values.items()}
        np.testing.assert_allclose(everything(block, some), full[rows], atol=1e-12)


@every_family
def test_names_are_unique_and_a_column_reads_nothing_newer_than_its_lag(family):
    block, values = fit_two_sources(family)
    assert len({column.name for column in block.columns}) == len(block.columns) > 0
    changed = {source: window.copy() for source, window in values.items()}
    changed["x"][:, 0] += 1
    older = np.flatnonzero([column.lag > 1 for column in block.columns])
    np.testing.assert_array_equal(block.compute(changed, older), block.compute(values, older))
    assert all(column.lag >= 4 for column in block.columns if "x " not in column.name)


@every_family
def test_the_same_seed_gives_the_same_columns(family):
    np.testing.assert_array_equal(
        everything(*fit_two_sources(family)), everything(*fit_two_sources(family))
    )


@every_family
@pytest.mark.parametrize("distort", AWKWARD.values(), ids=AWKWARD)
def test_awkward_data_gives_finite_columns_even_far_from_training(family, distort):
    extremes = [0, 5e-324, 1e-9, -1, 1e12, -1e12, 1.7e308, -1.7e308]
    for rows, length in [(1, 3), (4, 2), (30, 1), (30, 9)]:
        table = distort(noise(rows, length + 1))
        block = family.fit([Window("x", 1, length)], {"x": table[:, 1:]}, table[:, 0], seed=0)
        new = np.vstack([table[:, 1:], np.random.default_rng(0).choice(extremes, (40, length))])
        assert np.isfinite(everything(block, {"x": new})).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_defaults_stay_moderate_on_eight_long_windows(name):
    windows = [Window(f"s{number}", 1, 168) for number in range(8)]
    values = {window.source: noise(20, 168, seed) for seed, window in enumerate(windows)}
    block = FAMILIES[name]().fit(windows, values, noise(20, 1, seed=9)[:, 0], seed=0)
    assert 8 <= len(block.columns) <= 8 * 32


@pytest.mark.parametrize("name", FAMILIES)
def test_sources_and_window_limit_what_is_read(name):
    assert FAMILIES[name].tag == f"features.{name}"
    block, values = fit_two_sources(FAMILIES[name](sources=["other"], window=4))
    np.testing.assert_array_equal(
        everything(block, {"other": values["other"][:, :4]}), everything(block, values)
    )
    assert {column.source for column in block.columns} == {"other"}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("transforms", {"window": None, "functions": ["product"]}),
        ("transforms", {"depth": 3}),
        ("haar", {"per_scale": None}),
        ("monotone", {"window": None}),
        ("fft", {"frequencies": 2000}),
        ("spline", {"pieces": 10**9}),
        ("centroids", {"clusters": 10**9}),
        ("cumsum", {"window": None}),
        ("moving_averages", {"max_delay": 10**9, "max_width": 10**9}),
    ],
)
def test_too_many_columns_are_refused_before_any_value_is_read(name, settings):
    with pytest.raises(LagwiseError, match="more than 5,000 columns"):
        FAMILIES[name](**settings).fit([Window("x", 1, 12_000)], {}, np.zeros(5), seed=0)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("haar", "window", 0),
        ("haar", "per_scale", 1.5),
        ("haar", "sources", "x"),
        ("haar", "sources", []),
        ("transforms", "functions", ["cube"]),
        ("transforms", "depth", 0),
        ("statistics", "measures", ["min", "min"]),
        ("statistics", "quantiles", [50]),
        ("parametric", "functions", []),
        ("ssa", "order", 0),
        ("fft", "frequencies", "all"),
        ("polynomial", "degree", 30),
        ("spline", "pieces", 0),
        ("centroids", "joint", "yes"),
        ("moving_averages", "max_delay", -1),
    ],
)
def test_a_bad_setting_is_named(name, setting, value):
    with pytest.raises(LagwiseError, match=f"{name}.{setting}"):
        FAMILIES[name](**{setting: value}).check()


def test_an_unknown_source_is_refused_with_the_known_ones():
    with pytest.raises(LagwiseError, match="x, other; got 'y'"):
        fit_two_sources(FAMILIES["haar"](sources=["y"]))


def test_the_families_load_without_slow_libraries():
    program = (
        "import sys, lagwise.features, lagwise.features.generated;"
        "assert not {'scipy', 'sklearn', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
