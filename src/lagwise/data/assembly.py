"""Joining the main table's series with the extra ones, each on its own grid."""

import numpy as np

from lagwise.data import limits
from lagwise.data.encoding import categories_of, encoded_columns, one_hot
from lagwise.data.grouping import Part
from lagwise.data.ids import Key, matching_key, series_id
from lagwise.data.last_rows import LastRows
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Channel, Series
from lagwise.data.time.merging import Tally, tallied
from lagwise.data.time.placement import Placed, Placement, place
from lagwise.errors import LagwiseError
from lagwise.names import listing, quoted
from lagwise.notices import Notice, skipped
from lagwise.runtime.progress import counting


def assemble(
    schema: Schema, parts: list[Part], placement: Placement, warnings: list[Notice]
) -> list[Series]:
    """Put each series on its grid. Skip unusable ones with a warning; raise if all are unusable."""
    (main, *extras), tally = parts, Tally()
    placed: dict[Key, Placed] = {}
    faults: dict[Key, LagwiseError] = {}
    extra_faults: dict[Key, LagwiseError] = {}
    shared = [_placed_extra(schema, part, tally, extra_faults) for part in extras]
    for key, rows in counting(list(main.groups.items()), "series"):
        try:
            for part, by_id in zip(extras, shared, strict=True):
                if (own := part.key_of(key, schema)) not in by_id:
                    lacking = listing(dict.fromkeys(spec.source for spec in part.specs))
                    raise extra_faults.get(own) or LagwiseError(f"It has no rows of {lacking}.")
            placed[key] = _from_first_value(place(rows, placement, tally), main.specs[0])
        except LagwiseError as error:
            faults[key] = error
    _report_faults(faults, placed, warnings)
    _require_room([*placed.values(), *(one for by_id in shared for one in by_id.values())])
    warnings += tallied(tally)

    extra_channels = [
        {key: _own_rate_channels(part.specs, one) for key, one in by_id.items()}
        for part, by_id in zip(extras, shared, strict=True)
    ]
    series = []
    for key, one in placed.items():
        length, channels = _main_channels(main.specs, one, key)
        for part, by_key in zip(extras, extra_channels, strict=True):
            channels |= by_key[part.key_of(key, schema)]
        ordered = {spec.name: channels[spec.name] for spec in schema.channels} | channels
        last = LastRows.of(main.groups[key], placement, one.grid, length)
        empty = one.steps - length
        series.append(Series(series_id(key), one.grid, length, ordered, empty, last_rows=last))
    return series


def from_first_values(schema: Schema, series: list[Series], warnings: list[Notice]) -> list[Series]:
    """Each without the gap that it now begins with. One that has no value left is skipped."""
    kept, empty = [], []
    for one in series:
        values = one.channels[schema.targets[0]].values
        if not np.isnan(values[0]):
            kept.append(one)
        elif len(observed := np.flatnonzero(~np.isnan(values))):
            kept.append(one.between(int(observed[0]), one.length))
        else:
            empty.append(one.id)
    options = ["data.cumulative"] * schema.cumulative
    options += ["data.ignore"] * bool(schema.ignored_periods or schema.ignored_by)
    cause = f"value of {quoted(schema.targets[0])} is left under {' and '.join(options)}."
    if not kept:
        raise LagwiseError(f"No {cause}")
    warnings += skipped(dict.fromkeys(empty, f"no {cause}"))
    return kept


def _placed_extra(
    schema: Schema, part: Part, tally: Tally, faults: dict[Key, LagwiseError]
) -> dict[Key, Placed]:
    """Put an extra table's series on their grids, by their `matching_key`."""
    placed: dict[Key, Placed] = {}
    for key, rows in part.groups.items():
        try:
            placed[matching_key(key)] = place(rows, schema.placement_of(part.specs[0].table), tally)
        except LagwiseError as error:
            fault = type(error)(f"In the extra table of {quoted(part.specs[0].source)}: {error}")
            if not key:
                raise fault from None
            faults[matching_key(key)] = fault
    return placed


def _from_first_value(placed: Placed, target: ChannelSpec) -> Placed:
    observed = ~np.isnan(placed.values[:, 0])
    if not observed.any():
        raise LagwiseError(f"Column {quoted(target.source)} has no values.")
    first = int(observed.argmax())
    start = placed.positions[first]
    return Placed(
        placed.grid.shifted(start), placed.positions[first:] - start, placed.values[first:]
    )


def _report_faults(
    faults: dict[Key, LagwiseError], placed: dict[Key, Placed], warnings: list[Notice]
) -> None:
    by_id = {series_id(key): error for key, error in faults.items()}
    if not placed:
        first, error = next(iter(by_id.items()))
        if first is None:
            raise error
        raise LagwiseError(f"No series can be used. Series {quoted(first)}: {error}")
    warnings += skipped(by_id)


def _require_room(placed: list[Placed]) -> None:
    advice = "Set a coarser data.frequency, or use fewer series or columns."
    steps = sum(one.steps for one in placed)
    limits.require_within("The time grid", steps, limits.MAX_GRID_STEPS, "steps", advice)
    cells = sum(one.steps * one.values.shape[1] for one in placed)
    limits.require_within("The time grid", cells, limits.MAX_CELLS, "values", advice)


def _main_channels(
    specs: list[ChannelSpec], placed: Placed, key: Key
) -> tuple[int, dict[str, Channel]]:
    length = int(placed.positions[observed_length(placed.values[:, 0]) - 1]) + 1
    channels: dict[str, Channel] = {}
    for column, spec in enumerate(encoded_columns(specs)):
        if spec.role == "static":
            channels |= static_channels(specs, spec, placed.values[:, column], key, length)
        else:
            values, known = placed.dense(column), spec.role == "known"
            channels[spec.name] = Channel(values if known else values[:length], known=known)
    return length, channels


def static_channels(
    specs: list[ChannelSpec], spec: ChannelSpec, values: np.ndarray, key: Key, length: int
) -> dict[str, Channel]:
    """A static column's channels, each a view of one number."""
    value, categories = np.fmin.reduce(values), categories_of(specs, spec.source)
    # Rows that were averaged can leave a number between those of two categories.
    if value < np.fmax.reduce(values) or (categories and value % 1 > 0):
        series = f"series {quoted(series_id(key))}" if key else "the series"
        raise LagwiseError(
            f"Column {quoted(spec.source)} changes within {series}, so it is not static. "
            "Correct it, or give it as data.known or data.past."
        )
    numbers = one_hot(np.array([value]), len(categories))[0] if categories else [value]
    names = [own.name for own in specs if own.source == spec.source]
    return {
        name: Channel(np.broadcast_to(number, length))
        for name, number in zip(names, numbers, strict=True)
    }


def _own_rate_channels(specs: list[ChannelSpec], placed: Placed) -> dict[str, Channel]:
    channels = {}
    for column, spec in enumerate(specs):
        values, known = placed.dense(column), spec.role == "known"
        kept = values if known else values[: observed_length(values)]
        channels[spec.name] = Channel(kept, placed.grid, known)
    return channels


def observed_length(values: np.ndarray) -> int:
    observed = np.flatnonzero(~np.isnan(values))
    return int(observed[-1]) + 1 if len(observed) else 0
