"""What each column is for, and its channels: numbers as they are, flags as 0/1, text one-hot."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import (
    column_error,
    counted,
    distinct,
    listing,
    no_such_name,
    quoted,
    require_name,
)
from lagwise.core.notices import Notice
from lagwise.data.keys import plain_spelling
from lagwise.data.schema import ChannelSpec, columns_of
from lagwise.data.source import Source
from lagwise.io.cells import thinned
from lagwise.io.columns import FALSE, TRUE
from lagwise.io.layouts import SERIES
from lagwise.io.numbers import is_code, show_code
from lagwise.io.reading import is_autogluon


def _channels(
    source: Source, spec: ChannelSpec, grouping: Collection[str | None]
) -> list[ChannelSpec]:
    """The channels that one column becomes."""
    column, role, kind = spec.source, spec.role, source.kind(spec.source)
    if role == "ignore":
        return [replace(spec, indicator=True, sparse=True)]
    if kind == "empty":
        raise source.explained(column_error(column, "has no values."))
    if kind == "date":
        raise column_error(column, "holds dates; it can only be the time.")
    sparse = spec.sparse or (
        role in ("known", "past") and bool(_marks_events(source, column, kind))
    )
    spec = replace(spec, indicator=kind == "flag", sparse=sparse)
    if kind == "number":
        unit, magnitude = source.unit(column), _magnitude(source.numbers(column))
        return [replace(spec, missing=source.codes(column), unit=unit, magnitude=magnitude)]
    if kind != "text" or role in ("target", "compare"):
        return [spec]
    categories = sorted(set(source.labels(column)[1]))
    if len(categories) > limits.MAX_CATEGORIES and role == "static" and column in grouping:
        return [replace(spec, groups=tuple(categories))]
    limits.require_within(
        f"Text column {quoted(column)}",
        len(categories),
        limits.MAX_CATEGORIES,
        "different values",
        "Group them, or leave the column out.",
    )
    return [
        replace(spec, name=f"{spec.name}={text}", indicator=True, category=text)
        for text in categories
    ]


def _magnitude(numbers: np.ndarray) -> float | None:
    sizes = abs(thinned(numbers[np.isfinite(numbers) & (numbers != 0)]))
    return float(np.log10(sizes).mean().round(1)) if len(sizes) else None


def _marks_events(source: Source, column: str, kind: str) -> np.bool:
    """Whether the column is mostly empty and marks only events, such as holidays.

    Its empty cells mean "no event": filling them forward would make a holiday last for ever.
    """
    if kind == "text":
        return (source.labels(column)[0] < 0).mean() > 0.5
    numbers = source.numbers(column)
    empty = np.isnan(numbers)
    return empty.mean() > 0.5 and (numbers[~empty] == 1).all()


def encoded_columns(specs: list[ChannelSpec]) -> list[ChannelSpec]:
    """The channels, but only the first of a static text column, which numbers its categories."""
    firsts = {spec.source: spec for spec in reversed(specs)}
    return [spec for spec in specs if spec.role != "static" or spec is firsts[spec.source]]


def encode(
    source: Source, specs: list[ChannelSpec], ticks: np.ndarray, warnings: list[Notice]
) -> np.ndarray:
    """The values of the `encoded_columns` of `specs`, as (rows, columns), NaN where missing.

    So is all of a column that the table lacks.
    """
    columns = encoded_columns(specs)
    cells = source.rows * len(columns)
    limits.require_within("The encoded table", cells, limits.MAX_CELLS, "values")
    values = np.full((source.rows, len(columns)), np.nan)
    for wanted in columns_of(specs):
        if not (column := source.find(wanted)):
            continue
        places = [place for place, spec in enumerate(columns) if spec.source == wanted]
        spec = columns[places[0]]
        if categories := categories_of(specs, wanted):
            codes, numbers = _category_numbers(source, wanted, categories, warnings)
            lookup = numbers if spec.role == "static" else one_hot(numbers, len(places))
            values[:, places] = lookup[codes]
        else:
            numbers = _numbers(source, column, spec, warnings)
            values[:, places] = numbers[:, None] * _unit_factor(source, column, spec, warnings)
        if spec.sparse:
            empty = np.isnan(values[:, places[0]])
            if spec.role == "target":
                empty &= ticks <= np.where(empty, -np.inf, ticks).max()  # later rows are the future
            values[np.ix_(empty, places)] = 0
    return values


def categories_of(specs: Iterable[ChannelSpec], source: str) -> list[str]:
    return [text for spec in specs if spec.source == source for text in spec.texts]


def one_hot(numbers: np.ndarray, count: int) -> np.ndarray:
    """Along the last axis. A category that is unknown is all zeros, and a missing one NaN."""
    return np.where(np.isnan(numbers), np.nan, numbers == np.arange(count))


def _numbers(source: Source, column: str, spec: ChannelSpec, warnings: list[Notice]) -> np.ndarray:
    """The column with NaN for infinities and codes."""
    numbers = source.numbers(column)
    infinite = np.isinf(numbers)
    coded = is_code(numbers, source.codes(column, spec.missing))
    if infinite.any():
        took = f"Took {counted(infinite.sum(), 'infinite value')} of {quoted(column)} as missing."
        warnings.append(Notice("infinite_values", took))
    if coded.any():
        codes = ", ".join(map(show_code, np.unique(numbers[coded])))
        notice = Notice(
            "missing_codes",
            f"Took {codes} in {quoted(column)} as a code for a missing value, in "
            f"{counted(coded.sum(), 'row')}. data.missing lists the codes, and data.missing=[] "
            "allows none.",
        )
        (warnings.append if source.missing is None else source.facts.note)(notice)
    return np.where(infinite | coded, np.nan, numbers)


def _unit_factor(source: Source, column: str, spec: ChannelSpec, warnings: list[Notice]) -> float:
    """What turns a column's percentages into those of training."""
    trained, given = spec.unit, source.unit(column)
    if trained in (None, given):
        return 1
    if "number" not in (given, trained):
        source.note(
            "percent_signs", f"Converted the percentages of {quoted(column)} to training's."
        )
        return 100 if trained == "percent" else 0.01
    change = (
        f"Column {quoted(column)} has percent signs only here or only in training; 12% is 12 in "
        "text, and 0.12 in a workbook. "
    )
    if spec.magnitude is not None and (now := _magnitude(source.numbers(column))) is not None:
        # The other reading is two powers of ten away, so past one it is the likelier.
        would_grow = trained == "percent" or given == "fraction"
        if (spec.magnitude - now if would_grow else now - spec.magnitude) > 1:
            raise LagwiseError(change + "Its values seem 100 times off: write them as in training.")
    # A frame seldom has percent signs, so their absence tells something only of a file.
    if trained == "number" or source.facts.from_file:
        warnings.append(Notice("percent_signs", change + "Check that this is the same unit."))
    return 1


def _category_numbers(
    source: Source, column: str, categories: list[str], warnings: list[Notice]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and a column of each code's number among the categories.

    A negative number is an index into the column's `Source.unseen`.
    """
    codes, labels = source.labels(source.find(column) or column)
    labels = _as_categories(labels, categories)
    source.unseen[column] = unseen = sorted(set(labels) - set(categories))
    if unseen:
        warnings.append(
            Notice(
                "unseen_categories",
                "Column {column} has values not seen in training, taken as none of its "
                "categories: {unseen}.",
                column=quoted(column),
                unseen=[*map(quoted, unseen)],
            )
        )
    # Code -1, a missing value, picks the last.
    numbers = pd.Index(unseen + categories).get_indexer(labels) - len(unseen)
    return codes, np.append(numbers, np.nan)[:, None]


def _as_categories(labels: list[str], categories: list[str]) -> list[str]:
    """In training's spelling, where only case or spacing differ.

    A later table that has only "yes" and "no" in a text column may be read as "True" and "False".
    """
    spelled = {plain_spelling(text): text for text in categories}
    for flag, words in (("True", TRUE), ("False", FALSE)):
        spelled |= {flag.lower(): spelled[word] for word in words if word in spelled}
    seen = set(categories)
    return [text if text in seen else spelled.get(plain_spelling(text), text) for text in labels]


def as_list(items: object) -> list:
    """One name or several, as a list."""
    if items is None:
        return []
    return list(items) if are_several(items) else [items]


def as_lists(given: object) -> list[list]:
    """One list or several, as a list of lists."""
    items = as_list(given)
    return list(map(as_list, items)) if any(map(are_several, items)) else [items]


def are_several(items: object) -> TypeGuard[Collection]:
    return isinstance(items, Iterable) and not isinstance(items, str)


def named_uses(sources: list[Source], names_by_role: dict[str, object]) -> list[ChannelSpec]:
    """The columns that the user named, each as one channel. The main table is searched first."""
    roles: dict[tuple[int, str], str] = {}
    for role, names in names_by_role.items():
        for name in as_list(names):
            table, column = _locate(sources, name, f"data.{role}")
            if table and role in ("static", "ignore", "compare"):
                raise column_error(column, f"must be in the main table for data.{role}.")
            if (earlier := roles.setdefault((table, column), role)) != role:
                raise column_error(column, f"is in both data.{earlier} and data.{role}.")
    return [ChannelSpec(name, name, role, table=table) for (table, name), role in roles.items()]


def _locate(sources: list[Source], name: object, option: str) -> tuple[int, str]:
    for table, source in enumerate(sources):
        bare = str(name).removeprefix(_prefix(source, table)) if table else name
        if column := source.find(name) or source.find(bare):
            return table, column
    error = no_such_name(name, [column for source in sources for column in source.columns], option)
    for source in sources:
        error = source.explained(error)
    raise error


def default_target(source: Source, free: list[str]) -> str:
    """One of the columns that are `free`."""
    named = "target" if is_autogluon(source.columns) else source.find("ds") and source.find("y")
    for usual in (source.facts.gathered, named):
        if usual in free:
            return usual
    numeric = [name for name in free if source.kind(name) == "number"]
    numeric = [name for name in numeric if not _numbers_rows(source, name)] or numeric
    if len(numeric) == 1 or len(free) == 1:
        return (numeric or free)[0]
    if numeric:
        wide = "" if source.find(SERIES) else " If each of them is a series, set data.layout=wide."
        raise source.explained(
            f"Choose what to forecast with data.target: {listing(numeric)}.{wide}"
        )
    raise source.explained(
        f"There is no numeric column to forecast. The columns are {listing(source.columns)}."
    )


def _numbers_rows(source: Source, name: str) -> bool:
    """Whether this is the unnamed index that pandas and R save with a table."""
    return name in ("column 1", "Unnamed: 0") and bool((np.diff(source.numbers(name)) == 1).all())


def default_inputs(source: Source, free: list[str], warnings: list[Notice]) -> list[str]:
    """Of an extra table's `free` columns, the numeric ones that vary."""
    # Beside a wide table's values there may be totals, which hold values yet to come.
    free = [name for name in free if name == source.facts.gathered] or free
    numeric = [
        name
        for name in free
        if source.kind(name) in ("number", "flag") and not _numbers_rows(source, name)
    ]
    varying = [name for name in numeric if _varies(source.numbers(name))]
    if constant := [name for name in numeric if name not in varying]:
        warnings.append(
            Notice("constant_columns", f"Dropped the constant columns {listing(constant)}.")
        )
    return varying


def _varies(numbers: np.ndarray) -> bool:
    finite = numbers[np.isfinite(numbers)]
    return (finite != finite[:1]).any()


def channels_for(
    sources: list[Source], uses: list[ChannelSpec], grouping: Collection[str | None], sparse: object
) -> list[ChannelSpec]:
    """The channels of all used columns. Those of `grouping` are a hierarchy's.

    A column whose name an earlier table has taken is prefixed with its table's: "weather.value".
    """
    specs, used = [], columns_of(use for use in uses if use.role != "static")
    zeroed = [require_name(name, used, "data.sparse", "used column") for name in as_list(sparse)]
    for use in uses:
        source, use = sources[use.table], replace(use, sparse=use.source in zeroed)
        if any(other.table < use.table and other.name == use.name for other in uses):
            use = replace(use, name=_prefix(source, use.table) + use.name)
        specs += _channels(source, use, grouping)
    names = distinct(spec.name for spec in specs)
    return [replace(spec, name=name) for spec, name in zip(specs, names, strict=True)]


def _prefix(source: Source, table: int) -> str:
    return (source.name or f"extra{table}") + "."
