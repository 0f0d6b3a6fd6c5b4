"""How a sweep's jobs ended: ranked by validation error among those that compare, and drawn."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lagwise.app.cli.config import shortened
from lagwise.app.cli.folder import RunFolder
from lagwise.app.cli.terminal import Terminal, shown
from lagwise.io.writing import csv_text

TABLE_FILE = "sweep.csv"
PLOT_FILE = "sweep.png"
MOST_PANELS = 12
MOST_JOBS = 30
LABEL_LENGTH = 70
# The picture has a line for each job, and a panel's title and axis take three more.
LINE_INCHES, MARGIN_LINES = 0.27, 3


@dataclass
class Outcome:
    """`settings` are those swept. Errors compare only between jobs of the same `problem`."""

    number: int
    folder: str
    settings: dict[str, Any]
    problem: dict[str, Any] = field(default_factory=dict)
    status: str = "unfinished"
    validation_error: float | None = None
    test_mae: float | None = None
    cause: str | None = None

    @property
    def objective(self) -> float:
        """A failure is infinitely bad: an exception or a NaN would end a search."""
        return math.inf if self.validation_error is None else self.validation_error

    @property
    def label(self) -> str:
        return " ".join(f"{key}={shown(value)}" for key, value in self.settings.items())

    def __str__(self) -> str:
        if self.status != "finished":
            ending = f"{self.status}: {self.cause or f'go on with resume={self.folder}'}"
        elif self.validation_error is None:
            ending = "finished, with no validation error"
        else:
            ending = f"validation error {shown(self.validation_error)}"
        return f"Job {self.number}  {self.label}  {ending}"


def comparable(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    """The jobs of each problem, the best first, under the name of what sets the problem apart."""
    problems = pd.DataFrame([job.problem for job in outcomes if job.problem]).map(str)
    keys = problems.columns[problems.nunique() > 1]
    groups: dict[str, list[Outcome]] = {}
    for job in outcomes:
        name = " ".join(f"{key}={job.problem.get(key)}" for key in keys)
        groups.setdefault(name, []).append(job)
    return {name: sorted(jobs, key=lambda job: job.objective) for name, jobs in groups.items()}


def ranked(groups: Mapping[str, Sequence[Outcome]]) -> list[dict[str, Any]]:
    return [
        {
            "group": name,
            "rank": None if job.validation_error is None else rank,
            "job": job.number,
            **job.settings,
            "validation_error": job.validation_error,
            "test_mae": job.test_mae,
            "status": job.status,
            "cause": job.cause,
            "folder": job.folder,
        }
        for name, jobs in groups.items()
        for rank, job in enumerate(jobs, start=1)
    ]


def summarise(outcomes: Sequence[Outcome], results: RunFolder) -> None:
    """The terminal comes first, as it still works when the disk is full."""
    terminal, groups = Terminal(), comparable(outcomes)
    table = pd.DataFrame(ranked(groups), dtype=object)
    brief = table.loc[:, "rank":"test_mae"]
    terminal.table([*brief.columns[:-2], "validation", "test MAE"], brief.to_numpy())
    if len(groups) > 1:
        terminal.say("Ranks compare only jobs with the same horizon and data.", style="dim")
    terminal.say(*(str(job) for job in outcomes if job.status != "finished"), style="red")
    results.write(TABLE_FILE, csv_text(table))
    results.write(PLOT_FILE, plot(groups))
    folder = shortened(results.path)
    terminal.say(f"{TABLE_FILE}, {PLOT_FILE} and the jobs are in {folder}", style="bold")


def plot(groups: Mapping[str, Sequence[Outcome]]) -> bytes:
    """A PNG with a panel for each group, whose best job is on top."""
    from matplotlib.figure import Figure

    from lagwise.report.style import FULL_WIDTH, NumberTicks, literal, report_style

    lines = [len(jobs[:MOST_JOBS]) + MARGIN_LINES for jobs in groups.values()][:MOST_PANELS]
    with report_style():
        figure = Figure((FULL_WIDTH, LINE_INCHES * sum(lines)), layout="constrained")
        figure.subplots(len(lines), height_ratios=lines)
        for axes, (name, jobs) in zip(figure.axes, groups.items(), strict=False):
            best = jobs[:MOST_JOBS]
            labels = [
                f"{literal(job.label, LABEL_LENGTH)} #{job.number}: {shown(job.validation_error)}"
                for job in best
            ]
            axes.plot([job.objective for job in best], labels, "o")
            axes.set_ylim(len(best), -1)
            axes.xaxis.set_major_formatter(NumberTicks())
            axes.set_title(literal(name, LABEL_LENGTH), loc="left")
            axes.set_xlabel(f"validation error of the best {len(best)} of {len(jobs)} jobs")
        figure.suptitle(f"Lower is better; {len(lines)} of {len(groups)} groups")
        figure.savefig(image := io.BytesIO(), format="png", bbox_inches="tight")
    return image.getvalue()
