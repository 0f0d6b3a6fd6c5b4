"""Sizes past which lagwise refuses, before memory is spent. docs/data.md lists them."""

from lagwise.core.errors import LagwiseError

MAX_FILE_BYTES = 1 << 30  # on disk, and again once decompressed
MAX_EXPANSION = 1_000  # of a Parquet file whose values take more than MAX_FILE_BYTES
MAX_ROWS = 100_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000  # of a table, and of all channels on the grid
MAX_SHEET_ROWS = 1_048_576  # of a workbook that is written, since Excel opens no more
MAX_SHEET_COLUMNS = 16_384
MAX_SERIES_STEPS = 20_000_000  # of one series, gaps included
MAX_GRID_STEPS = 100_000_000  # of all series together
MAX_BATCHES = 900  # each is an open file, and most systems allow a process 1,024
MAX_CATEGORIES = 100  # in one text column
MAX_HORIZON = 100_000
MAX_JOINT_STEPS = 5_000  # of a sample, or of a total with intervals
MAX_LAGS = 100_000
MAX_CANDIDATES = 5_000  # for one step

# The floor of a divisor, or of what a logarithm is taken of.
TINY = 1e-300


class LimitError(LagwiseError):
    """The input is larger than a documented limit."""


def require_within(what: str, count: int, limit: int, unit: str, advice: str = "") -> None:
    if count > limit:
        raise LimitError(f"{what} has {count:,} {unit}; the limit is {limit:,}. {advice}".strip())


def require_table_size(what: str, rows: int, columns: int) -> None:
    require_within(what, rows, MAX_ROWS, "rows")
    require_within(what, columns, MAX_COLUMNS, "columns", "Each row should be one time.")
    require_within(what, rows * columns, MAX_CELLS, "cells")


def require_expansion(what: str, size: int, stored: int) -> None:
    """Of Parquet, whose values take this `size` once each is spelled out."""
    if size > (most := max(MAX_FILE_BYTES, MAX_EXPANSION * stored)):
        raise LimitError(f"{what} expands to over the limit of {most:,} bytes.")
