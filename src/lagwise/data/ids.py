"""The ids that tell a table's series apart."""

import contextlib
import csv
import io
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, distinct, listing, quoted
from lagwise.core.notices import Notice
from lagwise.data.schema import Schema
from lagwise.data.source import Source
from lagwise.io.cells import as_cells, matches

# A series' value in each id column. It is empty in a table of one series.
Key: TypeAlias = tuple[str | int, ...]
# Outputs are known by these columns even where they lack one, so an id column may not pose as it.
OUTPUT_COLUMNS = frozenset({"target", "origin", "truth", "driver", "contribution"})


@dataclass(frozen=True)
class Ids:
    """Each row's series, as its place among `keys`, or -1 where the row has no id."""

    columns: tuple[str, ...]
    codes: np.ndarray
    keys: list[Key]

    @property
    def text_columns(self) -> tuple[str, ...]:
        values = zip(self.columns, zip(*self.keys, strict=True), strict=False)
        return tuple(
            name for name, labels in values if any(isinstance(label, str) for label in labels)
        )


def read_ids(source: Source, columns: Sequence[str]) -> Ids:
    """The keys are in order of first appearance."""
    codes, keys = np.zeros(source.rows, dtype=np.int64), list[Key]([()])
    for column in columns:
        column_codes, labels = pd.factorize(source.columns[column])
        plain = [plain_id(label) for label in labels]
        complete = (codes >= 0) & (column_codes >= 0)
        numbers, pairs = pd.factorize((codes * len(plain) + column_codes)[complete])
        keys = [(*keys[pair // len(plain)], plain[pair % len(plain)]) for pair in pairs]
        codes = np.full(source.rows, -1)
        codes[complete] = numbers
    return Ids(tuple(columns), codes, keys)


def ids_under(source: Source, schema: Schema) -> Ids:
    """The ids of a table given after training, in the types that they had then."""
    wanted = [name for name in schema.ids if source.find(name)]
    columns = [source.require(name, "data.id") for name in wanted]
    if schema.numeric_ids:
        for name in columns if source.from_file else ():
            if not matches(as_cells(source.columns[name]), r"0\d+").any():
                source.columns[name] = source.typed(name)
        return read_ids(source, columns)
    ids = read_ids(source, columns)
    as_text = [name in schema.text_ids for name in wanted]
    keys = [tuple(map(_retyped, key, as_text)) for key in ids.keys]
    return replace(ids, keys=keys)


def respelling(source: Source, columns: Sequence[str]) -> Notice | None:
    """A warning if `read_table`, not knowing the id columns, read 007 or 1.10 as a number."""
    for name in columns:
        if name in source.respelled and source.columns[name].dtype.kind in "if":
            return Notice(
                "respelled_ids",
                f"The ids in {quoted(name)} were read as numbers, which changed or merged some. "
                f"To keep them as written, use read_table(path, id={quoted(name)}).",
            )
    return None


def require_all_or_none(ids: Ids, schema: Schema) -> None:
    if 0 < len(ids.columns) < len(schema.ids):
        raise LagwiseError(
            f"The model's series are named by {listing(schema.ids)}, and the table has "
            f"only {listing(ids.columns)}."
        )


def plain_id(label: object) -> str | int:
    if isinstance(label, int | float | np.integer | np.floating) and label % 1 == 0:
        return int(label)
    return str(label)


def _retyped(value: str | int, as_text: bool) -> str | int:
    with contextlib.suppress(ValueError):
        if not as_text and str(int(value)) == value:
            return int(value)
    return str(value) if as_text else value


def series_id(key: Key) -> str | int | None:
    """One value that names the series. Those of several columns are joined, as in "3/milk"."""
    if len(key) < 2:
        return key[0] if key else None
    joined = io.StringIO()
    csv.writer(joined, delimiter="/").writerow(key)
    return joined.getvalue().removesuffix("\r\n")


def key_of(id: str | int | None, schema: Schema) -> Key:
    """The inverse of `series_id`."""
    if id is None or len(schema.ids) < 2:
        return () if id is None else (id,)
    parts = next(csv.reader([str(id)], delimiter="/"))
    return tuple(map(_retyped, parts, (name in schema.text_ids for name in schema.ids)))


def with_id_columns(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """An output table with each of several id columns after its `id`."""
    if len(schema.ids) < 2 or "id" not in table:
        return table
    codes, ids = pd.factorize(table["id"])
    names = distinct([*OUTPUT_COLUMNS.union(table), *schema.ids])[-len(schema.ids) :]
    keys = pd.DataFrame([key_of(id, schema) for id in ids], columns=names)
    keys = keys.take(codes).set_axis(table.index)
    return pd.concat([table[["id"]], keys, table.drop(columns="id")], axis=1)


def matching_key(key: Key) -> tuple[str, ...]:
    """As text, since one file may hold 7 where another holds "7"."""
    return tuple(map(str, key))


def plain_spelling(part: object) -> str:
    return "".join(unicodedata.normalize("NFKC", str(part)).casefold().split())


def merge_alike(ids: Ids, ticks: np.ndarray, notes: list[str]) -> Ids:
    """Ids that differ only in case or spacing as one series, unless they share a time."""
    spellings = defaultdict(list)
    for code, key in enumerate(ids.keys):
        spellings[tuple(plain_spelling(part) for part in key)].append(code)
    if len(spellings) == len(ids.keys):
        return ids
    rows = pd.Series(ticks).groupby(ids.codes).indices
    renumbered = np.append(np.arange(len(ids.keys)), -1)
    merged, apart = [], []
    for codes in (codes for codes in spellings.values() if len(codes) > 1):
        times = np.concatenate([np.unique(ticks[rows[code]]) for code in codes])
        names = listing(series_id(ids.keys[code]) for code in codes)
        if len(np.unique(times)) < len(times):
            apart.append(names)
        else:
            renumbered[codes] = max(codes, key=lambda code: len(rows[code]))
            merged.append(names)
    for groups, verdict in (
        (merged, "share no time, so they are one series"),
        (apart, "share a time, so they stay apart"),
    ):
        if groups:
            more = f" So do {counted(len(groups) - 1, 'more group')}." if len(groups) > 1 else ""
            notes.append(
                Notice(
                    "alike_ids",
                    f"The ids {groups[0]} differ only in case or spacing and {verdict}.{more}",
                )
            )
    return replace(ids, codes=renumbered[ids.codes])
