"""The tables that `out` and `explanation` ask for."""

import sys
from pathlib import Path

import pandas as pd

from lagwise.data.writing import csv_text, require_format, write_table
from lagwise.errors import LagwiseError, printable
from lagwise.files import STANDARD_STREAM


def require_formats(*paths: str | None) -> None:
    """Refuse an unknown extension before any work is done."""
    for path in filter(None, paths):
        require_format(Path(path))


def require_out_of_run(path: str | None) -> None:
    if path == STANDARD_STREAM:
        raise LagwiseError("out must name a file here, since the run prints its own summary.")
    require_formats(path)


def require_parquet(*paths: str | None) -> None:
    for path in filter(None, paths):
        if Path(path).suffix.lower() != ".parquet":
            raise LagwiseError(
                "A table that is taken in batches is written as Parquet: name a file such as "
                f"out=forecast.parquet, and not {path!r}."
            )


def write_output(path: str, table: pd.DataFrame) -> None:
    if path == STANDARD_STREAM:
        text = csv_text(table)
        # A pipe or a file gets the ids exactly.
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
    else:
        write_table(Path(path), table)
