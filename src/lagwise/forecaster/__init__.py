"""The public estimator. It wires the stages together and holds no mathematics."""

from lagwise.forecaster.estimator import Forecaster
from lagwise.forecaster.state import NotFitted

__all__ = ["Forecaster", "NotFitted"]
