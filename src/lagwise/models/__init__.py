"""Regression models. Each fits many tasks at once, and knows nothing of time."""

from lagwise.models.knn import KNN
from lagwise.models.linear import LassoModel
from lagwise.models.mixtures import Experts, Mixture
from lagwise.models.networks.mlp import MLP, MultiOutputMLP
from lagwise.models.networks.quantile import Quantile
from lagwise.models.smoothing.local import ARIMA, ETS, Theta
from lagwise.models.trees import Trees
from lagwise.regression.model import Model, Predictor
from lagwise.regression.ridge import Linear
from lagwise.regression.validation import Validation

__all__ = [
    "ARIMA",
    "ETS",
    "KNN",
    "MLP",
    "Experts",
    "LassoModel",
    "Linear",
    "Mixture",
    "Model",
    "MultiOutputMLP",
    "Predictor",
    "Quantile",
    "Theta",
    "Trees",
    "Validation",
]
