"""Candidate inputs: lags, the calendar, and families of generated features."""

from lagwise.features.base import Block, Column, Family, Window
from lagwise.features.centroids import Centroids
from lagwise.features.cumsum import CumulativeSums
from lagwise.features.curves.monotone import Monotone
from lagwise.features.curves.parametric import Parametric
from lagwise.features.fft import FFT
from lagwise.features.haar import Haar
from lagwise.features.moving_averages import MovingAverages
from lagwise.features.polynomial import Polynomial
from lagwise.features.spline import Spline
from lagwise.features.ssa import SSA
from lagwise.features.statistics import Statistics
from lagwise.features.transforms import Transforms

__all__ = [
    "FFT",
    "SSA",
    "Block",
    "Centroids",
    "Column",
    "CumulativeSums",
    "Family",
    "Haar",
    "Monotone",
    "MovingAverages",
    "Parametric",
    "Polynomial",
    "Spline",
    "Statistics",
    "Transforms",
    "Window",
]
