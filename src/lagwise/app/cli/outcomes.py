"""How a sweep's jobs ended: their settings ranked among those that compare, and drawn."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from lagwise.app.cli.compare import (
    ABOVE_BEST,
    HELD_OUT_ERRORS,
    VALIDATION_ERRORS,
    ranked,
    read_errors,
    verdict,
)
from lagwise.app.cli.config import shortened
from lagwise.app.cli.folder import RunFolder
from lagwise.app.cli.terminal import Terminal, shown
from lagwise.io.writing import csv_text

TABLE_FILE, PLOT_FILE = "sweep.csv", "sweep.png"
# The error that each command's sweeps are ranked by, and the file that has it row by row.
MEASURES = {
    "train": ("validation_error", VALIDATION_ERRORS),
    "backtest": ("test_mase", HELD_OUT_ERRORS),
}
MOST_PANELS, MOST_DRAWN = 12, 40
PANEL_INCHES = 5
# As a key of sorting, it leaves any text that is no number in its order, at the end.
by_number = partial(pd.to_numeric, errors="coerce")


@dataclass(kw_only=True)
class Outcome:
    """`settings` are those swept. An `error` compares only with those of the same `problem`."""

    job: int
    settings: dict[str, Any]
    problem: Sequence[str] = ()
    error: float | None = None
    test_mae: float | None = None
    seconds: float | None = None
    status: str = "unfinished"
    cause: str | None = None
    folder: str

    def __str__(self) -> str:
        label = " ".join(f"{key}={shown(value)}" for key, value in self.settings.items())
        ending = self.cause or f"mean error {shown(self.error)} in {self.seconds} s"
        return f"Job {self.job}  {label}  {self.status}: {ending}"


def summarise(outcomes: Sequence[Outcome], results: RunFolder, command: str) -> None:
    """The terminal comes first, as it still works when the disk is full."""
    terminal, (measure, file) = Terminal(), MEASURES[command]
    jobs = pd.DataFrame(outcomes)
    swept = pd.DataFrame(list(jobs.pop("settings")), dtype=object)
    labels = swept.drop(columns="seed", errors="ignore").map(shown)
    # Jobs that differ only in their seed are one setting, which has the row number of the first.
    settings = [job.settings | {"seed": None} for job in outcomes]
    jobs = swept.astype(str).join(jobs).set_axis(list(map(settings.index, settings)))
    jobs["group"] = _group_names(jobs.pop("problem"))
    terminal.say("", f"Ranked by {measure}, as the mean over any seeds:")
    groups = {}
    for name, part in jobs.groupby("group", sort=False):
        losses = read_errors(part["folder"], file)[1].set_axis(part.index, axis=1)
        # The folder of a job that failed may hold an earlier sweep's errors.
        losses.loc[:, part["error"].isna()] = math.nan
        table = labels.join(ranked(part.loc[:, "error":"seconds"], losses), how="right")
        terminal.table([key.removeprefix("model.") for key in table], table.to_numpy())
        terminal.wrap(verdict(table))
        groups[name] = table
    terminal.say(*(str(job) for job in outcomes if job.cause), style="red")

    table = pd.concat(groups.values())
    rows = table[["rank", "error"]].astype({"rank": "Int64"})
    rows[["difference", "low", "high"]] = list(table[ABOVE_BEST])
    results.write(TABLE_FILE, csv_text(rows.join(jobs.rename(columns={"error": measure}))))
    # Settings that each have a problem of their own, such as horizons, are drawn together.
    panels = groups if len(groups) < len(table) else {"": table}
    results.write(PLOT_FILE, plot(panels, labels, measure))
    terminal.say(f"{TABLE_FILE}, {PLOT_FILE} and the jobs are in {shortened(results.path)}")


def _group_names(problems: pd.Series) -> list[str]:
    """What sets each job's problem apart from the others."""
    counts = problems.explode().value_counts()
    return [" ".join(key for key in keys if counts[key] < counts.max()) for keys in problems]


def plot(panels: Mapping[str, pd.DataFrame], swept: Iterable[str], measure: str) -> bytes:
    """A PNG of each panel's best settings: a curve if one key varies, and a map if more do."""
    from matplotlib.figure import Figure

    from lagwise.report.style import FULL_WIDTH, literal, report_style

    count = min(len(panels), MOST_PANELS)
    with report_style():
        figure = Figure((FULL_WIDTH, PANEL_INCHES * count), layout="constrained")
        figure.subplots(count)
        for axes, (name, table) in zip(figure.axes, panels.items(), strict=False):
            table = table.head(MOST_DRAWN).dropna(subset="error")
            keys = [key for key in swept if table[key].nunique() > 1] or ["rank"]
            table = table.sort_values(keys, key=by_number)
            across, *others = (table[key].map(literal) for key in keys)
            if others:
                up = others[0].str.cat(others[1:], sep=" / ")
                grid = table.pivot_table("error", up, across, sort=False).sort_index(key=by_number)
                figure.colorbar(axes.pcolormesh(grid.columns, grid.index, grid), label=measure)
            else:
                axes.plot(across, table["error"], "o-")
            axes.set(title=literal(name), xlabel=keys[0], ylabel=" / ".join(keys[1:]) or measure)
        figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()
