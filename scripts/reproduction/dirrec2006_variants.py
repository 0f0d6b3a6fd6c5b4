"""How DirRec's error on Poland moves with two things that Sorjamaa and Lendasse leave open."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lagwise.models import KNN
from lagwise.regression.jobs import Program
from lagwise.regression.model import Model, Predictor, Training
from lagwise.regression.problem import Problem
from lagwise.selection import ForwardBackward, Selection
from reproduction.common import Options, Split, experiment, poland_split, show

STEPS = 100
# A search from all inputs costs the square of their number, so only --full takes it further.
FIRST_STEPS = 20
FITTED_VALUES = 1000


@dataclass(eq=False)
class FromPreviousStep(ForwardBackward, tag="selector.from_previous_step"):
    """Starts from the set that the step before kept. Step 1 starts from `start`."""

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        (task,) = problem.tasks
        settings = self.get_params()
        if task.target:
            settings["start"] = np.flatnonzero(np.isin(task.columns, self._kept))
        (selection,) = yield from ForwardBackward(**settings).select(problem, model, training)
        self._kept: np.ndarray = selection.columns
        return [selection]


@dataclass(frozen=True)
class InSampleKNN(KNN, tag="model.in_sample_knn"):
    """Hands later steps forecasts in which each row is one of its own neighbours."""

    def fit_with_held_out(
        self, problem: Problem, training: Training, folds: int = 4
    ) -> Program[tuple[list[Predictor], np.ndarray]]:
        (task,), (predictor,) = problem.tasks, (yield from self.fit(problem, training))
        x = problem.inputs(task.columns, np.arange(len(problem.x)))
        return [predictor], predictor.predict(x)[:, None]


STARTS = {"none": ForwardBackward(), "previous": FromPreviousStep(), "all": ForwardBackward("all")}
FORECASTS = {"leave-one-out": KNN(), "in-sample": InSampleKNN()}


def main(options: Options) -> None:
    if options.data is None:
        return
    poland = poland_split(options.data)
    parts = {
        "training": Split(poland.train[:FITTED_VALUES], poland.train, FITTED_VALUES),
        "test": poland,
    }
    variants = _variants(options.full)
    for part, split in parts.items():
        jobs = [
            (settings, split, options.checkpoints, f"{part} {name} {settings['horizon']}")
            for name, settings in variants.items()
        ]
        tables = options.map(_squared_errors, jobs)
        rows = [{"variant": name} | _scores(t) for name, t in zip(variants, tables, strict=True)]
        show(f"MSE in the {part} part, from every origin that has {STEPS} steps", rows)


def _variants(full: bool) -> dict[str, dict[str, Any]]:
    variants: dict[str, dict[str, Any]] = {"direct": {"strategy": "direct", "horizon": STEPS}}
    for start, selector in STARTS.items():
        horizon = FIRST_STEPS if start == "all" and not full else STEPS
        for forecasts, model in FORECASTS.items():
            settings = {"selector": selector, "model": model, "horizon": horizon}
            variants[f"from {start}, {forecasts}"] = settings
    return variants


def _squared_errors(
    settings: dict[str, Any], split: Split, checkpoints: Path | None, name: str
) -> pd.DataFrame:
    """A row for each origin and step."""
    file = None if checkpoints is None else checkpoints / f"{name}.csv"
    if file is not None and file.exists():
        return pd.read_csv(file)
    start = time.process_time()
    forecaster = experiment("dirrec2006").set_params(**settings).fit(split.train)
    table = forecaster.evaluate(split.test, split.start).forecasts
    table = table[table["origin"] < len(split.test) - STEPS]
    table = table[["origin", "step"]].assign(
        error=(table["forecast"] - table["truth"]) ** 2,
        inputs=table["step"].map(forecaster.selection_.groupby("step").size()),
        seconds=round(time.process_time() - start),
    )
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(file, index=False)
    return table


def _scores(table: pd.DataFrame) -> dict[str, float]:
    whole = table["error"] if table["step"].max() == STEPS else table["error"] * np.nan
    early = table["origin"] <= table["origin"].median()
    return {
        f"steps 1-{FIRST_STEPS}": table.loc[table["step"] <= FIRST_STEPS, "error"].mean(),
        f"steps 1-{STEPS}": whole.mean(),
        "early origins": whole[early].mean(),
        "late origins": whole[~early].mean(),
        "origins": table["origin"].nunique(),
        "inputs": table["inputs"].mean(),
        "CPU s": table["seconds"].max(),
    }
