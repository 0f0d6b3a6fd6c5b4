"""The end of a sweep: its jobs ranked by validation error, among those that compare."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lagwise.cli.folder import RunFolder
from lagwise.cli.sweep_jobs import PLOT_FILE, TABLE_FILE, Outcome
from lagwise.cli.terminal import Terminal, shown


def job_line(outcome: Outcome) -> str:
    if outcome.status != "finished":
        result = f"{outcome.status}: {outcome.cause or f'go on with resume={outcome.folder}'}"
    elif outcome.validation_error is None:
        result = "finished, with no validation error"
    else:
        result = f"validation error {shown(outcome.validation_error)}"
    parts = (f"Job {outcome.number}", described(outcome.settings), result)
    return "  ".join(part for part in parts if part)


def described(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={shown(value)}" for key, value in settings.items())


def comparable(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    """The jobs of each problem, the best first, under the name of what sets the problem apart."""
    problems = [outcome.problem for outcome in outcomes if outcome.problem]
    keys = [key for key in (problems or [{}])[0] if _varies(problems, key)]
    groups: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        name = " ".join(f"{key}={outcome.problem.get(key)}" for key in keys)
        groups.setdefault(name, []).append(outcome)
    for jobs in groups.values():
        jobs.sort(key=lambda job: (job.validation_error is None, job.validation_error or 0))
    return groups


def ranked(groups: Mapping[str, Sequence[Outcome]]) -> list[dict[str, Any]]:
    swept = dict.fromkeys(key for jobs in groups.values() for job in jobs for key in job.settings)
    return [
        {
            "group": name,
            "rank": None if job.validation_error is None else rank,
            "job": job.number,
            **{key: job.settings.get(key) for key in swept},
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
    import pandas as pd

    from lagwise.cli.sweep_plot import plot
    from lagwise.io.writing import csv_text

    terminal, groups = Terminal(), comparable(outcomes)
    rows = ranked(groups)
    _print(terminal, rows)
    if len(groups) > 1:
        terminal.say("Ranks compare only jobs with the same horizon and data.", style="dim")
    terminal.say(*(job_line(job) for job in outcomes if job.status != "finished"), style="red")
    results.write(TABLE_FILE, csv_text(pd.DataFrame(rows, dtype=object)))
    results.write(PLOT_FILE, plot(groups))
    folder = results.path
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    terminal.say(f"{TABLE_FILE}, {PLOT_FILE} and the jobs are in {folder}", style="bold")


def _print(terminal: Terminal, rows: Sequence[Mapping[str, Any]]) -> None:
    keys = [key for key in rows[0] if key not in ("group", "status", "cause", "folder")]
    titles = {"validation_error": "validation", "test_mae": "test MAE"}
    marked = [
        {**row, "validation_error": row["status"]} if row["status"] != "finished" else row
        for row in rows
    ]
    terminal.table([titles.get(k, k) for k in keys], ([row[k] for k in keys] for row in marked))


def _varies(problems: Sequence[Mapping[str, Any]], key: str) -> bool:
    return len({json.dumps(problem.get(key)) for problem in problems}) > 1
