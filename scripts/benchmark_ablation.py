"""What each mechanism of the defaults is worth: how much worse the scores are without it.

python scripts/benchmark_ablation.py --data FOLDER [--tasks m3_monthly] [--without pruning]

It reads only the training rows of the laser and the tasks of benchmark_suite.py, and scores their
last windows.
"""

import argparse
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from benchmark_suite import ALONE_SERIES, DECILES, windows
from joblib import Parallel, delayed
from suite_tasks import TASKS, SuiteTask

from lagwise import Forecaster, load_laser
from lagwise.ensemble import calibration, defaults, fit, folds, saliency, search
from lagwise.ensemble.selected import SelectedMethod
from lagwise.forecasting import blend, conditions, distribution, errors, scale
from lagwise.forecasting.plan import Plan
from lagwise.models import MLP
from lagwise.models.smoothing import local
from lagwise.selection import Sisal

# A task is cut down to this, so that it can be fitted some forty times.
ROWS, SERIES, WINDOWS, LONGEST_HORIZON = 20_000, (4, 300), 5, 60
# So many series of these tasks are fitted alone too, as one weekly or daily export would be.
ALONE = {"nn5_weekly": 12, "restaurant": 12} | {
    task.name: ALONE_SERIES for task in TASKS if task.alone
}

Change = Callable[[], AbstractContextManager]
NEVER_INTERMITTENT = property(lambda seen: np.zeros(len(seen.values), dtype=bool))


def setting(owner: Any, name: str, value: Any) -> Change:
    return lambda: patch.object(owner, name, value)


def result(owner: Any, name: str, change: Callable[[Any], Any]) -> Change:
    function = getattr(owner, name)
    return setting(owner, name, lambda *args, **options: change(function(*args, **options)))


def candidates(**fields: Any) -> Change:
    return result(Plan, "candidates", lambda offered: replace(offered, **fields))


def transform(name: str) -> Change:
    return result(Plan, "levels", lambda levels: [pair for pair in levels if pair[1] != name])


def local_model(number: int) -> Change:
    models = defaults.LOCAL_MODELS
    return setting(defaults, "LOCAL_MODELS", models[:number] + models[number + 1 :])


def size(name: str) -> Change:
    return lambda: patch.dict(scale.PRIOR_WEIGHTS, {name: 1e-9})


def smoothing(**fields: Any) -> Change:
    return setting(local, "GRID", replace(local.GRID, **fields))


MECHANISMS: dict[str, Change] = {
    "nothing": nullcontext,
    "seed 0 (seed 1 instead)": result(Forecaster, "plan", lambda plan: replace(plan, seed=1)),
    "repairs": setting(Plan, "robust", False),
    "the calendar": candidates(calendar=False),
    "special days": candidates(days=()),
    "earlier years": candidates(yearly_week=0),
    "the kind of series": candidates(traits=False),
    "limits on inputs": candidates(robust=False),
    "earlier folds": setting(folds, "MAX_FOLDS", 1),
    "choosing the scaling": result(Plan, "levels", lambda levels: levels[:1]),
    "a second scaling": result(fit, "ranked_levels", lambda levels: levels[:1]),
    "square roots": transform("sqrt"),
    "logarithms": transform("log"),
    "the flexible network": result(MLP, "trials", lambda models: models[:1]),
    "wider sets of inputs": result(Sisal, "widths", lambda widths: widths[:1] * len(widths)),
    "dropping harmful inputs": setting(search, "_without_harmful_inputs", lambda given, *_: given),
    "a linear model on short series": setting(search, "_linear_will_do", lambda *_: False),
    "its test for non-linearity": setting(search, "NONLINEAR_MARGIN", np.inf),
    "curves and delays of known columns": setting(search, "with_response", lambda given, *_: given),
    "pruning": setting(Plan, "pruned", False),
    "its check for a noisy curve": setting(search, "_too_noisy", lambda _: False),
    "its margin for many series": setting(search, "MIN_INPUTS_FOR_MANY_SERIES", 0),
    "the quantile network": setting(defaults, "_suits_quantile_network", lambda *_: False),
    "its own quantiles": result(calibration, "learn_spread", np.zeros_like),
    "exponential smoothing": local_model(0),
    "Theta": local_model(1),
    "ARIMA": local_model(2),
    "their known effects": setting(local.Local, "_effects", lambda *_: None),
    "their power": smoothing(box_cox_floor=1.0),
    "their fading memory": smoothing(memory=1.0, half_life=np.inf),
    "their robust season": smoothing(robust=False),
    "the baseline": result(defaults, "untrained_methods", lambda methods: methods[:-1]),
    "validated weights": setting(folds, "VALIDATION_STRENGTH", 0.0),
    "weights by recent errors": setting(blend.ByRecentErrors, "factors", blend.Weighting.factors),
    "their allowance for training rows": setting(
        calibration.Validated, "with_optimism", lambda folds, final: [final, *folds.members]
    ),
    "the scale's forecast size": size("change in proportion to the forecast"),
    "the scale's disagreement": size("disagreement of the members"),
    "the scale by recent errors": result(distribution.Adaptation, "factors", np.ones_like),
    "errors weighted by scale": setting(distribution, "_evenly_weighted", lambda errors, _: errors),
    "a shape for each step": setting(errors, "STEP_SHAPE_ERRORS", 1e12),
    "wider intervals for few errors": setting(errors, "SMALL_SAMPLE_INFLATION", 0.0),
    "a median off the forecast": setting(errors, "MIN_MEDIAN_SHIFT", 1e9),
    "a bias either way": setting(errors, "_unbiased", lambda sample: sample),
    "counting like errors once": setting(distribution, "_independence", lambda _: 1.0),
    "intermittent demand": setting(conditions.Conditions, "intermittent", NEVER_INTERMITTENT),
}
# These act inside the networks' training, so no earlier fit can stand in.
WITHIN_TRAINING: dict[str, Change] = {
    "averaging over restarts": setting(MLP, "_restarts", lambda *_: 1),
    "rare events in pruning": setting(saliency, "RARE_EVENT_SHARE", 0.0),
}


def reusing(fits: dict) -> AbstractContextManager:
    """Trained members take most of the time, and most changes leave most of them as they are."""
    train = SelectedMethod.fit_together

    def fit_together(methods: list, panel: Any, context: Any) -> list:
        weights = [weight for method, weight in context.weights if method in methods]
        values = np.hstack(panel.channel("y").parts).tobytes()
        key = repr((methods, weights, replace(context, weights=(), monitor=None))), values
        if key not in fits:
            fits[key] = train(methods, panel, context)
        return fits[key]

    return patch.object(SelectedMethod, "fit_together", fit_together)


def inner_tasks(task: SuiteTask, folder: Path) -> Iterator[tuple[SuiteTask, list[pd.DataFrame]]]:
    """Its training rows as one table; and for short series, also as a table for each of some."""
    table = pd.read_parquet(folder / f"{task.name}.parquet")
    table = table[table.groupby("id").cumcount(ascending=False) >= task.horizon * task.windows]
    inner = replace(task, windows=min(task.windows, WINDOWS))
    lengths = table.groupby("id", sort=False).size()
    lengths = lengths[lengths >= inner.horizon * inner.windows + 8]

    def spaced(count: int) -> pd.Index:
        return lengths.index[np.linspace(0, len(lengths) - 1, count).astype(int)].unique()

    ids = spaced(int(np.clip(ROWS / lengths.mean(), *SERIES)))
    yield inner, [table[table["id"].isin(ids)].groupby("id").tail(max(ROWS // len(ids), 2000))]
    if task.name in ALONE:
        singles = [table[table["id"] == id] for id in spaced(ALONE[task.name])]
        yield replace(inner, name=f"{task.name}, alone"), singles


def laser() -> tuple[SuiteTask, list[pd.DataFrame]]:
    """The competition's 1,000 training values, for sharp dynamics that no other task has."""
    table = pd.DataFrame({"id": "laser", "time": range(1000), "y": np.asarray(load_laser())[:1000]})
    return replace(TASKS[0], name="laser", horizon=20, season=1, windows=12), [table]


def scores(task: SuiteTask, table: pd.DataFrame) -> dict[str, float]:
    parts = list(windows(task, table))
    training = parts[-1][0].dropna(axis=1, how="all")
    known = [name for name in task.known if name in training]
    forecaster = Forecaster(task.horizon, quantiles=DECILES)
    forecaster.fit(training, "y", time="time", id="id", known=known, static=task.static)
    scaled, loss, total = [], 0.0, 0.0
    for history, ahead in parts:
        future = ahead[["id", "time", *known]] if known else None
        rows = forecaster.predict(history, future, origin="end")
        rows = rows.astype({"time": ahead["time"].dtype}).merge(ahead.dropna(subset="y"))
        naive = history.groupby("id")["y"].agg(lambda y: y.diff(task.season).abs().mean())
        scaled.append((rows["y"] - rows["forecast"]).abs() / rows["id"].map(naive[naive > 0]))
        misses = rows[["y"]].to_numpy() - rows.filter(like="quantile_").to_numpy()
        loss += 2 * (misses * (DECILES - (misses < 0))).mean(axis=1).sum()
        total += rows["y"].abs().sum()
    return {"MASE": pd.concat(scaled).mean(), "WQL": loss / total}


def losses(task: SuiteTask, tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """For each mechanism, the logarithm of the scores without it over those with it."""
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    fits, rows = {}, {}
    for name in ["nothing", *names]:
        with (MECHANISMS | WITHIN_TRAINING)[name](), reusing(fits if name in MECHANISMS else {}):
            rows[name] = pd.DataFrame(scores(task, table) for table in tables).mean()
    found = np.log(pd.DataFrame(rows).T / rows["nothing"]).drop("nothing")
    print(f"{task.name}:\n{(100 * found).round(2).to_string()}", flush=True)
    return found


def main() -> None:
    names = [*MECHANISMS, *WITHIN_TRAINING][1:]
    short = [task.name for task in TASKS if task.horizon <= LONGEST_HORIZON]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", choices=[task.name for task in TASKS], default=short)
    parser.add_argument("--without", nargs="+", choices=names, default=names)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    tasks = [task for task in TASKS if task.name in arguments.tasks]
    work = [inner for task in tasks for inner in inner_tasks(task, arguments.data)]
    work.append(laser())
    found = Parallel(arguments.jobs)(delayed(losses)(*inner, arguments.without) for inner in work)
    every = pd.concat(found, keys=[task.name for task, _ in work])
    for name, rows in every.groupby(level=1, sort=False):
        (task, _), score = rows.stack().idxmax()[:2], rows.max().idxmax()
        means, most = 100 * np.expm1(rows.mean()), 100 * np.expm1(rows.max(axis=None))
        print(
            f"| {name} | {means['MASE']:.1f} | {means['WQL']:.1f} | {most:.1f} | {score}, {task} |"
        )


if __name__ == "__main__":
    main()
