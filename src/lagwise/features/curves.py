"""The parametric and monotone functions of Motrenko and others (2016), fitted to each lag."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from lagwise.core.records import Record
from lagwise.core.sampling import sample
from lagwise.features.base import (
    Block,
    Column,
    Window,
    WindowBlock,
    WindowFamily,
    Windows,
    read,
    span_name,
)
from lagwise.regression.problem import Scaling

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
SIGMOID_OFFSET = Parameter(SMALLEST_POSITIVE, 1 / SMALLEST_POSITIVE, (0.02, 0.2, 1, 5, 50))
STEEPEST_SIGMOID, SIGMOID_SLOPES = 20, (1, 3, 8)
HIGHEST_POWER = 6
# Where a constraint is a strict inequality, the bound stays this far inside it.
GAP = 0.01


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


def polynomial(x: np.ndarray, *weights: float) -> np.ndarray:
    return np.polyval([*reversed(weights), 0], x)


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
        mean, spread, least, most = values.mean(), values.std(), values.min(), values.max()
        if not positive:
            origin, unit = mean, spread
        elif least > 0 and spread > LEAST_VARIATION * mean:
            origin, unit = 0.0, mean
        else:
            origin = least - spread
            unit = (values - least).mean() + spread
        # Limit extrapolation: far from the training range, exponentials would explode.
        margin = (most - least) / 2
        low = (least - margin - origin) / unit
        high = (most + margin - origin) / unit
        if positive:
            low = max(low, (least - origin) / unit / 2, SMALLEST_POSITIVE)
        return cls(*map(float, (origin, unit, low, high)))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.origin) / self.unit).clip(self.low, self.high)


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

    def fit(self, curve: Curve, x: np.ndarray, lag_number: int) -> Iterable[float]:
        """The parameters of `curve`. Its argument `x` is the lags' column `lag_number`, scaled."""
        if curve.degree:
            # A polynomial's parameters are themselves weights, so one round is exact.
            powers = x[:, None] ** np.arange(2, curve.degree + 1)
            higher = np.linalg.lstsq(self._without_lags(powers), self._unexplained, NEGLIGIBLE)[0]
            return (self._solver[lag_number] @ (self._target - powers @ higher), *higher)
        if not curve.parameters:
            return ()
        from scipy.optimize import least_squares

        def residuals(parameters: np.ndarray) -> np.ndarray:
            """Of the target, after least squares on the lags and the curve."""
            column = curve.formula(x, *parameters)
            novel = self._without_lags(column)
            size = novel @ novel
            if size <= NEGLIGIBLE**2 * max(column @ column, 1):
                return self._unexplained
            return self._unexplained - novel * (novel @ self._unexplained / size)

        least, most, starts = zip(*curve.parameters, strict=True)
        grid = np.array(list(product(*starts)), dtype=float)
        ranked = sorted(grid, key=lambda parameters: np.square(residuals(parameters)).sum())
        searches = (
            least_squares(
                residuals, start, bounds=(least, most), ftol=TOLERANCE, max_nfev=MAX_ROUNDS
            )
            for start in ranked[:SEARCHES]
        )
        return min(searches, key=lambda search: search.cost).x

    def _without_lags(self, values: np.ndarray) -> np.ndarray:
        """The residuals of `values` after regression on the lags and a constant."""
        return values - self._design @ (self._solver @ values)


# Evaluating a curve's parameters costs rows x co-regressors (the plain lags), so both are capped.
FITTED_ROWS = 3_000
CO_REGRESSORS = 200
ROWS_PER_CO_REGRESSOR = 5


@dataclass(frozen=True)
class FittedCurve(Record, tag="curves.fitted"):
    function: str
    domain: Domain
    parameters: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class CurveBlock(WindowBlock):
    """One fitted curve for each column, applied to the column's lag."""

    table: ClassVar[Mapping[str, Curve]]

    curves: tuple[FittedCurve, ...]

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        results = []
        for number in keep:
            curve = self.curves[number]
            x = curve.domain.apply(values[:, self.columns[number].lag - window.first_lag])
            results.append(self.table[curve.function].formula(x, *curve.parameters))
        return np.column_stack(results)


@dataclass(frozen=True, kw_only=True)
class CurveFamily(WindowFamily):
    """Each of `functions`, fitted to each of the newest `window` values of each source."""

    relative: ClassVar[bool] = False
    block_type: ClassVar[type[CurveBlock]]

    window: int | None = 1
    functions: Sequence[str]

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        chosen = self._choose(windows)
        self._limit_columns(len(self.functions) * sum(window.length for window in chosen))
        rows = sample(len(target), FITTED_ROWS, seed)
        plain = _co_regressors(windows, chosen, len(rows))
        fitter = CurveFitter(np.hstack([read(values, w, rows) for w in plain]), target[rows])
        lags = [(w.source, lag) for w in plain for lag in w.lags]
        entries = []
        for window in chosen:
            for lag, series in enumerate(read(values, window).T, start=window.first_lag):
                # On one or two distinct values, every curve is a copy of the plain lag.
                if len(np.unique(series)) < 3 or series.std() == 0:
                    continue
                lag_number = lags.index((window.source, lag))
                for function in self.functions:
                    curve = self.block_type.table[function]
                    domain = Domain.learn(series, curve.positive)
                    parameters = fitter.fit(curve, domain.apply(series[rows]), lag_number)
                    fitted = FittedCurve(function, domain, tuple(map(float, parameters)))
                    name = f"{function}({span_name(window.source, lag, lag)})"
                    entries.append((Column(name, window.source, lag), fitted))
        return self._block(self.block_type, chosen, entries)


def _co_regressors(windows: Sequence[Window], chosen: Sequence[Window], rows: int) -> list[Window]:
    """The plain lags to include in the linear model in which the curves are fitted.

    Each series gets an equal number of its newest lags, and always the lags that get a curve.
    """
    share = max(1, min(CO_REGRESSORS, rows // ROWS_PER_CO_REGRESSOR) // len(windows))
    curved = {window.source: window.length for window in chosen}
    return [replace(w, length=max(min(w.length, share), curved.get(w.source, 0))) for w in windows]


def _nonlinear(curves: Mapping[str, Curve]) -> tuple[str, ...]:
    return tuple(name for name, curve in curves.items() if curve is not IDENTITY)


def _normal(x: np.ndarray, width: float, centre: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _weibull(x: np.ndarray, rate: float, shape: float, start: float = 0) -> np.ndarray:
    age = np.maximum(x - start, SMALLEST_POSITIVE)
    return np.where(x > start, rate * shape * age ** (shape - 1) * np.exp(-rate * age**shape), 0)


WEIBULL_RATE = Parameter(GAP, 1 / GAP, (0.1, 0.3, 1, 3, 10))
SHARPEST_WEIBULL, WEIBULL_SHAPES = 10, (1.5, 2.5, 4)

PARAMETRIC = {
    "add_constant": IDENTITY,
    "multiply": IDENTITY,
    "quadratic": Curve(polynomial, degree=2),
    "cubic": Curve(polynomial, degree=3),
    # A negative weight turns a rising sigmoid into a falling one, so positive starts suffice.
    "log_sigmoid": Curve(
        sigmoid, (SIGMOID_OFFSET, Parameter(-STEEPEST_SIGMOID, STEEPEST_SIGMOID, SIGMOID_SLOPES))
    ),
    "exponent": Curve(safe_exp),
    "normal": Curve(
        _normal, (Parameter(0.1, 10, (0.3, 1)), Parameter(-5, 5, (-1.5, -0.75, 0, 0.75, 1.5)))
    ),
    "monomial": Curve(np.power, (Parameter(-4, HIGHEST_POWER, (-1, 0.5, 2, 4)),), positive=True),
    "weibull2": Curve(
        _weibull,
        (WEIBULL_RATE, Parameter(0.2, SHARPEST_WEIBULL, (0.7, *WEIBULL_SHAPES, 7))),
        positive=True,
    ),
    # A shape below 1 would put a pole at the location `start`, which may lie within the data.
    "weibull3": Curve(
        _weibull,
        (
            WEIBULL_RATE,
            Parameter(1, SHARPEST_WEIBULL, WEIBULL_SHAPES),
            Parameter(-1, 2, (0.1, 0.5, 0.9)),
        ),
        positive=True,
    ),
}


class ParametricBlock(CurveBlock, tag="block.parametric"):
    table = PARAMETRIC


@dataclass(frozen=True, kw_only=True)
class Parametric(CurveFamily, tag="features.parametric"):
    """Nonlinear functions of each recent value, with parameters fitted to the first step ahead.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        functions: Any of "quadratic", "cubic", "log_sigmoid", "exponent", "normal", "monomial",
            "weibull2", "weibull3", "add_constant" and "multiply". The default is all but the last
            two, which repeat the plain lag. docs/features.md gives the formulas.
    """

    block_type = ParametricBlock

    functions: Sequence[str] = field(
        default=_nonlinear(PARAMETRIC), metadata={"choices": PARAMETRIC, "at_least_one": "function"}
    )


MONOTONE = {
    "linear": IDENTITY,
    "exponential_rate": Curve(
        lambda x, rate: safe_exp(rate * x), (Parameter(GAP, 5, (0.3, 1, 2)),)
    ),
    "polynomial_rate": Curve(
        np.power, (Parameter(1 + GAP, HIGHEST_POWER, (1.5, 3)),), positive=True
    ),
    "sublinear_rate": Curve(np.power, (Parameter(GAP, 1 - GAP, (0.3, 0.7)),), positive=True),
    "logarithmic_rate": Curve(np.log, positive=True),
    "slow_convergence": Curve(np.reciprocal, positive=True),
    "fast_convergence": Curve(lambda x: safe_exp(-x)),
    "soft_relu": Curve(lambda x: np.logaddexp(0, x)),
    "sigmoid": Curve(sigmoid, (SIGMOID_OFFSET, Parameter(GAP, STEEPEST_SIGMOID, SIGMOID_SLOPES))),
    "softmax": Curve(lambda x: sigmoid(x, 1, 1)),
    "tanh": Curve(np.tanh),
    "softsign": Curve(lambda x: x / (1 + np.abs(x))),
}


class MonotoneBlock(CurveBlock, tag="block.monotone"):
    table = MONOTONE


@dataclass(frozen=True, kw_only=True)
class Monotone(CurveFamily, tag="features.monotone"):
    """Monotone functions of each recent value, with parameters fitted to the first step ahead.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        functions: Any of "exponential_rate", "polynomial_rate", "sublinear_rate",
            "logarithmic_rate", "slow_convergence", "fast_convergence", "soft_relu", "sigmoid",
            "softmax", "tanh", "softsign" and "linear". The default is all but "linear", which
            repeats the plain lag. docs/features.md gives the formulas.
    """

    block_type = MonotoneBlock

    functions: Sequence[str] = field(
        default=_nonlinear(MONOTONE), metadata={"choices": MONOTONE, "at_least_one": "function"}
    )
