"""A fitted mixture: experts, and a softmax gate that weighs them."""

from dataclasses import dataclass, field

import numpy as np

from lagwise.models.networks.network import Network
from lagwise.regression.model import Predictor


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
        logits = x @ self.gate + self.gate_bias
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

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
