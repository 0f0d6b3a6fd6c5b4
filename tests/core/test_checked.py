from dataclasses import dataclass

import numpy as np
import pytest

from lagwise import LagwiseError
from lagwise.models import KNN, MLP, Experts, Linear, MultiOutputMLP, Quantile, Validation
from lagwise.optim import LBFGS, LevenbergMarquardt
from lagwise.selection import Forward, Sisal, SisalBootstrap


@dataclass(frozen=True)
class WithActivation(MLP):
    activation: str = "relu"
    frozen_layers: int = 0


@pytest.mark.parametrize(
    "settings",
    [
        MLP(np.arange(1, 4), "auto", huber="by_rows"),
        MLP(range(1, 4), (0, 0.1), huber=None),
        LevenbergMarquardt(curvature_rows=None),
        Forward(KNN(), patience=None, seed=0),
        Sisal(repeats=1),
        WithActivation(),
    ],
)
def test_what_the_types_allow_is_taken(settings):
    settings.check()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (MLP(neurons=[2, "auto"]), "model.neurons must be a whole number"),
        (MLP(neurons=None), "model.neurons must be a whole number"),
        (MLP(restarts="by_rows"), "model.restarts must be a whole number"),
        (MLP(skip=1), "model.skip must be one of auto, True, False"),
        (MultiOutputMLP(restarts=10**5), "model.restarts must be at most 10,000"),
        (Quantile(neurons=[2, 3]), "model.neurons must be a whole number"),
        (Experts(neurons="auto"), "model.neurons must be a whole number"),
        (Linear([]), "model.weight_decay must not be an empty list"),
        (Linear(validation=0.2), "model.validation must be a Validation"),
        (Linear(validation=Validation(folds=1)), "validation.folds must be at least 2"),
        (LBFGS(tolerance=-1), "optimizer.tolerance must be at least 0"),
        (Forward(KNN(0)), "model.neighbours must be at least 1"),
        (SisalBootstrap(repeats=1), "selector.repeats must be at least 2"),
        (SisalBootstrap(keep="all"), "selector.keep must be one of auto, sparse, best"),
    ],
)
def test_anything_else_is_refused_by_its_key(settings, message):
    with pytest.raises(LagwiseError, match=message):
        settings.check()
