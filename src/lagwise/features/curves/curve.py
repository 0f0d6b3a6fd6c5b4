"""A function with parameters, and the scaling that keeps its argument inside its domain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagwise.records import Record

LARGEST_EXPONENT = 100.0
SMALLEST_POSITIVE = 1e-6
# Positive values are shifted only if they vary by less than this share of their mean. Over so
# narrow a range, every power and logarithm would be nearly linear.
LEAST_VARIATION = 1e-3


def safe_exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def sigmoid(x: np.ndarray, w0: float, w1: float) -> np.ndarray:
    return 1 / (w0 + safe_exp(-w1 * x))


class Parameter(NamedTuple):
    """A parameter's bounds, and the starting values for its optimisation."""

    least: float
    most: float
    starts: tuple[float, ...]


# Positive, so that the sigmoid has no pole.
SIGMOID_OFFSET = Parameter(1e-6, 1e6, (0.02, 0.2, 1, 5, 50))


class Curve(NamedTuple):
    """`formula(x, *parameters)`, without the outer scale and offset that a model's weights supply.

    `positive` asks for x > 0. A curve with a `degree` is a polynomial, whose parameters are the
    weights of x, x**2 and so on.
    """

    formula: Callable[..., np.ndarray]
    parameters: tuple[Parameter, ...] = ()
    positive: bool = False
    degree: int = 0


IDENTITY = Curve(lambda x: x)


def polynomial(degree: int) -> Curve:
    return Curve(lambda x, *weights: np.polyval([*reversed(weights), 0], x), degree=degree)


@dataclass(frozen=True)
class Domain(Record, tag="curves.domain"):
    """Maps a value to a curve's argument: (value - origin) / unit, clipped to [low, high]."""

    origin: float
    unit: float
    low: float
    high: float

    @classmethod
    def learn(cls, values: np.ndarray, positive: bool) -> "Domain":
        """Standardise varying `values`, or if `positive` bring them above 0 with a mean of 1."""
        mean, spread = float(values.mean()), float(values.std())
        least, most = float(values.min()), float(values.max())
        if not positive:
            origin, unit = mean, spread
        elif least > 0 and spread > LEAST_VARIATION * mean:
            origin, unit = 0.0, mean
        else:
            origin = least - spread
            unit = float((values - least).mean()) + spread
        # Limit extrapolation: far from the training range, exponentials would explode.
        margin = (most - least) / 2
        low, high = (least - margin - origin) / unit, (most + margin - origin) / unit
        if positive:
            low = max(low, (least - origin) / unit / 2, SMALLEST_POSITIVE)
        return cls(origin, unit, low, high)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.origin) / self.unit).clip(self.low, self.high)
