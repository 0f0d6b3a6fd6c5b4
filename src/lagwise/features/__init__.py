"""Families of generated features, which add candidate inputs to the plain lags."""

from lagwise.features.base import Block, Column, Family, Window
from lagwise.features.curves import Monotone, Parametric
from lagwise.features.shapes import FFT, SSA, Centroids, Polynomial, Spline
from lagwise.features.statistics import CumulativeSums, Haar, MovingAverages, Statistics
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
