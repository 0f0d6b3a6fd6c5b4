"""A fitted tanh network, and a fitted mixture, whose experts are the outputs of one network."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from lagwise.regression.model import Predictor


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
