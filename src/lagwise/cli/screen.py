"""The screen that a training run ends with."""

from lagwise.cli.chart import chart
from lagwise.cli.folder import MODEL_FILE, REPORT_FILE, RunFolder
from lagwise.cli.terminal import Terminal
from lagwise.errors import printable
from lagwise.report import summary
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.totals import totals_table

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
    model = ["the model"] * (MODEL_FILE in folder.written)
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
