"""The history that a forecast starts from: what a model keeps of it, and whether it will do."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.names import counted, listing, quoted
from lagwise.core.notices import Notice, SeriesId
from lagwise.data import gaps
from lagwise.data.merging import in_series
from lagwise.data.panel import Origins, Output, Panel
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Series, readings_of, values_at
from lagwise.features.candidates import history_rows
from lagwise.features.local_clock import clock_gains, local_season
from lagwise.features.reader import NEWEST_WEEKS
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.new_series import MIN_VALUES

# Rows kept beyond what a forecast needs, over all series, for sensitivities and plots.
SPARE_ROWS = 1000


def without_short(panel: Panel, warnings: list[Notice]) -> Panel:
    """Drop the series with too few values to forecast from, unless all have too few."""
    enough = panel.observed_counts() >= MIN_VALUES
    if not enough.any():
        return panel
    warnings += panel.notices(
        ~enough, "skipped", f"Skipped series {{series}}: fewer than {MIN_VALUES} observed values."
    )
    return panel.only(enough)


def served(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> Panel:
    """The series that have a model, or that are too new to need one."""
    panel = panel if fitted.new_series else without_short(panel, warnings)
    new = fitted.new(panel, panel.ends)
    warnings += panel.notices(
        new,
        "too_short",
        f"Series {{series}} have fewer than {MIN_VALUES} values. Each is forecast by how other "
        "series began.",
    )
    known = new | fitted.covers(panel)
    template = (
        "No model was fitted for series {series}, so they get no forecast. "
        "Only a shared model serves new series."
    )
    skipped = panel.notices(~known, "skipped", template)
    if not known.any():
        raise LagwiseError(*skipped)
    warnings += skipped
    return panel.only(known)


def recent(panel: Panel, fitted: Fitted) -> list[Series]:
    """The end of each series: enough that forecasts from it equal those from the whole."""
    rows = rows_kept(fitted, len(panel.series))
    own_rate = earlier_values_kept(fitted)
    return [
        _tail(panel.schema, series, rows, own_rate) if series.length > 0 else series
        for series in panel.series
    ]


def rows_held(held: Panel, panel: Panel) -> np.ndarray:
    """For each series of a panel, its rows up to the end of the `held` one; 0 if none is held."""
    ends = {series.id: series.grid.ticks([series.length - 1]) for series in held.series}
    return np.array(
        [
            series.grid.nearest(ends[series.id])[0] + 1 if series.id in ends else 0
            for series in panel.series
        ]
    )


def stands_alone(held: Panel, batches: Iterable[Panel], fitted: Fitted) -> bool:
    """Whether a table is a history of its own, and not new rows for the `held` series.

    New rows leave out some of what is held. They are too few to forecast from, or go on from it.
    One series may resume long after the others, as a rare item's orders do.
    """
    lengths = {series.id: series.length for series in held.series}
    leaves_out, goes_on, all_few = False, False, True
    for batch in batches:
        panel = batch.only(np.array([series.id in lengths for series in batch.series]))
        if not panel.series:
            continue
        needed = min(window_rows(panel, fitted))
        overlap = panel.lengths
        if panel.schema.time and panel.dated == held.dated:
            overlap = rows_held(held, panel)
        # A running total repeats its last reading, and a short hole is no new beginning.
        few = panel.lengths < needed
        after = overlap <= 1
        if not (few | after).all():
            return True
        all_few &= all(few)
        goes_on |= any(overlap > -needed)
        leaves_out |= any(overlap < [lengths[series.id] for series in panel.series])
    return not (leaves_out and (goes_on or all_few))


def holds_all_of(held: Panel, panel: Panel) -> bool:
    """Whether each `held` series' values of the first target stand, in order, in the panel's."""
    target = held.schema.target

    def values(of: Panel) -> dict[object, bytes]:
        return {series.id: np.nan_to_num(series.values(target)).tobytes() for series in of.series}

    given = values(panel)
    return all(kept in given.get(id, b"") for id, kept in values(held).items())


def rows_kept(fitted: Fitted, series: int) -> int:
    """How many rows of each of so many `series` a model keeps, and so saves in its file."""
    return rows_read(fitted) + SPARE_ROWS // series


def earlier_values_kept(fitted: Fitted) -> int:
    """How many values from before those rows a channel at its own rate keeps."""
    for_errors = (
        (errors.intermittent or errors).rules.max_rows for errors in _distributions(fitted)
    )
    return max([_reach(fitted, in_rows=False), *for_errors])


def rows_read(fitted: Fitted) -> int:
    """How far back a forecast and its intervals read, in the main target's steps."""
    rows, groups = _reach(fitted, in_rows=True), fitted.hierarchy.rows if fitted.hierarchy else 0
    return max(rows, groups, *(errors.rows_read(rows) for errors in _distributions(fitted)))


def _reach(fitted: Fitted, in_rows: bool) -> int:
    """How far back the members read, in the main target's rows or in each channel's own steps."""
    reaches = []
    for model in fitted.ensembles.values():
        for lookback in model.lookbacks.values():
            rate = max(lookback.rate, 1) if in_rows else 1
            reaches.append(math.ceil((lookback.window + lookback.delay) / rate))
        reaches += [pipeline.history for member in model.members for pipeline in member.pipelines]
    return max(reaches) + 1


def _distributions(fitted: Fitted) -> list[Distribution]:
    return [
        errors
        for model in fitted.ensembles.values()
        for errors in model.intervals.values()
        if isinstance(errors, Distribution)
    ]


def main_horizon(panel: Panel, outputs: Sequence[Output]) -> int:
    """The main target's furthest step."""
    return max(output.step for output in outputs if output.target == panel.schema.target)


def ready(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> Panel:
    """The series that can be forecast. Among many, the others are named in `warnings`."""
    panel = served(panel, fitted, warnings)
    _check_length(panel, fitted, warnings)
    patchy: dict[str, None] = {}
    faults = [_missing_future(panel, series, fitted.outputs, patchy) for series in panel.series]
    if (lacking := np.array(faults) != "").any():
        missing = MissingFuture(panel.ids(lacking), faults)
        if lacking.all():
            raise missing
        warnings.append(missing.notice)
    template = "Some future values of {column} are missing, and take the one before them."
    warnings += [Notice("gaps", template, column=quoted(column)) for column in patchy]
    return panel.only(~lacking)


def require_futures(panel: Panel, outputs: Sequence[Output]) -> None:
    """Raise MissingFuture unless every series has its known columns' values for these outputs."""
    for series in panel.series:
        if fault := _missing_future(panel, series, outputs, {}):
            raise MissingFuture([series.id], [fault])


def full_windows(panel: Panel, fitted: Fitted, most: int | None = None) -> Origins:
    """The origins after a whole window, and each series' last; or a sample of `most` of them."""
    history = max(window_rows(panel, fitted))
    return Origins.between(np.minimum(history, panel.lengths) - 1, panel.lengths, most=most)


def scorable(
    panel: Panel, fitted: Fitted, start: int | None, stride: int, warnings: list[Notice]
) -> Origins:
    """The origins whose first step is row `start` or later, and that have any truth after them."""
    history = max(window_rows(panel, fitted))
    start = history if start is None else start
    require_integer("start", start, least=history, most=int(panel.lengths.max()) - 1)
    require_integer("stride", stride)
    template = f"Series {{series}} end before row {start:,}, and were not scored."
    warnings += panel.notices(panel.lengths <= start, "not_scored", template)
    return Origins.between(np.full_like(panel.lengths, start - 1), panel.lengths - 1, stride)


class MissingFuture(LagwiseError):
    """Known columns have no values at the times that some series' forecasts need."""

    ADVICE = (
        "Give each of them in rows with an empty target, or as data.future (future= in Python)."
    )

    def __init__(self, ids: Sequence[SeriesId], needs: Sequence[str]) -> None:
        super().__init__(
            f"The forecast{in_series(ids[0])} needs the future values of {needs[0]}. {self.ADVICE}"
        )
        template = (
            f"Skipped series {{series}}, for lack of the future values of {{needs}}. {self.ADVICE}"
        )
        self.notice = Notice("skipped", template, ids, needs=[*filter(None, needs)])

    def __reduce__(self) -> tuple[type, tuple]:
        return LagwiseError, self.args


def window_rows(panel: Panel, fitted: Fitted) -> list[int]:
    """The rows of history that each model reads."""
    return [history_rows(model.lookbacks, panel) for model in fitted.ensembles.values()]


def _tail(schema: Schema, series: Series, rows: int, own_rate: int) -> Series:
    """The last `rows`. A channel at its own rate also keeps `own_rate` values from before them."""
    on_grid = [name for name in schema.targets if series.channels[name].grid is None]
    # The hour that the clock skips is estimated from earlier seasons, and a holiday may lie early.
    season = local_season(series, on_grid[0])
    rows += (gaps.REPEATS + 1) * season + NEWEST_WEEKS * schema.moving_holidays
    start = max(series.length - rows, 0)
    start = min(_first_needed(schema, series, name, start) for name in on_grid)
    channels = {}
    for name, channel in series.channels.items():
        first, stop = start, None
        if channel.grid:
            first = max(min(series.elapsed(name, start), len(channel.values)) - own_rate, 0)
            first = _first_needed(schema, series, name, first) if name in schema.targets else first
            stop = (
                None if channel.known else series.elapsed(name, series.length + series.empty_rows)
            )
        values = channel.values[first:stop]
        if name not in schema.targets and np.isnan(values[:1]).any():
            # The cut falls in a gap, so the value that fills it takes the first place.
            values = np.append(gaps.filled(channel.values[: first + 1])[-1], values[1:])
        grid = channel.grid and channel.grid.shifted(first)
        channels[name] = replace(channel, values=values, grid=grid)
    tail = replace(series.between(start, series.length), channels=channels)
    for name in on_grid if season else ():
        # What the dropped rows showed of the clock stays with the others.
        whole, kept = (clock_gains(part, name)[-1] for part in (series, tail))
        gain = channels[name].clock_gain + whole - kept
        tail.channels[name] = replace(channels[name], clock_gain=gain)
    readings = series.readings and {name: readings_of(tail, name) for name in series.readings}
    return replace(tail, readings=readings, truncated=series.truncated or start > 0)


def _first_needed(schema: Schema, series: Series, target: str, start: int) -> int:
    """The first position that the gaps of a target from `start` on are estimated from."""
    # A forecast from the end of the rows takes the empty ones as a gap.
    usable = np.append(series.usable(target), not series.empty_rows)
    if usable[start:].all():
        return start
    past = usable[: start + usable[start:].argmin()]
    return min(gaps.first_read(past, schema.gap_seasons(target), schema.gap_repeats), start)


def _check_length(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> None:
    needed = min(window_rows(panel, fitted))
    short = (panel.lengths < needed) & ~fitted.new(panel, panel.ends)
    if short.any() and not panel.schema.id:
        raise LagwiseError(
            f"Too few rows of history: {needed:,} are needed and {panel.lengths[0]:,} were found."
        )
    warnings += panel.notices(
        short,
        "padded",
        f"Series {{series}} had fewer than the {needed:,} rows that the model reads, and were "
        "padded by repeating their start.",
    )


def _missing_future(
    panel: Panel, series: Series, outputs: Sequence[Output], patchy: dict[str, None]
) -> str:
    """What a series' future lacks, if anything. Columns that only have gaps in it go to `patchy`.

    Only a column with some future values has gaps, and only if some column's rows go on to the end.
    Otherwise it was more likely forgotten.
    """
    ahead = series.length + np.arange(main_horizon(panel, outputs))
    needed = {
        spec: np.unique(series.containing(spec.name, ahead.clip(0)))
        for spec in panel.schema.channels
        if spec.known
    }
    whole = any(len(series.values(spec.name)) > at[-1] for spec, at in needed.items())
    lacking: dict[str, list[str]] = {}
    for spec, index in needed.items():
        values = series.values(spec.name)
        missing = np.isnan(values_at(values, index))
        if not missing.any():
            continue
        if whole and not (missing.all() or _is_in_doubt(spec, values, index[missing])):
            patchy[spec.source] = None
        else:
            grid, absent = series.grid_of(spec.name), index[missing]
            count = counted(len(absent), grid.frequency.step_name)
            times = f"{grid.show_span(absent[0], absent[-1])} ({count})"
            lacking.setdefault(times, []).append(spec.source)
    return "; ".join(f"{listing(dict.fromkeys(names))} at {at}" for at, names in lacking.items())


def _is_in_doubt(spec: ChannelSpec, values: np.ndarray, empty: np.ndarray) -> bool:
    """Whether "as before" and "as usual" differ at any `empty` position, as after a promotion."""
    seen = values[~np.isnan(values)]
    usual = np.median(seen)
    # That a text is mostly not one category says nothing of which it is.
    has_usual = (seen == usual).mean() > 0.5 and (spec.category is None or usual == 1)
    return bool(has_usual and (gaps.filled(values).take(empty, mode="clip") != usual).any())
