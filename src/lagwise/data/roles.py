"""Deciding what each column is for: target, past or known."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lagwise.data.encoding import plan_channels
from lagwise.data.reading.layouts import SERIES
from lagwise.data.schema import ChannelSpec
from lagwise.data.source import Source
from lagwise.errors import LagwiseError
from lagwise.names import distinct, listing, no_such_name, quoted
from lagwise.notices import Notice


@dataclass(frozen=True)
class Use:
    table: int
    column: str
    role: str


def as_list(items: object) -> list:
    """One name or several, as a list."""
    if items is None:
        return []
    if isinstance(items, Iterable) and not isinstance(items, str):
        return list(items)
    return [items]


def named_uses(sources: list[Source], names_by_role: dict[str, list]) -> list[Use]:
    """The columns that the user named. The main table is searched first."""
    uses: dict[tuple[int, str], Use] = {}
    for role, names in names_by_role.items():
        for name in names:
            table, column = _locate(sources, name, f"data.{role}")
            earlier = uses.setdefault((table, column), Use(table, column, role))
            if earlier.role != role:
                raise LagwiseError(
                    f"Column {quoted(column)} is in both data.{earlier.role} and data.{role}."
                )
    return list(uses.values())


def _locate(sources: list[Source], name: object, option: str) -> tuple[int, str]:
    for table, source in enumerate(sources):
        if column := source.find(name):
            return table, column
    for table, source in enumerate(sources[1:], start=1):
        prefix, dot, rest = str(name).partition(".")
        if dot and prefix == _table_name(source, table) and (column := source.find(rest)):
            return table, column
    error = no_such_name(name, [column for source in sources for column in source.columns], option)
    raise max((source.explained(str(error)) for source in sources), key=lambda one: len(str(one)))


def default_target(source: Source, taken: set[str]) -> Use:
    free = [name for name in source.value_names if name not in taken]
    if source.gathered in free:
        return Use(0, str(source.gathered), "target")
    if (usual := source.find("y")) in free and source.find("ds"):
        return Use(0, str(usual), "target")
    numeric = [name for name in free if source.kind(name) == "number"]
    numeric = [name for name in numeric if not _numbers_rows(source, name)] or numeric
    if len(numeric) == 1 or len(free) == 1:
        return Use(0, (numeric or free)[0], "target")
    if numeric:
        wide = " If each of them is a series, set data.layout=wide." * (not source.find(SERIES))
        raise source.explained(
            f"Choose what to forecast with data.target: {listing(numeric)}.{wide}"
        )
    raise source.explained(
        f"There is no numeric column to forecast. The columns are {listing(source.columns)}."
    )


def _numbers_rows(source: Source, name: str) -> bool:
    """Whether this is the unnamed index that pandas and R save with a table."""
    return name in ("column 1", "Unnamed: 0") and bool((np.diff(source.numbers(name)) == 1).all())


def unnamed_uses(source: Source, table: int, taken: set[str], warnings: list[Notice]) -> list[Use]:
    """An extra table's numeric columns that vary, as past columns."""
    free = [name for name in source.value_names if name not in taken]
    # Beside a wide table's values there may be totals, which hold values yet to come.
    free = [source.gathered] if source.gathered in free else free
    numeric = [name for name in free if source.kind(name) in ("number", "flag")]
    numeric = [name for name in numeric if not _numbers_rows(source, name)]
    varying = [name for name in numeric if _varies(source.numbers(name))]
    if constant := [name for name in numeric if name not in varying]:
        warnings.append(
            Notice("constant_columns", f"Dropped the constant columns {listing(constant)}.")
        )
    return [Use(table, name, "past") for name in varying]


def _varies(numbers: np.ndarray) -> bool:
    finite = numbers[np.isfinite(numbers)]
    return bool(len(finite) and finite.min() < finite.max())


def channels_for(sources: list[Source], uses: list[Use]) -> list[ChannelSpec]:
    """The channels of all used columns.

    A column whose name an earlier table has taken is prefixed with its table's: "weather.value".
    """
    specs = []
    for use in uses:
        source, name = sources[use.table], use.column
        if any(other.table < use.table and other.column == name for other in uses):
            name = f"{_table_name(source, use.table)}.{name}"
        specs += plan_channels(source, use.column, use.role, name, use.table)
    names = distinct(spec.name for spec in specs)
    return [replace(spec, name=name) for spec, name in zip(specs, names, strict=True)]


def _table_name(source: Source, table: int) -> str:
    return source.name or f"extra{table}"
