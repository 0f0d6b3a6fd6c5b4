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
    """Fitted curves that never change direction. By default, all but the straight line."""

    block_type = MonotoneBlock

    functions: Sequence[str] = tuple(name for name in CURVES if CURVES[name] is not IDENTITY)
