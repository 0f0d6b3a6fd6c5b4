"""The feature families, by the names that users give them."""

from lagwise.features.base import Family
from lagwise.features.centroids import Centroids
from lagwise.features.cumsum import CumulativeSums
from lagwise.features.fft import FFT
from lagwise.features.haar import Haar
from lagwise.features.monotone import Monotone
from lagwise.features.moving_averages import MovingAverages
from lagwise.features.parametric import Parametric
from lagwise.features.polynomial import Polynomial
from lagwise.features.spline import Spline
from lagwise.features.ssa import SSA
from lagwise.features.statistics import Statistics
from lagwise.features.transforms import Transforms

FAMILIES: dict[str, type[Family]] = {
    "transforms": Transforms,
    "statistics": Statistics,
    "haar": Haar,
    "parametric": Parametric,
    "monotone": Monotone,
    "ssa": SSA,
    "fft": FFT,
    "polynomial": Polynomial,
    "spline": Spline,
    "centroids": Centroids,
    "cumsum": CumulativeSums,
    "moving_averages": MovingAverages,
}
