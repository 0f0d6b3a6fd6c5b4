"""The parametric and monotone families."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lagwise.features.base import Window
from lagwise.features.curves import MONOTONE, PARAMETRIC, Monotone, Parametric

LAGS = np.random.default_rng(0).uniform(2, 50, (1500, 4))
X = LAGS[:, 0]
STANDARD = (X - X.mean()) / X.std()
POSITIVE = X / X.mean()


def fit(family, target):
    return family.fit([Window("x", 1, 4)], {"x": LAGS}, target, seed=0)


def compute(block, newest):
    return block.compute({"x": newest[:, None]}, np.arange(len(block.columns)))


def with_lags_and_noise(effect):
    noise = np.random.default_rng(1).normal(0, 0.01, len(effect))
    return 40 - 3 * effect / effect.std() + LAGS @ [0.2, -0.5, 0, 0.1] + noise


@pytest.mark.parametrize(
    ("family", "function", "parameters", "effect"),
    [
        (Parametric, "monomial", [1.7], POSITIVE**1.7),
        (Parametric, "monomial", [-0.6], POSITIVE**-0.6),
        (Parametric, "normal", [0.4, 0.5], stats.norm.pdf(STANDARD, 0.5, 0.4)),
        (Parametric, "weibull2", [1 / 8, 3], stats.weibull_min.pdf(POSITIVE, 3, scale=2)),
        (
            Parametric,
            "weibull3",
            [4, 2, 0.4],
            stats.weibull_min.pdf(POSITIVE, 2, loc=0.4, scale=0.5),
        ),
        (Monotone, "sigmoid", [3, 4], special.expit(4 * STANDARD + np.log(3)) / 3),
        (Monotone, "exponential_rate", [0.8], np.exp(0.8 * STANDARD)),
        (Monotone, "polynomial_rate", [2.5], POSITIVE**2.5),
        (Monotone, "sublinear_rate", [0.4], POSITIVE**0.4),
    ],
)
def test_a_planted_curve_is_recovered_beside_the_plain_lags(family, function, parameters, effect):
    block = fit(family(functions=[function]), with_lags_and_noise(effect))
    assert block.columns[0].name == f"{function}(x lag 1)"
    assert_allclose(block.curves[0].parameters, parameters, rtol=0.02)
    assert_allclose(compute(block, X)[:, 0], effect, atol=0.02 * effect.max())


@pytest.mark.parametrize(
    ("family", "function", "effect"),
    [
        (Parametric, "quadratic", (X - 10) ** 2),
        (Parametric, "cubic", (X - 10) * (X - 20) * (X - 45)),
        # Two sets of parameters give this shape, one rising and one falling.
        (Parametric, "log_sigmoid", special.expit((20 - X) / 4)),
    ],
)
def test_a_planted_shape_is_recovered_up_to_scale(family, function, effect):
    block = fit(family(functions=[function]), effect + effect.std() * LAGS[:, 1])
    assert abs(np.corrcoef(compute(block, X)[:, 0], effect)[0, 1]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "function", "expected"),
    [
        (Parametric, "add_constant", STANDARD),
        (Parametric, "multiply", STANDARD),
        (Parametric, "exponent", np.exp(STANDARD)),
        (Monotone, "linear", STANDARD),
        (Monotone, "logarithmic_rate", np.log(POSITIVE)),
        (Monotone, "slow_convergence", 1 / POSITIVE),
        (Monotone, "fast_convergence", np.exp(-STANDARD)),
        (Monotone, "soft_relu", np.log1p(np.exp(STANDARD))),
        (Monotone, "softmax", special.expit(STANDARD)),
        (Monotone, "tanh", np.tanh(STANDARD)),
        (Monotone, "softsign", np.sign(STANDARD) * (1 - 1 / (1 + np.abs(STANDARD)))),
    ],
)
def test_curves_with_no_inner_parameters(family, function, expected):
    assert_allclose(compute(fit(family(functions=[function]), X), X)[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("effect", [1 / X, np.sqrt(X), X**3, np.exp(-STANDARD), np.sin(X)])
def test_constraints_hold_when_the_data_pulls_against_them(effect):
    block = fit(Monotone(), with_lags_and_noise(effect))
    found = {curve.function: curve.parameters for curve in block.curves}
    assert found["exponential_rate"][0] > 0
    assert found["polynomial_rate"][0] > 1
    assert 0 < found["sublinear_rate"][0] < 1
    assert min(found["sigmoid"]) > 0
    steps = np.diff(compute(block, np.linspace(-100, 200, 500)), axis=0)
    assert ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).all()


def test_curves_are_flat_far_from_the_training_range():
    block = fit(Parametric(), with_lags_and_noise(X**2))
    columns = compute(block, np.array([-1e9, -30, 80, 1e9]))
    assert_allclose(columns[[0, 3]], columns[[1, 2]])


def test_data_below_zero_is_shifted_into_the_domain_of_the_logarithm():
    x = LAGS - 30
    block = Monotone(functions=["logarithmic_rate"]).fit([Window("x", 1, 4)], {"x": x}, X, seed=0)
    shifted = X - X.min() + X.std()
    assert_allclose(compute(block, x[:, 0])[:, 0], np.log(shifted / shifted.mean()), atol=1e-12)


def test_every_search_starts_inside_its_bounds():
    for curve in (*PARAMETRIC.values(), *MONOTONE.values()):
        for least, most, starts in curve.parameters:
            assert least < min(starts) <= max(starts) < most
