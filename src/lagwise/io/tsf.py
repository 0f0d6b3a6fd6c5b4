"""The .tsf format of the Monash archive: on each line, a series' attributes and then its values."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, require_choice
from lagwise.core.frequency import parse_frequency
from lagwise.core.names import distinct, quoted
from lagwise.io.cells import Cells, TextTable
from lagwise.io.layouts import SERIES, VALUE
from lagwise.io.options import Named
from lagwise.io.result import Facts

# Weka's ARFF has the same head, and no colon after its first field.
_HEAD = re.compile(r"(?:[#@].*\n|[ \t]*\n)*?@data[ \t]*\n(?=\s*[^#\s][^\n:,]*:)")
_STEPS = {"minutely": "min", "half_hourly": "30min"}


def is_tsf(text: str) -> bool:
    head = _HEAD.match(text[: 1 << 16])
    return bool(head and re.search(r"(?m)^@attribute \S+ string", head[0]))


def read_tsf(text: str, named: Named, facts: Facts) -> TextTable:
    head, body = re.split(r"(?m)^@data[ \t]*$", text, maxsplit=1)
    attributes = re.findall(r"(?m)^@attribute +(\S+) +(\w+)", head)
    lines = [line.split(":") for line in re.findall(r"(?m)^[ \t]*([^#\s].*)", body)]
    limits.require_table_size("The file", body.count(",") + len(lines), len(attributes) + 1)
    if odd := [line[0] for line in lines if len(line) != len(attributes) + 1]:
        raise LagwiseError(
            f"Series {quoted(odd[0])} should have one colon after each of its "
            f"{len(attributes)} attributes, and no other."
        )
    *described, listed = map(pa.array, zip(*lines, strict=True))
    values = pc.split_pattern(listed, ",")
    row = np.array(pc.list_parent_indices(values))
    step = np.arange(len(row)) - np.array(values.offsets)[row]
    columns: list[tuple[str, Cells]] = []
    rate = re.search(r"(?m)^@frequency +(\S+)", head)
    for (name, kind), cells in zip(attributes, described, strict=True):
        if kind == "date" and rate:
            columns.append(("time", _times(cells, rate[1], row, step)))
        elif kind != "date":
            columns.append((name if columns or named.has(name) else SERIES, cells.take(row)))
    facts.note(f"Read each line as a series, and its numbers as {quoted(VALUE)}.")
    names, cells = zip(*columns, (VALUE, pc.utf8_trim_whitespace(values.flatten())), strict=True)
    return TextTable(dict(zip(distinct(names), cells, strict=True)), separator=",")


def _times(starts: Cells, rate: str, row: np.ndarray, step: np.ndarray) -> Cells:
    try:
        frequency = parse_frequency(_STEPS.get(rate, rate.replace("_", "")))
        clocked = pc.replace_substring_regex(starts, r" (\d\d)-(\d\d)-", r" \1:\2:")
        first = np.array(clocked.cast("timestamp[s]"))
        require_choice("@frequency", frequency.unit, ("microsecond", "day", "month"))
    except ValueError:
        raise LagwiseError(
            f"The times cannot be told from @frequency {quoted(rate)} and starts such as "
            f"{quoted(starts[0])}. Write them like monthly and 2024-01-01 00-00-00."
        ) from None
    if frequency.unit == "month":
        months = first.astype("datetime64[M]")
        later = months[row] + step * int(frequency.count)
        # A start on the 31st falls on the last day of a shorter month.
        times = np.minimum(later + (first - months)[row], later + 1 - np.timedelta64(1, "D"))
    else:
        times = first[row] + step * np.timedelta64(int(frequency.span), "us")
    return pa.array(times.astype("datetime64[s]")).cast(pa.string())
