"""How much each input moves the forecast (Tikka and Hollmén, 2008, section 4.2)."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.base import Column
from lagwise.features.lags import Lags
from lagwise.features.local_clock import LocalView
from lagwise.features.reader import Reader, read_sections
from lagwise.features.statements import Statement, decode
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.history import full_windows
from lagwise.forecasting.pipelines import StepModel, Stepwise
from lagwise.forecasting.tables import stamps, without_idle_keys
from lagwise.regression.model import Affine

# Derivatives are taken at so many origins: of a shared model, and of one series' own.
MOST_OBSERVATIONS, MOST_OF_A_SERIES = 2000, 200


@dataclass(frozen=True, eq=False)
class Slopes:
    """One output's derivatives at some origins, (origins, inputs), between standardised values.

    If each series has a model of its own, the `panel` holds just one.
    """

    output: Output
    pipeline: Stepwise
    model: StepModel
    panel: Panel
    origins: Origins
    standardised: np.ndarray
    derivatives: np.ndarray

    @property
    def columns(self) -> list[Column]:
        return [self.pipeline.columns[number] for number in self.model.columns]

    def shares(self, replications: int, seed: int) -> np.ndarray:
        """Each input's share of the summed squared derivatives, as (replications, inputs)."""
        sums = _bootstrap_counts(len(self.origins), replications, seed) @ self.derivatives**2
        totals = sums.sum(axis=1, keepdims=True)
        return sums / np.where(totals > 0, totals, 1)

    def table(self) -> pd.DataFrame:
        """Lags and earlier forecasts are in the user's units, and other inputs as computed."""
        panel, origins, (target, step) = self.panel, self.origins, astuple(self.output)
        inputs, numbers = self.pipeline.inputs, self.model.columns
        sections, width = inputs.sections, len(inputs.columns)
        of_lags = [isinstance(getattr(part, "section", part), Lags) for part in sections]
        lags = np.flatnonzero(np.repeat(of_lags, [len(part.columns) for part in sections]))
        lags, plain, _ = np.intersect1d(numbers, lags, return_indices=True)
        earlier = numbers >= width
        values = self.standardised.copy()
        values[:, ~earlier] = inputs.scaling.take(numbers[~earlier]).undo(values[:, ~earlier])
        values[:, plain] = read_sections(sections, Reader(panel, origins), {}, lags)
        if earlier.any():
            forecasts = self.pipeline.forecast(panel, origins, {})
            values[:, earlier] = forecasts[:, numbers[earlier] - width]
        times = stamps(panel, origins.owner, {target: panel.newest(target, origins) + step})
        return pd.DataFrame(
            {
                "id": panel.series[0].id,
                "target": target,
                "time": times.repeat(len(numbers)),
                "step": step,
                "input": np.tile([column.name for column in self.columns], len(origins)),
                "value": values.ravel(),
                "derivative": self.derivatives.ravel(),
            }
        )


def all_slopes(fitted: Fitted, panel: Panel) -> Iterator[Slopes]:
    """For the heaviest model of each ensemble. A recursive one has them at step 1 alone."""
    most = MOST_OF_A_SERIES if isinstance(fitted, PerSeries) else MOST_OBSERVATIONS
    for ensemble, series in fitted.parts(panel.only(fitted.covers(panel))):
        windows = series.around(full_windows(series, fitted, most))
        for pipeline in ensemble.leading():
            part, origins, *_ = LocalView.of(*windows, pipeline.outputs)
            normalisation = pipeline.inputs.normalisation
            reader = normalisation.reader(part, origins)
            given = pipeline.model_inputs(reader, normalisation.scales(reader))
            for model, steps in groupby(pipeline.steps(), key=itemgetter(1)):
                x = given[pipeline.models.index(model)]
                shape = len(x), len(model.places), x.shape[1]
                gradient = model.predictor.gradient(x).reshape(shape)
                for output, _, index in steps:
                    yield Slopes(output, pipeline, model, part, origins, x, gradient[:, index])


def sensitivity_table(fitted: Fitted, panel: Panel, replications: int, seed: int) -> pd.DataFrame:
    rows = []
    for slopes in all_slopes(fitted, panel):
        shares = slopes.shares(replications, seed)
        key = (slopes.panel.series[0].id, *astuple(slopes.output))
        rows += [
            (*key, column.name, column.source, column.lag, *ssd)
            for column, *ssd in zip(slopes.columns, shares.mean(0), shares.std(0), strict=True)
        ]
    names = ["id", "target", "step", "input", "source", "lag", "ssd", "ssd_std"]
    return without_idle_keys(pd.DataFrame(rows, columns=names), fitted, panel.schema)


def derivative_table(fitted: Fitted, panel: Panel, step: int | None) -> pd.DataFrame:
    parts = [
        slopes.table() for slopes in all_slopes(fitted, panel) if step in (None, slopes.output.step)
    ]
    if not parts:
        raise LagwiseError(f"There is no trained model{f' for step {step}' if step else ''}.")
    return without_idle_keys(pd.concat(parts, ignore_index=True), fitted, panel.schema)


def statements(ensemble: Ensemble, output: Output) -> list[Statement]:
    """A linear model's weights in the user's units, as the effects of stretches of lags."""
    for pipeline in ensemble.leading():
        for modelled, model, _ in pipeline.steps():
            if modelled != output:
                continue
            inputs = pipeline.inputs
            levels = inputs.normalisation.levels.values()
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


@lru_cache(maxsize=1)
def _bootstrap_counts(rows: int, replications: int, seed: int) -> np.ndarray:
    """How often each replication draws each row. All steps share the same draws."""
    draws = np.random.default_rng(seed).multinomial(rows, np.full(rows, 1 / rows), replications)
    return draws.astype(float)
