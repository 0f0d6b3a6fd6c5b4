"""What a run prints: its notes, its tables, and the screen that it ends with."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.table import Table

from lagwise.app.cli.folder import MODEL_FILE, REPORT_FILE, RunFolder
from lagwise.core.errors import on_warning, printable
from lagwise.report import summary
from lagwise.report.accuracy import Accuracy, method_name
from lagwise.report.findings import Findings
from lagwise.report.sentences import alike, number

WIDTH = 80
# With so many, a run's output is about a screen of 40 lines.
MOST_WARNINGS = 5
MOST_STEPS = 8
FILES_NAMED = ("forecast.", "totals.", "explanation.", REPORT_FILE, MODEL_FILE)
CHART_LINES, CHART_BARS = 5, 64
# From an empty cell to a full one.
BLOCKS = " ▁▂▃▄▅▆▇█"


class Terminal:
    """Users' text is never taken as markup or escape codes. A quiet terminal prints nothing."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)
        self.held: list[str] = []
        self._warned: set[str] = set()

    @contextmanager
    def holding_warnings(self, earlier: Iterable[str]) -> Iterator[None]:
        """Keep the library's warnings in `held`, to follow the results. A failure prints them."""
        self.held += earlier
        try:
            with on_warning(self.held.append):
                yield
        except BaseException:
            self.warn(self.held)
            raise

    def say(self, *lines: str, style: str | None = None) -> None:
        """Each line unbroken, so that a path can be copied."""
        for line in lines:
            self.console.print(printable(line), style=style, soft_wrap=True)

    def wrap(self, *paragraphs: str, style: str | None = None) -> None:
        width = min(self.console.width, WIDTH)
        for text in map(printable, paragraphs):
            lines = textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)
            self.say(*lines, style=style)

    def note(self, note: str, style: str | None = None) -> None:
        """Wrapped on a screen. In a log it is one line, where a search finds it."""
        (self.wrap if self.console.is_terminal else self.say)(note, style=style)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.note(f"Note: {warning}", style="yellow")

    def table(self, headers: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
        """Where it is too wide, cells take further lines."""
        table = Table(box=None)
        for header in headers:
            table.add_column(printable(header), overflow="fold")
        for row in rows:
            table.add_row(*(printable(shown(cell)) for cell in row))
        self.console.print(table)


def shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.4g}" if abs(cell) < 1000 else number(cell)
    return "-" if cell is None else str(cell)


def show_forecast(terminal: Terminal, findings: Findings, asked_for_totals: bool) -> None:
    """The forecast, how good it is and what drives it."""
    terminal.say("")
    terminal.wrap(f"{summary.title(findings)}, {summary.subtitle(findings)}", style="bold")
    if findings.forecast is not None:
        terminal.wrap(summary.example(findings))
        if not terminal.console.options.ascii_only:
            history = findings.history(findings.example, findings.target)
            terminal.say(*chart(history, findings.of_example(findings.forecast)["forecast"]))
        terminal.table(*summary.first_values(findings))
    if asked_for_totals and (totals := summary.totals_table(findings, summary.FIRST_STEPS)):
        terminal.table(*totals)
    terminal.say("")
    terminal.wrap(*summary.paragraphs(findings))


def show_steps(
    terminal: Terminal, accuracy: Accuracy | None, findings: Findings | None = None
) -> None:
    """A few steps, with their held-out errors and the inputs that a fitted model kept."""
    columns: dict[str, Any] = {}
    if accuracy:
        for method in ("forecast", accuracy.rival):
            scores = accuracy.scores(method)["by_step"]
            columns[f"{method_name(method)} MAE"] = {row["step"]: row["mae"] for row in scores}
    if findings and findings.explanation.id is None:
        kept = findings.explanation.kept
        names = kept["input"].str.removeprefix(f"{findings.target} lag ").groupby(kept["step"])
        columns["inputs of the saved model, by rank; numbers are lags"] = names.agg(", ".join)
    if len(table := pd.DataFrame(columns)):
        picked = np.unique(np.linspace(0, len(table) - 1, MOST_STEPS, dtype=int))
        terminal.table(["step", *columns], table.iloc[picked].itertuples())


def show_ending(terminal: Terminal, findings: Findings, folder: RunFolder, shorten: bool) -> None:
    """The warnings, and where the files are. To `shorten` leaves some warnings to the report."""
    files = [name for name in folder.written if name.startswith(FILES_NAMED)]
    reported = summary.warnings(findings)
    left = reported[MOST_WARNINGS:] if shorten and REPORT_FILE in files else []
    terminal.warn(warning for warning in reported + terminal.held if warning not in left)
    if left:
        terminal.warn([f"{REPORT_FILE} has {len(left)} more of these notes."])
    terminal.say(f"Results are in {folder.path}", style="bold")
    terminal.say(f"  {', '.join(files)} and more")


def chart(history: pd.Series, forecast: pd.Series) -> Iterator[str]:
    """A bar for each value, or for the mean of a few where there is no room. Gaps stay empty."""
    values = pd.Series(np.append(history, forecast), range(-len(history), len(forecast)))
    # The forecast takes at most half of the room.
    merged = math.ceil(2 * len(forecast) / CHART_BARS)
    bars = values.groupby(values.index // merged).mean().tail(CHART_BARS)
    past, ends, full = sum(bars.index < 0), (bars.min(), bars.max()), len(BLOCKS) - 1
    heights = np.nan_to_num(np.interp(bars, ends, (1, CHART_LINES * full)))
    labels = dict(zip((0, CHART_LINES - 1), map(alike(ends), ends), strict=True))
    for row in reversed(range(CHART_LINES)):
        cells = "".join(BLOCKS[round(cell)] for cell in (heights - row * full).clip(0, full))
        yield f" {cells[:past]}┊{cells[past:]} {labels.get(row, '')}"
    yield f" {'history ':>{past}}┊ forecast"
