"""How a sweep's jobs ended: their settings ranked among those that compare, and drawn."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    jobs = swept.join(jobs).set_axis(list(map(settings.index, settings)))
    jobs["group"] = _group_names(jobs.pop("problem"))
    groups = {}
    for name, part in jobs.groupby("group", sort=False):
        losses = read_errors(part["folder"], file)[1].set_axis(part.index, axis=1)
        groups[name] = labels.join(ranked(part.loc[:, "error":"seconds"], losses), how="right")
    table = pd.concat(groups.values())

    terminal.say("", f"Ranked by {measure}, as the mean over any seeds:")
    terminal.table([name.removeprefix("model.") for name in table], table.to_numpy())
    for name, group in groups.items():
        if group["rank"].count() > 1:
            terminal.wrap(f"{name}  {verdict(group)}".strip())
    terminal.say(*(str(job) for job in outcomes if job.cause), style="red")

    rows = table[["rank", "error"]].astype({"rank": "Int64"})
    rows[["difference", "low", "high"]] = list(table[ABOVE_BEST])
    results.write(TABLE_FILE, csv_text(rows.join(jobs.rename(columns={"error": measure}))))
    # Settings that each have a problem of their own, such as horizons, are drawn together.
    panels = groups if len(groups) < len(table) else {"": table}
    results.write(PLOT_FILE, plot(panels, list(labels), measure))
    folder = shortened(results.path)
    terminal.say(f"{TABLE_FILE}, {PLOT_FILE} and the jobs are in {folder}", style="bold")


def _group_names(problems: pd.Series) -> list[str]:
    """What sets each job's problem apart from the others."""
    counts = problems.explode().value_counts()
    return [" ".join(key for key in keys if counts[key] < counts.max()) for keys in problems]


def plot(panels: Mapping[str, pd.DataFrame], swept: Sequence[str], measure: str) -> bytes:
    """A PNG of each panel's best settings: a curve if one key varies, and a map if more do."""
    from matplotlib.figure import Figure

    from lagwise.report.style import FULL_WIDTH, literal, report_style

    count = min(len(panels), MOST_PANELS)
    with report_style():
        figure = Figure((FULL_WIDTH, PANEL_INCHES * count), layout="constrained")
        figure.suptitle(f"{measure}: lower is better, and bold is within chance of the best")
        figure.subplots(count)
        for axes, (name, table) in zip(figure.axes, panels.items(), strict=False):
            table = table.head(MOST_DRAWN)
            keys = [key for key in swept if table[key].nunique() > 1] or ["rank"]
            table = table.assign(**table[keys].map(literal)).sort_values(keys, key=by_number)
            axes.set_title(literal(name), loc="left")
            _draw(axes, table.dropna(subset="error"), *keys)
        figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()


def _draw(axes: "Axes", table: pd.DataFrame, across: str, *others: str) -> None:
    x, y = table[across], table["error"]
    if others:
        y = table[list(others)].agg(" / ".join, axis=1)
        grid = table.pivot_table("error", y, x, sort=False).sort_index(key=by_number)
        axes.pcolormesh(grid.columns, grid.index, grid, cmap="Blues_r", alpha=0.5)
    else:
        axes.plot(x, y, "o-")
    for *place, error, above in zip(x, y, table["error"], table[ABOVE_BEST], strict=True):
        weight = "normal" if above.beyond_chance else "bold"
        axes.annotate(shown(error), place, ha="center", va="bottom", weight=weight)
    axes.set(xlabel=across, ylabel=" / ".join(others))
