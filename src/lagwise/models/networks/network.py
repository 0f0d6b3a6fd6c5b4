"""Fitted networks: of tanh neurons, as the experts of a mixture, and for quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from lagwise.regression.model import Predictor, quantiles_between

# Those that a quantile network learns.
PROBABILITIES = (0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98)
MIDDLE = len(PROBABILITIES) // 2


@dataclass(frozen=True, eq=False)
class Network(Predictor, tag="network"):
    """`tanh(x @ hidden + hidden_bias) @ output + x @ skip + bias`.

    `output`, `skip` and `bias` have one column for each target.
    """

    hidden: np.ndarray
    hidden_bias: np.ndarray
    output: np.ndarray
    skip: np.ndarray
    bias: np.ndarray
    settings: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_layers(
        cls, hidden: np.ndarray, output: np.ndarray, linear: np.ndarray, **settings: float
    ) -> "Network":
        """From a line for each neuron in `hidden` and each target in `linear`, the bias first."""
        # Copies, as a view would keep the whole population's weights alive.
        return cls(
            hidden[:, 1:].T.copy(),
            hidden[:, 0].copy(),
            output.copy(),
            linear[:, 1:].T.copy(),
            linear[:, 0].copy(),
            settings,
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        result = self._activations(x) @ self.output + x @ self.skip + self.bias
        return result[:, 0] if len(self.bias) == 1 else result

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slopes = 1 - self._activations(x) ** 2
        paths = self.output[:, :, None] * self.hidden.T[:, None, :]
        result = np.tensordot(slopes, paths, axes=1) + self.skip.T
        return result[:, 0] if len(self.bias) == 1 else result

    def describe(self) -> dict[str, float]:
        return self.settings

    def _activations(self, x: np.ndarray) -> np.ndarray:
        return np.tanh(x @ self.hidden + self.hidden_bias)


@dataclass(frozen=True, eq=False)
class Gated(Predictor, tag="gated"):
    """The mean of the experts' outputs under the shares `softmax(x @ gate + gate_bias)`.

    `experts` has one output for each component, and `variances` the noise about each.
    """

    gate: np.ndarray
    gate_bias: np.ndarray
    experts: Network
    variances: np.ndarray
    settings: dict[str, float] = field(default_factory=dict)

    def shares(self, x: np.ndarray) -> np.ndarray:
        """The probability of each component, as (rows, components)."""
        return softmax(x @ self.gate + self.gate_bias, axis=1)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each component's own prediction, as (rows, components)."""
        return self.experts.predict(x).reshape(len(x), len(self.variances))

    def predict(self, x: np.ndarray) -> np.ndarray:
        return (self.shares(x) * self.means(x)).sum(axis=1)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        shares, means = self.shares(x), self.means(x)
        slopes = self.experts.gradient(x).reshape(*shares.shape, x.shape[1])
        gaps = means - (shares * means).sum(axis=1, keepdims=True)
        return np.einsum("rk,rki->ri", shares, slopes) + (shares * gaps) @ self.gate.T

    def describe(self) -> dict[str, float]:
        return self.settings


def forward(layers: Sequence[Any], x: Any) -> tuple[Any, Any, Any]:
    """The quantiles and both hidden layers, in NumPy or torch. `x` is (inputs, rows)."""
    first, skip, first_bias, bias, second, second_bias, output = layers
    hidden = (first @ x + first_bias).clip(0)
    deeper = (second @ hidden + second_bias).clip(0)
    return output @ deeper + bias + skip @ x, hidden, deeper


@dataclass(frozen=True, eq=False)
class QuantileNetwork(Predictor, tag="network.quantile"):
    """It predicts the median. Its `layers` are those of `forward`."""

    layers: tuple[np.ndarray, ...]
    probabilities: tuple[float, ...]
    settings: dict[str, float]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return forward(self.layers, x.T)[0][MIDDLE]

    def quantiles(self, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """(rows, probabilities)."""
        # Sorted, so that they cannot cross (Chernozhukov, Fernández-Val and Galichon, 2010).
        learned = np.sort(forward(self.layers, x.T)[0].T)
        return quantiles_between(learned, self.probabilities, probabilities)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        first, skip, _, _, second, _, output = self.layers
        _, hidden, deeper = forward(self.layers, x.T)
        return ((deeper.T > 0) * output[MIDDLE] @ second * (hidden.T > 0)) @ first + skip

    def describe(self) -> dict[str, float]:
        return self.settings
