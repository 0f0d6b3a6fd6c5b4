"""How much each input moves the forecast (Tikka and Hollmén, 2008, section 4.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.base import Column
from lagwise.features.reader import Reader
from lagwise.features.statements import Statement, decode
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.history import full_windows
from lagwise.forecasting.pipelines import Stepwise
from lagwise.forecasting.tables import stamps, without_idle_keys
from lagwise.regression.model import Affine

MOST_OBSERVATIONS = 2000


@dataclass(frozen=True, eq=False)
class Slopes:
    """One output's derivatives at some origins, (origins, inputs), between standardised values."""

    id: str | int | None
    output: Output
    columns: list[Column]
    derivatives: np.ndarray
    panel: Panel
    origins: Origins
    pipeline: Stepwise
    numbers: np.ndarray
    standardised: np.ndarray


def slopes(fitted: Fitted, panel: Panel) -> Iterator[Slopes]:
    """For the heaviest model of each ensemble. A recursive one has them at step 1 alone."""
    if isinstance(fitted, PerSeries):
        models, origins = fitted.ensembles, full_windows(panel, fitted)
        origins = origins[fitted.covers(panel)[origins.owner]]
        for owner, rows in origins.by_owner():
            id = panel.series[owner].id
            yield from _slopes(id, models[id], panel, origins[rows].sample(MOST_OBSERVATIONS // 10))
    else:
        origins = full_windows(panel, fitted, MOST_OBSERVATIONS)
        yield from _slopes(None, fitted.ensembles[None], *panel.around(origins))


def normalised_ssd(derivatives: np.ndarray, replications: int, seed: int) -> np.ndarray:
    """Each input's share of the summed squared derivatives, as (replications, inputs)."""
    sums = _bootstrap_counts(len(derivatives), replications, seed) @ derivatives**2
    totals = sums.sum(axis=1, keepdims=True)
    return sums / np.where(totals > 0, totals, 1)


def sensitivity_table(fitted: Fitted, panel: Panel, replications: int, seed: int) -> pd.DataFrame:
    rows = []
    for step_slopes in slopes(fitted, panel):
        shares = normalised_ssd(step_slopes.derivatives, replications, seed)
        key = (step_slopes.id, step_slopes.output.target, step_slopes.output.step)
        rows += [
            (*key, column.name, column.source, column.lag, mean, spread)
            for column, mean, spread in zip(
                step_slopes.columns, shares.mean(0), shares.std(0), strict=True
            )
        ]
    names = ["id", "target", "step", "input", "source", "lag", "ssd", "ssd_std"]
    return without_idle_keys(pd.DataFrame(rows, columns=names), fitted, panel.schema)


def derivative_table(fitted: Fitted, panel: Panel, step: int | None) -> pd.DataFrame:
    parts = []
    for step_slopes in slopes(fitted, panel):
        if step in (None, step_slopes.output.step):
            times = stamps(step_slopes.panel, step_slopes.origins, [step_slopes.output]).repeat(
                len(step_slopes.columns)
            )
            names = np.tile(
                [column.name for column in step_slopes.columns], len(step_slopes.origins)
            )
            keys = {"id": step_slopes.id, "target": step_slopes.output.target, "time": times}
            values = {
                "value": _in_units(step_slopes).ravel(),
                "derivative": step_slopes.derivatives.ravel(),
            }
            parts.append(
                pd.DataFrame(keys | {"step": step_slopes.output.step, "input": names} | values)
            )
    if not parts:
        raise LagwiseError(f"There is no trained model{f' for step {step}' if step else ''}.")
    return without_idle_keys(pd.concat(parts, ignore_index=True), fitted, panel.schema)


def statements(ensemble: Ensemble, output: Output) -> list[Statement]:
    """A linear model's weights in the user's units, as the effects of stretches of lags."""
    for pipeline in ensemble.leading():
        inputs = pipeline.inputs
        levels = inputs.normalisation.levels.values()
        for modelled, model, _ in pipeline.steps():
            if modelled != output:
                continue
            plain = all(level.mode == level.transform == "none" for level in levels)
            alone = len(ensemble.members) == len(ensemble.groups)
            if not (plain and alone and isinstance(model.predictor, Affine)):
                raise LagwiseError(
                    "Statements describe one linear model of plain values. Use model=linear or "
                    "model=lasso, with recipe.level=none and recipe.transform=none."
                )
            spreads = np.append(inputs.scaling.spread, inputs.output_scaling.spread)[model.columns]
            weights = model.predictor.weights * inputs.output_scaling.spread[model.places[0]]
            return decode([pipeline.columns[n] for n in model.columns], weights / spreads)
    raise LagwiseError(f"There is no trained model for step {output.step}.")


def _slopes(
    id: str | int | None, ensemble: Ensemble, panel: Panel, origins: Origins
) -> Iterator[Slopes]:
    for pipeline in ensemble.leading():
        normalisation = pipeline.inputs.normalisation
        reader = normalisation.reader(panel, origins)
        given = pipeline.model_inputs(reader, normalisation.scales(reader))
        for model, steps in groupby(pipeline.steps(), key=lambda step: step[1]):
            x = given[pipeline.models.index(model)]
            gradient = model.predictor.gradient(x).reshape(len(x), len(model.places), x.shape[1])
            columns = [pipeline.columns[number] for number in model.columns]
            for output, _, index in steps:
                derivatives = gradient[:, index]
                yield Slopes(
                    id, output, columns, derivatives, panel, origins, pipeline, model.columns, x
                )


def _in_units(step_slopes: Slopes) -> np.ndarray:
    """Lags and earlier forecasts as the user knows them, and other inputs as they were computed."""
    inputs, numbers = step_slopes.pipeline.inputs, step_slopes.numbers
    lags, width = inputs.sections[0], len(inputs.columns)
    values = np.empty_like(step_slopes.standardised)
    plain, earlier = numbers < len(lags.columns), numbers >= width
    other = ~plain & ~earlier
    values[:, plain] = lags.read(Reader(step_slopes.panel, step_slopes.origins), {}, numbers[plain])
    values[:, other] = inputs.scaling.take(numbers[other]).undo(step_slopes.standardised[:, other])
    if earlier.any():
        forecasts = step_slopes.pipeline.forecast(step_slopes.panel, step_slopes.origins, {})
        values[:, earlier] = forecasts[:, numbers[earlier] - width]
    return values


@lru_cache(maxsize=1)
def _bootstrap_counts(rows: int, replications: int, seed: int) -> np.ndarray:
    """How often each replication draws each row. All steps share the same draws."""
    draws = np.random.default_rng(seed).multinomial(rows, np.full(rows, 1 / rows), replications)
    return draws.astype(float)
