"""Splits a Parquet table that is too large for memory into batches of whole series."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.files import user_path, writing
from lagwise.core.names import require_name
from lagwise.core.progress import begin_stage
from lagwise.core.threads import in_threads
from lagwise.data.columns import as_list
from lagwise.data.keys import plain_id, plain_spelling
from lagwise.data.rows import places_of_equals
from lagwise.io.frames import releasing_arrow_memory
from lagwise.io.parquet import ParquetFiles, is_parquet

BATCH_ROWS = 5_000_000


def split_series(
    path: str | os.PathLike,
    id: str | Sequence[str],
    folder: str | os.PathLike,
    rows: int = BATCH_ROWS,
) -> list[Path]:
    """Copy a Parquet table of any size into files that each hold whole series.

    A series' file follows from a hash of its id, so each file is a random sample of the series.

    Args:
        path: A Parquet file, or a folder of them.
        id: The column or columns that name the series.
        folder: Where the files go. It must be new or empty.
        rows: About how many rows a file is to have.

    Returns:
        The files' paths. Fit on one of them, and `predict` from each.
    """
    source, place = user_path(path), user_path(folder)
    if not is_parquet(source):
        raise LagwiseError(f"{path} is no Parquet file, nor a folder of them.")
    if place.is_dir() and any(place.iterdir()):
        raise LagwiseError(f"The folder {folder} is not empty.")
    files = ParquetFiles.at(source)
    ids = [require_name(name, files.columns, "id") for name in as_list(id)]
    if not ids:
        raise LagwiseError("id must name the columns that tell the series apart.")
    return [*write_batches(files, ids, count_batches(files, rows), place / "batch").values()]


def count_batches(files: ParquetFiles, rows: int) -> int:
    require_integer("data.batch_rows", rows)
    count = max(math.ceil(files.rows / rows), 1)
    advice = "Raise data.batch_rows."
    limits.require_within("The table", count, limits.MAX_BATCHES, "batches", advice)
    return count


@releasing_arrow_memory()
def write_batches(
    files: ParquetFiles, ids: Sequence[str], count: int, stem: Path
) -> dict[int, Path]:
    """The file of each batch that has any rows, by its number. Rows keep their order."""
    import pyarrow.parquet as pq

    writers, done = dict[int, Any](), 0
    with writing(stem.parent), ExitStack() as closing:
        stem.parent.mkdir(parents=True, exist_ok=True)
        # Many rows at a time, or each batch would get them in crumbs that compress badly.
        for part in files.parts(BATCH_ROWS):
            begin_stage(f"splitting, {done:,} of {files.rows:,} rows")
            numbers, whole, jobs = batch_numbers(part, ids, count), part.combine_chunks(), []
            for rows in places_of_equals(numbers):
                if (number := int(numbers[rows[0]])) not in writers:
                    path = Path(f"{stem}.{number:03}.parquet")
                    writer = pq.ParquetWriter(path, part.schema, write_statistics=False)
                    writers[number] = closing.enter_context(writer)
                jobs.append((writers[number], whole, rows))
            in_threads(_write, jobs)
            done += len(part)
    return {number: writers[number].where for number in sorted(writers)}


def _write(job: tuple[Any, pa.Table, np.ndarray]) -> None:
    writer, table, rows = job
    writer.write_table(table.take(rows))


def batch_numbers(part: pa.Table, ids: Sequence[str], count: int) -> np.ndarray:
    """Ids that may be one series get the same: 7 and "7", or "Shop A" and "shop a"."""
    hashes = np.zeros(len(part), np.uint64)
    for name in ids:
        coded = part[name].combine_chunks().dictionary_encode(null_encoding="encode")
        spellings = [plain_spelling(plain_id(label)) for label in coded.dictionary.to_pylist()]
        label_hashes = pd.util.hash_array(np.array(spellings, dtype=object), categorize=False)
        hashes = pd.util.hash_array(hashes ^ label_hashes[coded.indices.to_numpy()])
    return (hashes % count).astype(np.int16)
