"""What a run prints."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

MOST_STEPS = 8
MOST_INPUTS = 7


class Terminal:
    """Users' text is printed as it is, never as markup. A quiet terminal prints nothing."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)
        self._warned: set[str] = set()

    @contextmanager
    def relaying_warnings(self) -> Iterator[None]:
        """Print the library's warnings as notes, once each, and not on standard error."""
        log, handler = logging.getLogger("lagwise"), logging.Handler(logging.WARNING)
        handler.emit = lambda record: self.warn([record.getMessage()])  # type: ignore[method-assign]
        log.addHandler(handler)
        try:
            yield
        finally:
            log.removeHandler(handler)

    def say(self, *lines: str, style: str | None = None) -> None:
        for line in lines:
            self.console.print(line, style=style, soft_wrap=True)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.say(f"Note: {warning}", style="yellow")

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        table = Table(*headers, box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*(Text(shown(cell)) for cell in row))
        self.console.print(table)

    def steps(self, scores: Mapping[str, Any], selection: "pd.DataFrame | None" = None) -> None:
        """A few steps, with their held-out errors and their kept inputs."""
        columns: dict[str, dict[object, object]] = {}
        if "by_step" in scores:
            baseline = "seasonal_naive" if "seasonal_naive" in scores else "naive"
            columns["MAE"] = _by_step(scores, "mae")
            columns["RMSE"] = _by_step(scores, "rmse")
            columns[f"{baseline.replace('_', ' ')} MAE"] = _by_step(scores[baseline], "mae")
        if selection is not None and "id" not in selection:
            columns["inputs of the saved model, by rank"] = _kept(selection)
        keys = list(dict.fromkeys(key for column in columns.values() for key in column))
        steps = [key for key in keys if key != "all"]
        picks = {round(n * (len(steps) - 1) / (MOST_STEPS - 1)) for n in range(MOST_STEPS)}
        keys = [step for n, step in enumerate(steps) if n in picks] + ["all"] * ("all" in keys)
        if keys:
            rows = ([key, *(own.get(key, "") for own in columns.values())] for key in keys)
            self.table(["step", *columns], rows)
        coverage = [
            f"{name.removeprefix('coverage_')}% intervals held {value:.0f}%"
            for name, value in scores.get("overall", {}).items()
            if name.startswith("coverage_") and value is not None
        ]
        if coverage:
            self.say(f"Of the held-out values, the {' and the '.join(coverage)}.")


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
    for step, own in names.groupby(selection["step"]):
        lags, others = own[short[own.index]], own[~short[own.index]]
        parts = [f"{main.iloc[0]} lags {' '.join(lags[: 2 * MOST_INPUTS])}"] if len(lags) else []
        parts += list(others[:1])
        rest = len(own) - len(lags[: 2 * MOST_INPUTS]) - len(others[:1])
        kept[step] = "; ".join(parts) + (f"; {rest} more" if rest else "")
    return kept
