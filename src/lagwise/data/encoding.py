"""Columns as numeric channels: numbers as they are, true/false as 0/1, text one-hot."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data import limits
from lagwise.data.names import counted, listing, quoted
from lagwise.data.reading.inference import FALSE, TRUE
from lagwise.data.schema import ChannelSpec
from lagwise.data.source import Source
from lagwise.errors import LagwiseError


def plan_channels(
    source: Source, column: str, role: str, name: str, table: int
) -> list[ChannelSpec]:
    """The channels that one column becomes."""
    kind = source.kind(column)
    if kind == "empty":
        raise LagwiseError(f"Column {quoted(column)} has no values.")
    if kind == "date":
        raise LagwiseError(f"Column {quoted(column)} holds dates; it cannot be a {role} column.")
    sparse = role in ("known", "past") and _marks_events(source, column, kind)
    spec = ChannelSpec(name, column, role, kind == "flag", sparse=sparse, table=table)
    if kind != "text" or role == "target":
        return [spec]
    categories = sorted(set(source.labels(column)[1]))
    limits.require_within(
        f"Text column {quoted(column)}",
        len(categories),
        limits.MAX_CATEGORIES,
        "different values",
        "Group them, or leave the column out.",
    )
    return [
        replace(spec, name=f"{name}={text}", indicator=True, category=text) for text in categories
    ]


def _marks_events(source: Source, column: str, kind: str) -> bool:
    """Whether the column is mostly empty and marks only events, such as holidays.

    Its empty cells mean "no event": filling them forward would make a holiday last for ever.
    """
    if kind == "text":
        return bool(np.mean(source.labels(column)[0] < 0) > 0.5)
    numbers = source.numbers(column)
    empty = np.isnan(numbers)
    return bool(empty.mean() > 0.5 and (numbers[~empty] == 1).all())


def encode(source: Source, specs: list[ChannelSpec], warnings: list[str]) -> np.ndarray:
    """The values of the channels `specs`, of shape (rows, channels), with NaN where missing."""
    limits.require_within("The encoded table", source.rows * len(specs), limits.MAX_CELLS, "values")
    values = np.empty((source.rows, len(specs)))
    for wanted in dict.fromkeys(spec.source for spec in specs):
        column = source.require(wanted, "The model needs a column that is missing")
        places = [place for place, spec in enumerate(specs) if spec.source == wanted]
        categories = [text for place in places if (text := specs[place].category) is not None]
        if categories:
            values[:, places] = _one_hot(source, column, categories, warnings)
        else:
            values[:, places] = _finite(source, column, warnings)[:, None]
        if specs[places[0]].sparse:
            values[:, places] = np.nan_to_num(values[:, places])
    return values


def _finite(source: Source, column: str, warnings: list[str]) -> np.ndarray:
    numbers = source.numbers(column)
    infinite = np.isinf(numbers)
    if not infinite.any():
        return numbers
    warnings.append(
        f"Took {counted(infinite.sum(), 'infinite value')} of {quoted(column)} as missing."
    )
    return np.where(infinite, np.nan, numbers)


def _one_hot(source: Source, column: str, categories: list[str], warnings: list[str]) -> np.ndarray:
    codes, labels = source.labels(column)
    labels = [_as_category(label, categories) for label in labels]
    if unseen := sorted(set(labels) - set(categories)):
        warnings.append(
            f"Column {quoted(column)} has values not seen in training, "
            f"taken as none of its categories: {listing(unseen, 5)}."
        )
    # Code -1, a missing value, picks the last row.
    lookup = np.full((len(labels) + 1, len(categories)), np.nan)
    lookup[:-1] = pd.Index(categories).get_indexer(labels)[:, None] == np.arange(len(categories))
    return lookup[codes]


def _as_category(label: str, categories: list[str]) -> str:
    """Map "True" and "False" back to the training categories that spell them, such as "yes".

    A later table that has only "yes" and "no" in a text column may be read as boolean.
    """
    spellings = {"True": TRUE, "False": FALSE}.get(label, ())
    return next((text for text in categories if text.lower() in spellings), label)
