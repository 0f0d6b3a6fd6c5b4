"""JSON and JSON Lines, whose numbers keep every digit that was written."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import distinct, listing, quoted
from lagwise.io.cells import Columns, all_match, as_cells, glance
from lagwise.io.dates import holds_dates
from lagwise.io.layouts import SERIES, VALUE
from lagwise.io.numbers import as_stored
from lagwise.io.reading import Facts

_DECODER = json.JSONDecoder(parse_float=as_stored, parse_int=str, parse_constant=str, strict=False)
_BETWEEN_LINES = re.compile(r"\}(?=[ \t]*\n\s*\{)")
_UNIX_TIME = r"[12]\d{9}(?:\d{3})*(?:\.\d+e0)?"
# Half a surrogate pair, which is left where text was cut within an emoji, is captured.
_ESCAPE = re.compile(r"\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|(\\u[dD][89a-fA-F]\w\w)")


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*"|\[\s*[\[{])', text))


def read_json(text: str, facts: Facts) -> Columns:
    if "\\u" in text:
        # No encoding can hold half a pair, so it is kept as it was spelled.
        text = _ESCAPE.sub(lambda found: "\\" + found[0] if found[1] else found[0], text)
    listed, lines = _BETWEEN_LINES.subn("},", text)
    try:
        table = _longest_table(_DECODER.decode(f"[{listed}]" if lines else text), facts)
        table = _with_pairs_as_rows(table, facts)
        cells = [as_cells(column) for _, column in table.items()]
    except json.JSONDecodeError as error:
        raise LagwiseError(f"The JSON is broken in line {error.lineno}: {error.msg}.") from None
    except RecursionError:
        raise LagwiseError("The JSON is nested too deeply to be a table.") from None
    facts.separator = ","
    return dict(zip(distinct(table), cells, strict=True))


def _longest_table(root: Any, facts: Facts) -> pd.DataFrame:
    tables = list(_tables(root, ""))
    if not tables:
        raise LagwiseError(
            'The JSON holds no table. Give a list of records, as in [{"date": ..., "load": ...}].'
        )
    place, rows, table = max(tables, key=lambda found: found[1])
    if len(rivals := [other for other, length, _ in tables if 2 * length > rows]) > 1:
        raise LagwiseError(f"The JSON holds several tables: {listing(rivals)}. Keep one.")
    if place:
        facts.note(f"Read the table under {quoted(place)}.")
    records = table if isinstance(table, list) else [table]
    if any(isinstance(value, dict) for record in records[:100] for value in record.values()):
        table = records = [dict(_flat_items(record)) for record in records]
    limits.require_table_size("The file", rows, len(set().union(*records)))
    return pd.DataFrame(table, dtype=object)


def _with_pairs_as_rows(table: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """Records that each hold a series as [time, value] pairs, and name it in their other fields."""
    lists = [name for name, cells in table[:100].items() if list in map(type, cells)]
    if lists and any(_holds_times(cells) and cells.nunique() > 1 for _, cells in table.items()):
        return table  # the records are times already
    for name in lists:
        pairs = table[name].explode().dropna()
        paired = all(isinstance(pair, list) and len(pair) == 2 for pair in pairs)
        rows = pd.DataFrame(pairs.tolist() if paired else None, dtype=object)
        if times := [place for place, cells in rows.items() if _holds_times(cells)]:
            facts.note(f"Read each record as a series, with its values in {quoted(name)}.")
            labels = table.drop(columns=lists).sort_index(axis=1)
            if SERIES not in labels:
                labels[SERIES] = [
                    "/".join(map(str, row.dropna())) or n for n, row in labels.iterrows()
                ]
            # Graphite has the value first.
            rows.columns = [VALUE, "timestamp"] if times[0] else ["timestamp", VALUE]
            return pd.concat([rows, labels.take(pairs.index).reset_index(drop=True)], axis=1)
        facts.note(
            f"Column {quoted(name)} holds lists, which are not read. Give a record for each time, "
            "or for each series a list of [time, value] pairs.",
            guess=True,
        )
    return table


def _holds_times(column: pd.Series) -> bool:
    return holds_dates(column) or all_match(glance(column), _UNIX_TIME)


def _tables(node: Any, place: str) -> Iterator[tuple[str, int, Any]]:
    """Each list of records, and each object of equally long lists, after its place and length."""
    if isinstance(node, list) and set(map(type, node)) == {dict}:
        if any(node):
            yield place, len(node), node
    elif isinstance(node, dict | list):
        children = node if isinstance(node, dict) else dict(enumerate(node[:10]))
        lists = {key: child for key, child in children.items() if _holds_values(child)}
        if isinstance(node, dict) and len(lengths := set(map(len, lists.values()))) == 1:
            yield place, lengths.pop(), lists
        for key, child in children.items():
            yield from _tables(child, f"{place}.{key}".lstrip("."))


def _flat_items(record: dict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Unlike `json_normalize`, this lets the columns be counted before they take any memory."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat_items(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _holds_values(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not isinstance(node[0], dict | list)
