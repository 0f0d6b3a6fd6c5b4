"""Runs lagwise on fev's tasks, and writes the summaries that fev's leaderboard reads.

python scripts/benchmark_fev.py TASKS.yaml [--tasks ecdc_ili] [--effort quick] [--out lagwise.csv]

One model is fitted before the first window, and each target is one of its series. Where lagwise
gives no forecast, the last value is repeated, and the summary counts that as `naive_forecasts`.
"""

import argparse
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import lagwise
from lagwise import Forecaster, LagwiseError
from lagwise.core.limits import MAX_CATEGORIES

if TYPE_CHECKING:
    from fev import Task

# A name that no column of a task is likely to have.
TARGET = "lagwise target"
# The mean minimises these errors. The others get the median.
SQUARED_ERRORS = ("MSE", "RMSE", "RMSSE")


@dataclass
class Run:
    """The forecasts of one task's windows, from their long tables."""

    task: "Task"
    forecaster: Forecaster
    training_time_s: float = 0
    naive_forecasts: int = 0

    def fit(self, past: pd.DataFrame) -> None:
        task, start = self.task, time.perf_counter()
        self.forecaster.fit(
            past,
            TARGET,
            time=task.timestamp_column,
            id=task.id_column,
            known=usable(past, task.known_dynamic_columns),
            past=usable(past, task.past_dynamic_columns),
            static=usable(past, task.static_columns),
            # Nobody is there to be asked, and fev scores each number as it is.
            missing=[],
            sparse=[],
        )
        self.training_time_s = time.perf_counter() - start

    def predict(self, past: pd.DataFrame, future: pd.DataFrame) -> pd.DataFrame:
        """fev's columns, with a row for each series and step in the order of `past`."""
        task = self.task
        names = {"forecast": "predictions"}
        names |= {f"quantile_{level:.12g}": str(level) for level in task.quantile_levels}
        last = past.groupby(task.id_column, sort=False)[TARGET].last().fillna(0)
        rows = pd.MultiIndex.from_product([last.index, range(1, task.horizon + 1)])
        naive = pd.DataFrame(dict.fromkeys(names, last.repeat(task.horizon).to_numpy(float)), rows)
        try:
            # A history that was too short to fit on may be long enough a window later.
            if not hasattr(self.forecaster, "fitted_"):
                self.fit(past)
            known = future if task.known_dynamic_columns else None
            forecast = self.forecaster.predict(past, known, origin="end").set_index(["id", "step"])
        except LagwiseError as error:
            logging.getLogger("lagwise").error("%s, a window is refused: %s", task.task_name, error)
            forecast = naive[:0]
        forecast = forecast.reindex(rows, columns=list(names))
        self.naive_forecasts += int(forecast["forecast"].isna().groupby(level=0).any().sum())
        return forecast.fillna(naive).rename(columns=names)


def usable(past: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Without those that lagwise refuses: empty ones, and text with too many values."""
    numeric, counts = past.select_dtypes(["number", "bool"]), past[columns].nunique()
    return [
        name
        for name in columns
        if counts[name] and (name in numeric or counts[name] <= MAX_CATEGORIES)
    ]


def summary(task: "Task", effort: str) -> dict[str, Any]:
    import fev

    point = "mean" if fev.metrics.get_metric(task.eval_metric).name in SQUARED_ERRORS else "median"
    forecaster = Forecaster(
        task.horizon, quantiles=task.quantile_levels, point=point, effort=effort
    )
    run, predictions, seconds = Run(task, forecaster), [], 0.0
    for window in task.iter_windows():
        past, future, static = fev.convert_input_data(
            window, as_univariate=True, univariate_target_column=TARGET
        )
        if static is not None:
            past = past.merge(static, how="left")
        start = time.perf_counter()
        forecast = run.predict(past, future)
        seconds += time.perf_counter() - start
        predictions.append(
            fev.utils.convert_forecast_df_to_predictions(
                forecast, task.horizon, task.quantile_levels, task.target_columns
            )
        )
    return task.evaluation_summary(
        predictions,
        model_name="lagwise" if effort == "normal" else f"lagwise-{effort}",
        training_time_s=run.training_time_s,
        inference_time_s=seconds - run.training_time_s,
        extra_info={"lagwise_version": lagwise.__version__, "naive_forecasts": run.naive_forecasts},
    )


def main(arguments: Sequence[str] | None = None) -> None:
    import fev

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", help="a YAML file of fev's tasks")
    parser.add_argument("--tasks", nargs="+", help="the names of those to run; by default, all")
    parser.add_argument("--effort", choices=["normal", "quick"], default="normal")
    parser.add_argument("--out", type=Path, default=Path("lagwise.csv"))
    options = parser.parse_args(arguments)
    tasks = fev.Benchmark.from_yaml(options.benchmark).tasks
    if unknown := set(options.tasks or ()) - {task.task_name for task in tasks}:
        parser.error(f"{options.benchmark} has no task {', '.join(sorted(unknown))}")
    summaries = []
    for task in tasks:
        if not options.tasks or task.task_name in options.tasks:
            summaries.append(scores := summary(task, options.effort))
            print(task.task_name, {key: scores[key] for key in ("test_error", "naive_forecasts")})
            # After each task, since a whole benchmark takes hours.
            pd.DataFrame(summaries).to_csv(options.out, index=False)


if __name__ == "__main__":
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    main()
