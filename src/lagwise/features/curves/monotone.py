"""The monotone functions of Motrenko and others (2016)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.curves.curve import (
    IDENTITY,
    SIGMOID_OFFSET,
    Curve,
    Parameter,
    safe_exp,
    sigmoid,
)
from lagwise.features.curves.family import CurveBlock, CurveFamily

# The constraints are strict inequalities; the bounds stay this far inside them.
GAP = 0.01

CURVES = {
    "linear": IDENTITY,
    "exponential_rate": Curve(
        lambda x, rate: safe_exp(rate * x), (Parameter(GAP, 5, (0.3, 1, 2)),)
    ),
    "polynomial_rate": Curve(np.power, (Parameter(1 + GAP, 6, (1.5, 3)),), positive=True),
    "sublinear_rate": Curve(np.power, (Parameter(GAP, 1 - GAP, (0.3, 0.7)),), positive=True),
    "logarithmic_rate": Curve(np.log, positive=True),
    "slow_convergence": Curve(np.reciprocal, positive=True),
    "fast_convergence": Curve(lambda x: safe_exp(-x)),
    "soft_relu": Curve(lambda x: np.logaddexp(0, x)),
    "sigmoid": Curve(sigmoid, (SIGMOID_OFFSET, Parameter(GAP, 20, (1, 3, 8)))),
    "softmax": Curve(lambda x: sigmoid(x, 1, 1)),
    "tanh": Curve(np.tanh),
    "softsign": Curve(lambda x: x / (1 + np.abs(x))),
}


@dataclass(frozen=True, eq=False)
class MonotoneBlock(CurveBlock, tag="block.monotone"):
    table = CURVES


@dataclass(frozen=True, kw_only=True)
class Monotone(CurveFamily, tag="features.monotone"):
    """Monotone functions of each recent value, with parameters fitted to the first step ahead.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        functions: Any of "exponential_rate", "polynomial_rate", "sublinear_rate",
            "logarithmic_rate", "slow_convergence", "fast_convergence", "soft_relu", "sigmoid",
            "softmax", "tanh", "softsign" and "linear". The default is all but "linear", which
            repeats the plain lag. docs/features.md gives the formulas.
    """

    block_type = MonotoneBlock

    functions: Sequence[str] = tuple(name for name in CURVES if CURVES[name] is not IDENTITY)
