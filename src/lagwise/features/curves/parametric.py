"""The parametric functions of Motrenko and others (2016)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.curves.curve import (
    IDENTITY,
    SIGMOID_OFFSET,
    SMALLEST_POSITIVE,
    Curve,
    Parameter,
    polynomial,
    safe_exp,
    sigmoid,
)
from lagwise.features.curves.family import CurveBlock, CurveFamily


def _normal(x: np.ndarray, width: float, centre: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _weibull(x: np.ndarray, rate: float, shape: float, start: float = 0) -> np.ndarray:
    age = np.maximum(x - start, SMALLEST_POSITIVE)
    return np.where(x > start, rate * shape * age ** (shape - 1) * np.exp(-rate * age**shape), 0)


WEIBULL_RATE = Parameter(0.01, 100, (0.1, 0.3, 1, 3, 10))

CURVES = {
    "add_constant": IDENTITY,
    "multiply": IDENTITY,
    "quadratic": polynomial(2),
    "cubic": polynomial(3),
    # A negative weight turns a rising sigmoid into a falling one, so positive starts suffice.
    "log_sigmoid": Curve(sigmoid, (SIGMOID_OFFSET, Parameter(-20, 20, (1, 3, 8)))),
    "exponent": Curve(safe_exp),
    "normal": Curve(
        _normal, (Parameter(0.1, 10, (0.3, 1)), Parameter(-5, 5, (-1.5, -0.75, 0, 0.75, 1.5)))
    ),
    "monomial": Curve(np.power, (Parameter(-4, 6, (-1, 0.5, 2, 4)),), positive=True),
    "weibull2": Curve(
        _weibull, (WEIBULL_RATE, Parameter(0.2, 10, (0.7, 1.5, 2.5, 4, 7))), positive=True
    ),
    # A shape below 1 would put a pole at the location `start`, which may lie within the data.
    "weibull3": Curve(
        _weibull,
        (WEIBULL_RATE, Parameter(1, 10, (1.5, 2.5, 4)), Parameter(-1, 2, (0.1, 0.5, 0.9))),
        positive=True,
    ),
}


@dataclass(frozen=True, eq=False)
class ParametricBlock(CurveBlock, tag="block.parametric"):
    table = CURVES


@dataclass(frozen=True, kw_only=True)
class Parametric(CurveFamily, tag="features.parametric"):
    """Nonlinear functions of each recent value, with parameters fitted to the first step ahead.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        functions: Any of "quadratic", "cubic", "log_sigmoid", "exponent", "normal", "monomial",
            "weibull2", "weibull3", "add_constant" and "multiply". The default is all but the last
            two, which repeat the plain lag. docs/features.md gives the formulas.
    """

    block_type = ParametricBlock

    functions: Sequence[str] = tuple(name for name in CURVES if CURVES[name] is not IDENTITY)
