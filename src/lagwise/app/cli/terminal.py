"""What a run prints: its notes, its tables, and the screen that it ends with."""

import math
import textwrap
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lagwise.app.cli.folder import MODEL_FILE, REPORT_FILE, RunFolder
from lagwise.core.errors import on_warning, printable
from lagwise.core.notices import Notice
from lagwise.report import summary
from lagwise.report.accuracy import Accuracy, method_name
from lagwise.report.findings import Findings
from lagwise.report.sentences import alike, number

# The screen that a run's output is to fit, unless its first warnings need more.
WIDTH, HEIGHT = 80, 40
LEAST_WARNINGS = 2
GAP = "  "
MOST_STEPS = 8
FILES_NAMED = ("forecast.", "totals.", "explanation.", REPORT_FILE)
CHART_LINES = 5
HORIZONS_OF_HISTORY = 2
LEAST_HISTORY = 24
# From an empty cell to a full one, and then the mark between the history and the forecast.
BLOCKS, ASCII_BLOCKS = " ▁▂▃▄▅▆▇█┊", " .:#|"


class Terminal:
    """Users' text is never taken as markup or escape codes. A quiet terminal prints nothing."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)
        self.width = min(self.console.width, WIDTH)
        self.held: list[str] = []
        self._warned: set[str] = set()
        self._lines = 0

    @contextmanager
    def holding_warnings(self, earlier: Iterable[str] = ()) -> Iterator[None]:
        """Keep the library's warnings in `held`, to follow the results. A failure prints them."""
        self.held += earlier
        try:
            with on_warning(self.held.append):
                yield
        except BaseException:
            self.warn(self.held)
            raise

    def say(self, *lines: str | Text, style: str | None = None) -> None:
        """Each line unbroken, so that a path can be copied."""
        for given in lines:
            line = printable(given) if isinstance(given, str) else given
            self.console.print(line, style=style, soft_wrap=True)
            self._lines += math.ceil(len(line) / self.width) or 1

    def wrap(self, *paragraphs: str, style: str | None = None) -> None:
        for paragraph in paragraphs:
            self.say(*self._wrapped(paragraph), style=style)

    def note(self, note: str, style: str | None = None) -> None:
        """Wrapped on a screen. In a log it is one line, where a search finds it."""
        (self.wrap if self.console.is_terminal else self.say)(note, style=style)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.note(f"Note: {warning}", style="yellow")

    def fitting(self, warnings: list[Notice], ending: Sequence[str]) -> list[Notice]:
        """The first warnings, as many as the screen has room for before its `ending`."""
        # One line is the prompt's, and another says how many are left out.
        room = HEIGHT - self._lines - sum(len(self._wrapped(line)) for line in ending) - 1
        ends = list(accumulate(len(self._wrapped(f"Note: {warning}")) for warning in warnings))
        if max(ends, default=0) <= room:
            return warnings
        return warnings[: max(bisect_left(ends, room), LEAST_WARNINGS)]

    def columns(self, headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """A table with one line for each row. The last columns give way where it is too wide."""
        widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
        while len(widths) > 2 and sum(widths) + len(GAP) * len(widths) > self.width:
            widths.pop()
        head, *lines = (GAP + GAP.join(map(str.rjust, row, widths)) for row in (headers, *rows))
        self.say(head, style="dim")
        self.say(*lines)

    def table(self, headers: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
        table = Table(*map(printable, headers), box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*(printable(shown(cell)) for cell in row))
        self.console.print(table)

    def _wrapped(self, paragraph: str) -> list[str]:
        return textwrap.wrap(
            printable(paragraph), self.width, subsequent_indent="  ", break_on_hyphens=False
        )


def shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.4g}" if abs(cell) < 1000 else number(cell)
    return "-" if cell is None else str(cell)


def show_forecast(terminal: Terminal, findings: Findings, asked_for_totals: bool) -> None:
    """The forecast, how good it is and what drives it."""
    terminal.say("")
    terminal.wrap(f"{summary.title(findings)}, {summary.subtitle(findings)}", style="bold")
    if findings.forecast is not None:
        if whose := summary.example(findings):
            terminal.wrap(f"{whose}:")
        history = findings.history(findings.example, findings.target)
        ahead = findings.of_example(findings.forecast)
        values = history.to_numpy(), ahead["forecast"].to_numpy()
        terminal.say(*chart(*values, terminal.width, terminal.console.encoding))
        terminal.columns(*summary.first_values(findings))
    if asked_for_totals and (totals := summary.totals_table(findings, summary.FIRST_STEPS)):
        terminal.say("")
        terminal.columns(*totals)
    terminal.say("")
    terminal.wrap(*summary.paragraphs(findings))


def show_steps(
    terminal: Terminal, accuracy: Accuracy | None, findings: Findings | None = None
) -> None:
    """A few steps, with their held-out errors and the inputs that a fitted model kept."""
    columns: dict[str, Any] = {}
    if accuracy:
        scores, rival = accuracy.summary, accuracy.rival
        columns["MAE"] = _by_step(scores, "mae")
        columns["RMSE"] = _by_step(scores, "rmse")
        columns[f"{method_name(rival)} MAE"] = _by_step(scores[rival], "mae")
    if findings and findings.explanation.id is None:
        kept = findings.explanation.kept
        names = kept["input"].str.removeprefix(f"{findings.target} lag ").groupby(kept["step"])
        columns["inputs of the saved model, by rank; numbers are lags"] = {
            step: textwrap.shorten(
                ", ".join(inputs), WIDTH, placeholder=f" ... {len(inputs)} in all"
            )
            for step, inputs in names
        }
    table = pd.DataFrame(columns).fillna("")
    if steps := [step for step in table.index if step != "all"]:
        picked = [steps[round(place)] for place in np.linspace(0, len(steps) - 1, MOST_STEPS)]
        terminal.table(["step", *columns], table[table.index.isin([*picked, "all"])].itertuples())


def _by_step(scores: Mapping[str, Any], name: str) -> dict[object, object]:
    return {row["step"]: row[name] for row in scores["by_step"]} | {"all": scores["overall"][name]}


def show_ending(terminal: Terminal, findings: Findings, folder: RunFolder, shorten: bool) -> None:
    """The warnings, and where the files are. To `shorten` leaves some warnings to the report."""
    written = [name for name in folder.written if name.startswith(FILES_NAMED)]
    model = ["the model"] if MODEL_FILE in folder.written else []
    place, files = f"Results are in {folder.path}", f"  {', '.join(written + model)} and more"
    if findings.forecast is None and model:
        files = "  The model is saved: `lagwise forecast` takes it with the future values."
    reported = fitting = summary.warnings(findings)
    terminal.warn(warning for warning in terminal.held if warning not in reported)
    if shorten and REPORT_FILE in written:
        fitting = terminal.fitting(reported, [place, files])
    terminal.warn(fitting)
    if left := len(reported) - len(fitting):
        terminal.say(f"Note: {REPORT_FILE} has {left} more of these notes.", style="yellow")
    terminal.say(place, style="bold")
    terminal.say(files)


def chart(history: np.ndarray, forecast: np.ndarray, width: int, encoding: str) -> list[Text]:
    """A bar for each value, or for the mean of a few where there is no room. Gaps stay empty."""
    *blocks, mark = list(BLOCKS if encoding.startswith("utf") else ASCII_BLOCKS)
    history = history[-max(HORIZONS_OF_HISTORY * len(forecast), LEAST_HISTORY) :]
    values = np.append(history, forecast)
    show = alike(values)
    margin = max(len(show(end)) for end in _ends(values))
    room = max(width - margin - 2, 2)
    # The forecast takes at most half of the room.
    merged, repeats = math.ceil(2 * len(forecast) / room), max(room // len(values), 1)
    steps = np.arange(-len(history), len(forecast))
    bars = pd.Series(values).groupby(steps // merged).mean().repeat(repeats).tail(room)
    past = (bars.index < 0).sum()

    (low, high), full = _ends(bars), len(blocks) - 1
    heights = np.nan_to_num(np.interp(bars, (low, high), (1, CHART_LINES * full)))
    lines = []
    for row in reversed(range(CHART_LINES)):
        label = {0: show(low), CHART_LINES - 1: show(high)}.get(row, "")
        cells = "".join(blocks[round(cell)] for cell in (heights - row * full).clip(0, full))
        before = f"{label:>{margin}} {cells[:past]}{mark}"
        lines.append(Text.assemble((before, "dim"), (cells[past:].rstrip(), "blue")))
    return [*lines, Text(f"{'history ':>{margin + 1 + past}}{mark} forecast", "dim")]


def _ends(values: np.ndarray) -> tuple[float, float]:
    return np.nanmin(values), np.nanmax(values)
