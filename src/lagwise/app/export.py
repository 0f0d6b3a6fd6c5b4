"""Turns a trained head into an ordinary fitted Forecaster."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lagwise.app.forecaster import Forecaster
from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.ensemble.calibration import Validated, calibrated, dependence_of, scored_errors
from lagwise.ensemble.folds import Fold
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import StepModel
from lagwise.lightning.datamodule import WindowDataModule
from lagwise.lightning.own_model import OwnModel, OwnPredictor
from lagwise.optim import Adam
from lagwise.optim.population import Population


def to_forecaster(head: Any, data: WindowDataModule) -> Forecaster:
    networks, plan = head.networks, data.plan
    if networks.groups != head.groups():
        raise LagwiseError(
            "This head was given a ready population, whose inputs it does not know. Forecast with "
            "trainer.predict, and keep the head as a checkpoint."
        )
    notes: list[Notice] = []
    if isinstance(networks, Population):
        # A loss of zero for all, as the restarts are averaged and need no ranking.
        predictors = networks.predictors(torch.zeros(networks.weights.shape[:2]), notes.append)
        model, optimizer = head.model, head.optimizer
    else:
        predictors = [OwnPredictor.of(module) for module in networks.steps]
        model, optimizer = _own_model(head, data), "auto"
    steps = []
    for place, (group, predictor) in enumerate(zip(networks.groups, predictors, strict=True)):
        selection = head.masks.selections[group.targets[0]]
        steps.append(StepModel((place,), np.array(group.columns, int), predictor, (selection,)))
    member = Member.of(model, None, [head.pipeline(data, tuple(steps))])
    forecaster = Forecaster(
        horizon=plan.steps_for(data.dataset.schema),
        lags=plan.lags or "auto",
        strategy=head.strategy,
        selector=head.selector,
        model=model,
        optimizer=optimizer,
        seed=head.hparams["seed"],
        features=plan.families,
        pca=plan.pca,
        recipe=plan.recipe,
    )
    return forecaster.adopt(_calibrated(member, data, notes), data.dataset)


def _own_model(head: Any, data: WindowDataModule) -> OwnModel:
    optimizer = replace(head.optimizer, iterations=head.iterations or head.optimizer.iterations)
    if isinstance(optimizer, Adam):
        batch = data.batch_size or len(data.design.origins)
        optimizer = replace(optimizer, batch=batch, learning_rate=head.learning_rate)
    return OwnModel(head.networks.network, head.error, head.model.weight_decay, optimizer)


def _calibrated(member: Member, data: WindowDataModule, notes: list[Notice]) -> Ensemble:
    """An ensemble of one, with intervals from the validation part if there is one."""
    trained, candidates = data.design.panel, data.candidates
    ranges = trained.ranges() if data.plan.robust else {}
    ensemble = Ensemble(
        (member,),
        data.bounds,
        candidates.lookbacks,
        {},
        None,
        notes,
        ranges,
        repairs=data.plan.repairs,
    )
    panel, split = data.part("validation")
    history = candidates.history(panel)
    if not len(split.origins(history)):
        return ensemble
    fold = Fold.of(panel, split, data.plan, history)
    validated = [
        Validated.of([fold], [[member]], [fold.forecasts([member])], candidates, np.array([True]))
    ]
    ensemble = calibrated(ensemble, trained, validated, replace(data.plan, blended=False))
    errors = scored_errors(ensemble, validated)
    return replace(ensemble, dependence=dependence_of(ensemble, panel, [errors]))
