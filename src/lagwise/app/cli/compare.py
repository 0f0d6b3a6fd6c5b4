"""`lagwise compare`: the errors that runs leave behind, and which of them differ beyond chance."""

from collections.abc import Iterable, Sequence

import pandas as pd

from lagwise.app.cli.folder import RunFolder
from lagwise.app.cli.terminal import Terminal
from lagwise.core.errors import LagwiseError
from lagwise.core.files import user_path
from lagwise.evaluation.comparison import compare_losses
from lagwise.forecasting.fitted import Ensemble
from lagwise.io.writing import parquet_bytes
from lagwise.report.accuracy import Accuracy

HELD_OUT_ERRORS = "holdout_errors.parquet"
VALIDATION_ERRORS = "validation_errors.parquet"
# Two runs share a row if these are the same. One series has no id.
KEYS = ["id", "origin", "time", "truth"]
COLUMNS = [*KEYS, "error", "scale"]
ABOVE_BEST = "vs best (95% interval)"


def write_errors(results: RunFolder, held_out: Accuracy | None, *models: Ensemble) -> None:
    """Those of the main target: on the `held_out` rows, and in the validation of the `models`."""
    if held_out:
        rows, scale = held_out.scored, held_out.backtest.scale
        rows = rows.assign(error=abs(rows["forecast"] - rows["truth"]), scale=scale[rows.index])
        results.write(HELD_OUT_ERRORS, parquet_bytes(rows.filter(COLUMNS)))
    if folds := [fold for model in models for fold in model.validation_rows]:
        results.write(VALIDATION_ERRORS, parquet_bytes(pd.concat(folds)))


def run(runs: Sequence[str]) -> None:
    if len(set(runs)) < 2:
        raise LagwiseError("Name the folders of two or more runs: `lagwise compare RUN RUN`.")
    errors, losses = read_errors(runs, HELD_OUT_ERRORS)
    for folder in errors.columns[errors.count() == 0]:
        raise LagwiseError(
            f"Cannot read any held-out errors from {HELD_OUT_ERRORS} in {folder}. `lagwise "
            "backtest` writes that file, and so does `lagwise train` unless data.test is 0."
        )
    if errors.index.droplevel("truth").has_duplicates:
        raise LagwiseError("The runs hold other actual values for the same series and times.")
    if (errors := errors.dropna()).empty:
        raise LagwiseError("The runs share no held-out row: none has the same id, origin and time.")
    losses, terminal = losses.dropna(), Terminal()
    table = ranked(pd.DataFrame({"MASE": losses.mean(), "MAE": errors.mean()}), losses)
    terminal.say(f"On the {len(errors):,} held-out rows that all the runs share:")
    terminal.table(["run", *table], table.itertuples())
    terminal.wrap(verdict(table))


def read_errors(folders: Iterable[str], name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A column of absolute errors for each run: as they are, and in their series' scale."""
    tables = {}
    for folder in folders:
        try:
            rows = pd.read_parquet(user_path(folder) / name)
        except (OSError, ValueError):
            rows = pd.DataFrame()
        tables[folder] = rows.reindex(columns=COLUMNS, fill_value=0).set_index(KEYS)
    table = pd.concat(tables, axis=1).swaplevel(axis=1)
    # The runs may have trained on other rows, but must count in the same scale.
    scale = table["scale"].mean(axis=1)
    return table["error"], table["error"].div(scale.where(scale > 0), axis=0)


def ranked(scores: pd.DataFrame, losses: pd.DataFrame) -> pd.DataFrame:
    """The runs in the order of their first score, each with its difference from the best.

    A run is a row of `scores` and a column of `losses`. Those of one name are averaged, as seeds.
    """
    measure = scores.columns[0]
    table = scores.astype(float).groupby(level=0).mean().sort_values(measure, kind="stable")
    table.insert(0, "rank", table[measure].rank(method="min"))
    rows, best = losses.index.to_frame(), losses[table.index[0]]
    table[ABOVE_BEST] = [
        compare_losses(losses[name], best, rows, len(table) - 1 or 1) for name in table.index
    ]
    return table


def verdict(table: pd.DataFrame) -> str:
    _, *others = table[ABOVE_BEST]
    if worse := sum(other.beyond_chance for other in others):
        return f"Differences from the best that are beyond chance: {worse} of {len(others)}."
    if any(other.low <= other.high for other in others):
        return "No difference is beyond chance."
    return "There is too little to tell any difference from chance." if others else ""
