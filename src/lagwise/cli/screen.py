"""The screen that a training run ends with, and its chart in a few lines of text."""

import numpy as np
from rich.text import Text

from lagwise.cli.folder import MODEL_FILE, REPORT_FILE, RunFolder
from lagwise.cli.terminal import Terminal
from lagwise.core.errors import printable
from lagwise.report import summary
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import alike
from lagwise.report.summary import totals_table

TABLES_NAMED = ("forecast", "totals", "explanation")
TOTALS_SHOWN = 4


def show_forecast(terminal: Terminal, findings: Findings, asked_for_totals: bool) -> None:
    """The forecast, how good it is and what drives it."""
    terminal.say("")
    terminal.wrap(f"{summary.title(findings)}, {summary.subtitle(findings)}", "bold")
    if findings.forecast is None:
        terminal.warn([findings.no_forecast])
    else:
        if whose := summary.example(findings):
            terminal.wrap(f"{whose}:")
        history = findings.history(findings.example, findings.target)
        ahead = rows_of(findings.forecast, id=findings.example, target=findings.target)
        width, encoding = terminal.width, terminal.console.encoding
        terminal.say(*chart(history.to_numpy(), ahead["forecast"].to_numpy(), width, encoding))
        terminal.columns(*summary.first_values(findings))
    if asked_for_totals and (totals := totals_table(findings, TOTALS_SHOWN)):
        terminal.say("")
        terminal.columns(*totals)
    terminal.say("")
    for paragraph in summary.paragraphs(findings):
        terminal.wrap(paragraph)


def show_ending(terminal: Terminal, findings: Findings, folder: RunFolder, shorten: bool) -> None:
    """The warnings, and where the files are. To `shorten` leaves some warnings to the report."""
    tables = (name + (".parquet" if findings.data.is_sample else ".csv") for name in TABLES_NAMED)
    written = [name for name in (*tables, REPORT_FILE) if name in folder.written]
    model = ["the model"] if MODEL_FILE in folder.written else []
    ending = [f"Results are in {folder.path}", f"  {', '.join(written + model)} and more"]
    if findings.forecast is None and model:
        ending[1] = "  The model is saved: `lagwise forecast` takes it with the future values."
    shared = [printable(warning) for warning in summary.warnings(findings)]
    terminal.warn(warning for warning in terminal.held if printable(warning) not in shared)
    fitting = terminal.fitting(shared, ending) if shorten and REPORT_FILE in written else shared
    terminal.warn(fitting)
    if left := len(shared) - len(fitting):
        terminal.say(f"Note: {REPORT_FILE} has {left} more of these notes.", style="yellow")
    terminal.say(ending[0], style="bold")
    terminal.say(ending[1])


HEIGHT = 5
HORIZONS_OF_HISTORY = 2
LEAST_HISTORY = 24
# From an empty cell to a full one, and then the mark between the history and the forecast.
BLOCKS, ASCII_BLOCKS = " ▁▂▃▄▅▆▇█┊", " .:#|"


def chart(history: np.ndarray, forecast: np.ndarray, width: int, encoding: str) -> list[Text]:
    """A bar for each value, or for the mean of a few where there is no room. Gaps stay empty."""
    *blocks, mark = list(BLOCKS if _can_encode(BLOCKS, encoding) else ASCII_BLOCKS)
    history = history[-max(HORIZONS_OF_HISTORY * len(forecast), LEAST_HISTORY) :]
    values = np.append(history, forecast)
    show = alike(values)
    margin = max(len(show(np.nanmin(values))), len(show(np.nanmax(values))))
    room = max(width - margin - 2, 4)
    merged = -(-2 * len(forecast) // room)
    repeats = max(room // (len(history) + len(forecast)), 1)
    ahead = _means(forecast, merged).repeat(repeats)
    past = _means(history[::-1], merged).repeat(repeats)[: room - len(ahead)][::-1]

    values, steps = np.append(past, ahead), len(blocks) - 1
    low, high = np.nanmin(values), np.nanmax(values)
    shares = (values - low) / (high - low) if high > low else values * 0 + 0.5
    heights = np.nan_to_num(1 + shares * (HEIGHT * steps - 1)).round().astype(int)
    lines = []
    for row in reversed(range(HEIGHT)):
        label = {0: show(low), HEIGHT - 1: show(high)}.get(row, "")
        cells = "".join(blocks[cell] for cell in (heights - row * steps).clip(0, steps))
        before = f"{label:>{margin}} {cells[: len(past)]}{mark}"
        lines.append(Text.assemble((before, "dim"), (cells[len(past) :].rstrip(), "blue")))
    return [*lines, Text(f"{'history ':>{margin + 1 + len(past)}}{mark} forecast", "dim")]


def _means(values: np.ndarray, size: int) -> np.ndarray:
    starts = np.arange(0, len(values), size)
    counts = np.add.reduceat(np.isfinite(values), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)


def _can_encode(text: str, encoding: str) -> bool:
    return text.encode(encoding, "ignore").decode(encoding) == text
