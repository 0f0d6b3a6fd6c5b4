"""Fitting a curve's parameters in turn with the weights of a linear model that contains it."""

from itertools import product

import numpy as np

from lagwise.features.curves.curve import Curve
from lagwise.regression.scaling import Scaling

# The error has local minima, so the search runs from this many of the best starting points.
SEARCHES = 3
MAX_ROUNDS = 30
TOLERANCE = 1e-6
# A column's residual on the plain lags is rounding error if it is below this share of its norm.
NEGLIGIBLE = 1e-9


class CurveFitter:
    """Fits `target ~ constant + lags @ weights + weight * curve(x)`, one curve at a time.

    Each round solves for the weights by least squares, and then moves the curve's parameters by a
    bounded Gauss-Newton step. The step allows for how the weights will respond (variable
    projection): with the weights frozen, a curve that resembles its own lag would creep towards
    the same answer over very many rounds.
    """

    def __init__(self, lags: np.ndarray, target: np.ndarray) -> None:
        table = np.column_stack([lags, target])
        table = Scaling.learn(table).apply(table)
        self._design = np.column_stack([table[:, :-1], np.ones(len(table))])
        self._solver = np.linalg.pinv(self._design, rtol=NEGLIGIBLE)
        self._target = table[:, -1]
        self._unexplained = self._without_lags(self._target)

    def fit(self, curve: Curve, x: np.ndarray, own_lag: int) -> tuple[float, ...]:
        """The parameters of `curve`. Its argument `x` is column `own_lag` of the lags, rescaled."""
        if curve.degree:
            return self._fit_polynomial(curve.degree, x, own_lag)
        if not curve.parameters:
            return ()
        from scipy.optimize import least_squares

        def residuals(parameters: np.ndarray) -> np.ndarray:
            return self._residuals(curve.formula(x, *parameters))

        least, most, starts = zip(*curve.parameters, strict=True)
        grid = np.array(list(product(*starts)), dtype=float)
        ranked = sorted(grid, key=lambda parameters: np.square(residuals(parameters)).sum())
        searches = (
            least_squares(
                residuals, start, bounds=(least, most), ftol=TOLERANCE, max_nfev=MAX_ROUNDS
            )
            for start in ranked[:SEARCHES]
        )
        return tuple(min(searches, key=lambda search: search.cost).x.tolist())

    def _residuals(self, column: np.ndarray) -> np.ndarray:
        """The least-squares residuals of the target on the lags and `column`."""
        novel = self._without_lags(column)
        size = novel @ novel
        if size <= NEGLIGIBLE**2 * max(column @ column, 1):
            return self._unexplained
        return self._unexplained - novel * (novel @ self._unexplained / size)

    def _fit_polynomial(self, degree: int, x: np.ndarray, own_lag: int) -> tuple[float, ...]:
        # A polynomial's parameters are themselves weights, so one round is exact.
        powers = x[:, None] ** np.arange(2, degree + 1)
        higher = np.linalg.lstsq(self._without_lags(powers), self._unexplained, NEGLIGIBLE)[0]
        slope = self._solver[own_lag] @ (self._target - powers @ higher)
        return (float(slope), *higher.tolist())

    def _without_lags(self, values: np.ndarray) -> np.ndarray:
        """The residuals of `values` after regression on the lags and a constant."""
        return values - self._design @ (self._solver @ values)
