"""scikit-learn regressors as models. The linear ones and the forests can be saved as arrays."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError, require_choice
from lagwise.models.trees import Forest, Tree
from lagwise.regression.model import Affine, Model, Predictor, TableModel

LINEAR = (
    *("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV"),
    *("BayesianRidge", "HuberRegressor", "QuantileRegressor", "SGDRegressor"),
)
FORESTS = ("RandomForestRegressor", "ExtraTreesRegressor", "GradientBoostingRegressor")
# The classes that a model file may name, and their modules. Loading one imports no other.
SAVABLE = {
    **dict.fromkeys(LINEAR, "sklearn.linear_model"),
    **dict.fromkeys(FORESTS, "sklearn.ensemble"),
    "DecisionTreeRegressor": "sklearn.tree",
}


def as_model(given: Any) -> Any:
    """A scikit-learn regressor as a model, and anything else as it is."""
    if isinstance(given, Model) or not (hasattr(given, "fit") and hasattr(given, "predict")):
        return given
    from sklearn.base import is_classifier

    if isinstance(given, type):
        raise LagwiseError(f"A model is an object, and no class: write {given.__name__}().")
    kind = type(given).__name__
    if not hasattr(given, "get_params") or (
        hasattr(given, "__sklearn_tags__") and is_classifier(given)
    ):
        raise LagwiseError(f"A {kind} is no scikit-learn regressor, so it cannot be a model.")
    if kind in SAVABLE and type(given) is getattr(import_module(SAVABLE[kind]), kind):
        usual = type(given)().get_params(deep=False)
        given_settings = given.get_params(deep=False).items()
        settings = {name: value for name, value in given_settings if value is not usual[name]}
        if all(map(_plain, settings.values())) and "init" not in settings:
            return SavableRegressor(kind, settings)
    return AnyRegressor(given)


class Regressor(TableModel):
    """Fits a fresh copy of a regressor for each task."""

    unit = "regressors"
    keeps_calendar = False

    @abstractmethod
    def unfitted(self) -> Any: ...

    @abstractmethod
    def predictor(self, fitted: Any, x: np.ndarray, lift: float) -> Predictor:
        """Of a regressor that was fitted to the target plus `lift`."""

    def fit_table(self, x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        with _reporting(f"{self.name} could not be fitted"):
            # Only a refusal shows that it needs a positive target, as its tags often do not.
            with suppress(ValueError), np.errstate(invalid="ignore"):
                return self._lifted(x, y, seed, 0.0)
            return self._lifted(x, y, seed, 1 - float(y.min()))

    def _lifted(self, x: np.ndarray, y: np.ndarray, seed: int, lift: float) -> Predictor:
        regressor = self.unfitted()
        settings = regressor.get_params().items()
        unseeded = (n for n, value in settings if n.endswith("random_state") and value is None)
        regressor.set_params(**dict.fromkeys(unseeded, seed)).fit(x, y + lift)
        return self.predictor(regressor, x, lift)


@dataclass(frozen=True)
class SavableRegressor(Regressor, tag="model.regressor"):
    """A regressor of the class `kind`, which is one of SAVABLE."""

    kind: str
    settings: dict[str, Any]

    @property
    def name(self) -> str:
        return self.kind

    def unfitted(self) -> Any:
        require_choice("A saved regressor", self.kind, SAVABLE)
        return getattr(import_module(SAVABLE[self.kind]), self.kind)(**self.settings)

    def predictor(self, fitted: Any, x: np.ndarray, lift: float) -> Predictor:
        if self.kind in LINEAR:
            return Affine(np.ravel(fitted.coef_), float(np.ravel(fitted.intercept_)[0]) - lift)
        estimators = np.ravel(getattr(fitted, "estimators_", [fitted]))
        trees = [
            Tree(t.feature, t.threshold, t.children_left, t.children_right, t.value.ravel())
            for t in (estimator.tree_ for estimator in estimators)
        ]
        if self.kind == "GradientBoostingRegressor":
            start = fitted.init_.predict(x[:1]).item()
            return Forest.of(trees, fitted.learning_rate, start - lift)
        return Forest.of(trees, 1 / len(trees), -lift)


@dataclass(frozen=True, eq=False)
class AnyRegressor(Regressor):
    """Any other regressor. It cannot be saved, since a model file holds no pickle."""

    regressor: Any

    @property
    def name(self) -> str:
        return type(self.regressor).__name__

    def unfitted(self) -> Any:
        from sklearn.base import clone

        return clone(self.regressor)

    def predictor(self, fitted: Any, x: np.ndarray, lift: float) -> Predictor:
        return FittedRegressor(fitted, lift)


@dataclass(frozen=True, eq=False)
class FittedRegressor(Predictor):
    regressor: Any
    lift: float

    def predict(self, x: np.ndarray) -> np.ndarray:
        result = np.full(len(x), np.nan)
        finite = np.isfinite(x).all(axis=1)
        if finite.any():
            with _reporting(f"{type(self.regressor).__name__} could not predict"):
                result[finite] = np.ravel(self.regressor.predict(x[finite])) - self.lift
        return result


@contextmanager
def _reporting(failure: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The user's own code may raise anything.
        raise LagwiseError(f"{failure}: {error}") from error


def _plain(value: object) -> bool:
    """Whether a model file can hold this setting."""
    if isinstance(value, list | tuple):
        return all(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return value is None or isinstance(value, bool | int | float | str)
