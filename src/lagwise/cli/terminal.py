"""What a run prints."""

import logging
import math
import textwrap
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lagwise.core.errors import printable

if TYPE_CHECKING:
    import pandas as pd

# The screen that a run's output is to fit, unless its first warnings need more.
WIDTH, HEIGHT = 80, 40
LEAST_WARNINGS = 2
GAP = "  "
MOST_STEPS = 8
MOST_INPUTS = 7


class Terminal:
    """Users' text is never taken as markup or escape codes. A quiet terminal prints nothing."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)
        self.held: list[str] = []
        self._warned: set[str] = set()
        self._lines = 0

    @contextmanager
    def holding_warnings(self, earlier: Iterable[str] = ()) -> Iterator[None]:
        """Keep the library's warnings in `held`, to follow the results. A failure prints them."""
        self.held += earlier
        log, handler = logging.getLogger("lagwise"), logging.Handler(logging.WARNING)
        handler.emit = lambda record: self.held.append(record.getMessage())  # type: ignore[method-assign]
        log.addHandler(handler)
        try:
            yield
        except BaseException:
            self.warn(self.held)
            raise
        finally:
            log.removeHandler(handler)

    def say(self, *lines: str | Text, style: str | None = None) -> None:
        """Each line unbroken, so that a path can be copied."""
        for given in lines:
            line = printable(given) if isinstance(given, str) else given
            self.console.print(line, style=style, soft_wrap=True)
            self._lines += max(math.ceil(len(line) / self.width), 1)

    def wrap(self, paragraph: str, style: str | None = None) -> None:
        self.say(*self._wrapped(paragraph), style=style)

    def note(self, note: str, style: str | None = None) -> None:
        """Wrapped on a screen. In a log it is one line, where a search finds it."""
        (self.wrap if self.console.is_terminal else self.say)(note, style=style)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in map(printable, warnings):
            if warning not in self._warned:
                self._warned.add(warning)
                self.note(f"Note: {warning}", style="yellow")

    def fitting(self, warnings: Sequence[str], ending: Sequence[str]) -> Sequence[str]:
        """The first warnings, as many as the screen has room for before its `ending`."""
        # One line is the prompt's, and another says how many are left out.
        room = HEIGHT - self._lines - sum(len(self._wrapped(line)) for line in ending) - 1
        ends = list(accumulate(len(self._wrapped(f"Note: {warning}")) for warning in warnings))
        if not ends or ends[-1] <= room:
            return warnings
        return warnings[: max(bisect_left(ends, room), LEAST_WARNINGS)]

    def columns(self, headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """A table with one line for each row. The last columns give way where it is too wide."""
        widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
        while len(widths) > 2 and sum(widths) + len(GAP) * len(widths) > self.width:
            widths.pop()
        lines = [GAP + GAP.join(map(str.rjust, row, widths)) for row in (headers, *rows)]
        self.say(lines[0], style="dim")
        self.say(*lines[1:])

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        table = Table(*map(printable, headers), box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*(Text(printable(shown(cell))) for cell in row))
        self.console.print(table)

    def steps(self, scores: Mapping[str, Any], selection: "pd.DataFrame | None" = None) -> None:
        """A few steps, with their held-out errors and their kept inputs."""
        columns: dict[str, dict[object, object]] = {}
        if "by_step" in scores:
            baseline = next(name for name in ("drift", "seasonal_naive", "naive") if name in scores)
            columns["MAE"] = _by_step(scores, "mae")
            columns["RMSE"] = _by_step(scores, "rmse")
            columns[f"{baseline.replace('_', ' ')} MAE"] = _by_step(scores[baseline], "mae")
        if selection is not None and "id" not in selection:
            columns["inputs of the saved model, by rank"] = _kept(selection)
        keys = dict.fromkeys(key for column in columns.values() for key in column)
        steps = [key for key in keys if key != "all"]
        picks = {round(n * (len(steps) - 1) / (MOST_STEPS - 1)) for n in range(MOST_STEPS)}
        picked = [step for n, step in enumerate(steps) if n in picks]
        if "all" in keys:
            picked.append("all")
        if picked:
            rows = ([key, *(cells.get(key, "") for cells in columns.values())] for key in picked)
            self.table(["step", *columns], rows)

    @property
    def width(self) -> int:
        return min(self.console.width, WIDTH)

    def _wrapped(self, paragraph: str) -> list[str]:
        return textwrap.wrap(
            printable(paragraph), self.width, subsequent_indent="  ", break_on_hyphens=False
        )


def shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 1e4 <= abs(cell) < 1e9 else f"{cell:.4g}"
    return "-" if cell is None else str(cell)


def _by_step(scores: Mapping[str, Any], name: str) -> dict[object, object]:
    return {row["step"]: row[name] for row in scores["by_step"]} | {"all": scores["overall"][name]}


def _kept(selection: "pd.DataFrame") -> dict[object, object]:
    if "target" in selection:
        selection = selection[selection["target"] == selection["target"].iloc[0]]
    plain = selection["input"] == selection["source"] + " lag " + selection["lag"].astype(str)
    main = selection["source"][plain].mode().head(1)
    short = plain & selection["source"].isin(main)
    names = selection["input"].where(~short, selection["lag"].astype(str))
    kept: dict[object, object] = {}
    for step, inputs in names.groupby(selection["step"]):
        is_lag = short[inputs.index]
        lags, others = inputs[is_lag][: 2 * MOST_INPUTS], inputs[~is_lag][:1]
        parts = [f"{main.iloc[0]} lags {' '.join(lags)}"] if len(lags) else []
        parts += list(others)
        rest = len(inputs) - len(lags) - len(others)
        kept[step] = "; ".join(parts) + (f"; {rest} more" if rest else "")
    return kept
