"""Turns a trained head into an ordinary fitted Forecaster."""

from typing import Any

import numpy as np
import torch

from lagwise.errors import LagwiseError
from lagwise.evaluation.naive import comparable_errors, naive_scale
from lagwise.forecaster import Forecaster
from lagwise.forecasting.fitted import Ensemble
from lagwise.forecasting.intervals import calibrate
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import StepModel
from lagwise.lightning.datamodule import WindowDataModule
from lagwise.optim.population import Population


def to_forecaster(head: Any, data: WindowDataModule) -> Forecaster:
    networks, plan = head.networks, data.plan
    if head.ready or not isinstance(networks, Population):
        raise LagwiseError(
            "A model file holds the built-in networks alone, and this head was given others. "
            "Forecast with trainer.predict, and keep the head as a checkpoint."
        )
    notes: list[str] = []
    # A loss of zero for all, as the restarts are averaged and need no ranking.
    predictors = networks.predictors(torch.zeros(networks.weights.shape[:2]), notes.append)
    steps = []
    for place, (group, predictor) in enumerate(zip(networks.groups, predictors, strict=True)):
        selection = head.masks.selections[group.targets[0]]
        steps.append(StepModel((place,), np.array(group.columns, int), predictor, (selection,)))
    member = Member.of(head.model, None, [head.pipeline(data, tuple(steps))])
    forecaster = Forecaster(
        horizon=plan.steps,
        lags=plan.lags or "auto",
        strategy=head.strategy,
        selector=head.selector or "sisal",
        model=head.model,
        optimizer=head.optimizer,
        seed=head.hparams["seed"],
        features=plan.families,
        pca=plan.pca,
        recipe=plan.recipe,
    )
    return forecaster.adopt(_calibrated(member, data, notes), data.dataset)


def _calibrated(member: Member, data: WindowDataModule, notes: list[str]) -> Ensemble:
    """An ensemble of one, with intervals from the validation part if there is one."""
    (panel, origins), lookbacks = data.origins("validation"), data.candidates.lookbacks
    intervals, error = {}, None
    if len(origins):
        forecasts = member.forecast(panel, origins, data.bounds)
        intervals = calibrate(panel, origins, member.outputs, forecasts, lookbacks)
        target = panel.schema.targets[0]
        first = [output for output in member.outputs if output.target == target]
        scales = {target: naive_scale(panel, target)}
        errors = comparable_errors(panel, origins, first, forecasts[None, :, : len(first)], scales)
        error = float(np.abs(errors).mean())
    ranges = data.design.panel.ranges() if data.plan.robust else {}
    return Ensemble((member,), data.bounds, lookbacks, intervals, error, notes, ranges)
