"""Builds the windowed design matrix: one matrix for all outputs, and each one's columns in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.limits import MAX_CANDIDATES
from lagwise.core.threads import in_threads
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.any_step import Cells, Moved, Steps
from lagwise.features.base import Column
from lagwise.features.calendar import Calendar
from lagwise.features.candidates import Candidates
from lagwise.features.generated import Components, Generated
from lagwise.features.inputs import Inputs, Normalisation, relative
from lagwise.features.lags import Lags, Traits
from lagwise.features.reader import Section, read_sections
from lagwise.features.response import Expected
from lagwise.features.special_days import Days, Holidays
from lagwise.features.yearly import Yearly
from lagwise.regression.problem import CONSTANT_SPREAD, Problem, Scaling, Task

# So many rows fit features, rank inputs and compare settings.
TRIAL_ROWS = 10_000
# With max_rows left open, training draws as many origins as these allow.
AUTO_ROWS = 100_000
AUTO_CELLS = 64_000_000
DOUBLE_PRECISION_CELLS = 4_000_000
CELLS_AT_ONCE = 250_000
LEAST_TARGETS = 3


@dataclass(frozen=True, eq=False)
class Design:
    """The standardised training matrix, in `problem`, and the `inputs` that read its columns.

    Rows are in time order, across series too. Task n is output n, and `protected` holds each task's
    columns that bypass the selector.
    """

    inputs: Inputs
    problem: Problem
    protected: list[np.ndarray]
    panel: Panel
    origins: Origins

    @property
    def names(self) -> list[str]:
        """The columns' names. Under DirRec, the last columns hold forecasts of earlier steps."""
        names = [column.name for column in self.inputs.columns]
        return names + [f"earlier step {n}" for n in range(self.problem.x.shape[1] - len(names))]

    @property
    def outputs(self) -> list[Output]:
        """The output of each of the problem's tasks."""
        return [self.inputs.outputs[task.targets[0]] for task in self.problem.tasks]


def most_rows(max_rows: int | None, columns: int, auto_rows: int = AUTO_ROWS) -> int:
    return max_rows or min(auto_rows, AUTO_CELLS // columns)


def build_design(
    panel: Panel,
    candidates: Candidates,
    normalisation: Normalisation,
    outputs: Sequence[Output],
    max_rows: int | None = None,
    seed: int = 0,
    auto_rows: int = AUTO_ROWS,
    any_step: bool = False,
) -> Design:
    """With `any_step`, a row is an origin and one of the outputs, which the last one stands for."""
    steps = np.array([output.step for output in outputs])
    if any_step:
        outputs = outputs[-1:]
    history = candidates.history(panel)
    first = np.full_like(panel.lengths, history - 1)
    draw = partial(Origins.between, first, panel.lengths - 1, seed=seed)
    sections, offered, protected = _sections(
        panel, candidates, normalisation, outputs, draw(most=TRIAL_ROWS), seed, any_step
    )
    width = sum(len(section.columns) for section in sections)
    origins = draw(most=(most := most_rows(max_rows, width, auto_rows)))
    if any_step:
        origins = Cells.of(origins, steps, most)

    x, scaling = _matrix(panel, origins, normalisation, sections)
    y = _targets(panel, origins, normalisation, outputs)
    if len(panel.series) > 1:
        # Read series by series, which is far quicker. A column at a time needs no second matrix.
        order = panel.time_order(origins)
        origins = origins[order]
        in_threads(lambda column: np.copyto(column, column.take(order)), [*x.T, *y.T])
    output_scaling = Scaling.learn(y)
    limits = _limits(x, sections, normalisation) if candidates.robust else None

    def varying(columns: list[int]) -> np.ndarray:
        return np.array(columns, dtype=int)[scaling.spread[columns] > 0]

    tasks = tuple(Task(varying(columns), number) for number, columns in enumerate(offered))
    return Design(
        Inputs(normalisation, sections, scaling, tuple(outputs), output_scaling, limits),
        Problem(x, output_scaling.apply(y).astype(x.dtype, order="F"), tasks),
        [varying(columns if candidates.automatic or any_step else []) for columns in protected],
        panel,
        origins,
    )


def _sections(
    panel: Panel,
    candidates: Candidates,
    normalisation: Normalisation,
    outputs: Sequence[Output],
    drawn: Origins,
    seed: int,
    any_step: bool,
) -> tuple[tuple[Section, ...], list[list[int]], list[list[int]]]:
    """The sections, and for each output the columns that are offered and that are protected."""
    wanted, moved = [candidates.terms(panel, output) for output in outputs], []
    if any_step:
        at_origin, *moved = candidates.any_step_terms(panel, outputs[0])
        wanted = [at_origin[1:]]
    static = {spec.name for spec in panel.schema.channels if spec.role == "static"}
    terms = list(dict.fromkeys(term for of_output, _ in wanted for term in of_output))
    numbers = {term: number for number, term in enumerate(terms)}
    offered = [[numbers[term] for term in of_output] for of_output, _ in wanted]
    protected = [[numbers[term] for term in of_output] for _, of_output in wanted]
    sections: list[Section] = [Lags.of(terms, static)]

    if candidates.families or candidates.pca is not None:
        offered = _add_generated(
            sections, offered, panel, candidates, normalisation, outputs[0].target, drawn, seed
        )
    steps = [candidates.main_step(output) for output in outputs]
    targets = by_target(outputs)
    seasons = candidates.lookbacks[panel.schema.target].seasons

    def add(
        section: Section, given: Sequence[Any], kept: Sequence[Any], period: int = outputs[0].step
    ) -> None:
        """Append a section, with each output's columns in it that are offered and protected.

        For `any_step`, it is moved along with the step, unless its `period` is 0.
        """
        start = sum(len(earlier.columns) for earlier in sections)
        sections.append(Moved.of(section, period) if any_step and period else section)
        for place in range(len(outputs)):
            offered[place] += [start + number for number in given[place]]
            protected[place] += [start + number for number in kept[place]]

    for target, (_, target_steps) in targets.items() if candidates.yearly_week else ():
        if panel.specs[target].frequency is None:
            yearly = Yearly.of(target, target_steps.tolist(), candidates.yearly_week)
            given: list[Any] = [
                yearly.for_step(o.step) if o.target == target else [] for o in outputs
            ]
            add(yearly, given, [[]] * len(outputs))
    for target in targets if candidates.traits else ():
        lookback = candidates.lookbacks[target]
        traits = Traits.of(target, lookback.window, lookback.seasons, candidates.age)
        given = [range(len(traits.columns)) if o.target == target else [] for o in outputs]
        add(traits, given, given, period=0)
    if response := candidates.response:
        span, given = candidates.lookbacks[response.target].span, [[n] for n in range(len(steps))]
        add(Expected.of(response.fitted(panel), steps, span), given, given)
    if panel.schema.country is not None:
        holidays, asked, kept = Holidays.of(panel, candidates.holidays, sorted(set(steps)), seasons)
        add(holidays, [asked[step] for step in steps], [kept[step] for step in steps])
    if candidates.days:
        days = Days.of(candidates.days, steps, seasons)
        add(days, [days.for_step(step, seasons) for step in steps], [*map(days.for_step, steps)])
    if candidates.calendar and (seconds := panel.schema.frequency.seconds) is not None:
        calendar = Calendar.of(seconds, candidates.rows, sorted(set(steps)))
        given = [calendar.for_step(step) for step in steps]
        add(calendar, given, given)
    for period, part, kept_terms in moved:
        add(Lags.of(part), [range(len(part))], [map(part.index, kept_terms)], period)
    if any_step:
        periods = sorted({period for period, *_ in moved} - {1})
        given = [range(1 + len(periods))]
        add(Steps.of(periods), given, given, period=0)
    if (most := max(map(len, offered))) > MAX_CANDIDATES:
        raise LagwiseError(
            f"{most:,} candidate inputs for one step are more than the limit of "
            f"{MAX_CANDIDATES:,}. Lower lags, or use fewer columns or features."
        )
    return tuple(sections), offered, protected


def _add_generated(
    sections: list[Section],
    offered: list[list[int]],
    panel: Panel,
    candidates: Candidates,
    normalisation: Normalisation,
    target: str,
    drawn: Origins,
    seed: int,
) -> list[list[int]]:
    """Append the families' sections and PCA's, and return what each output is then offered."""
    first_step = [Output(target, 1)]
    reader = normalisation.reader(panel, drawn)
    truth = relative(panel.truth(drawn, first_step), normalisation.scales(reader), first_step)[:, 0]
    observed = np.isfinite(truth) | (not np.isfinite(truth).any())
    reader = normalisation.reader(panel, drawn[observed])
    scales, truth = normalisation.scales(reader), np.nan_to_num(truth[observed])
    windows = candidates.feature_windows(panel, target)
    for family in candidates.families:
        sections.append(Generated.learn(family, windows, reader, scales, truth, seed))

    columns = [column for section in sections for column in section.columns]
    first = {column.name: number for number, column in reversed(list(enumerate(columns)))}
    generated = range(len(sections[0].columns), len(columns))
    offered = [
        list(dict.fromkeys(first[columns[number].name] for number in (*of_output, *generated)))
        for of_output in offered
    ]
    if candidates.pca is None:
        return offered
    # Future values stay apart: in a component they would reach the forecasts of earlier steps.
    past = {number for of_output in offered for number in of_output if columns[number].lag >= 1}
    reduced = np.array(sorted(past))
    sections.append(Components.learn(sections, reduced, reader, scales, candidates.pca))
    components = range(len(columns), len(columns) + len(sections[-1].columns))
    return [[*components, *(n for n in of_output if n not in past)] for of_output in offered]


def _limits(x: np.ndarray, sections: Sequence[Section], normalisation: Normalisation) -> np.ndarray:
    """Each column's range in training, with as much again on either side.

    A target's plain values have no limit, since a linear model follows a trend through them.
    """
    low, high = x.min(axis=0), x.max(axis=0)
    plain = {name for name, level in normalisation.levels.items() if level.mode == "none"}
    free = [column.source in plain for section in sections for column in section.columns]
    return np.where(free, [[-np.inf], [np.inf]], [2 * low - high, 2 * high - low])


def _targets(
    panel: Panel, origins: Origins, normalisation: Normalisation, outputs: Sequence[Output]
) -> np.ndarray:
    """The outputs' true values, relative to their local scales, laid out column by column."""

    def read(part: Origins) -> tuple[np.ndarray, np.ndarray]:
        back = outputs[0].step - getattr(part, "step", outputs[0].step)
        reader, truth = normalisation.reader(panel, part), panel.truth(part.later(-back), outputs)
        return np.isfinite(truth), relative(truth, normalisation.scales(reader), outputs)

    parts = in_threads(read, origins.chunks(max(CELLS_AT_ONCE // len(outputs), 256)))
    observed, y = (
        np.concatenate(
            pieces, out=np.empty((len(origins), len(outputs)), pieces[0].dtype, order="F")
        )
        for pieces in zip(*parts, strict=True)
    )
    for output, count in zip(outputs, observed.sum(axis=0), strict=True):
        if count < LEAST_TARGETS:
            raise LagwiseError(
                f"Too few rows: {LEAST_TARGETS} observed values of {output.target!r} are needed "
                f"to train step {output.step}, and {count} were found after a whole window."
            )
    # Where nearly every window was flat, all that can be learned is to stay at the level.
    flat = np.isfinite(y).sum(axis=0) < LEAST_TARGETS
    y[:, flat] = np.where(observed[:, flat], 0.0, y[:, flat])
    return y


def _matrix(
    panel: Panel, origins: Origins, normalisation: Normalisation, sections: Sequence[Section]
) -> tuple[np.ndarray, Scaling]:
    """The standardised matrix, read in pieces that fit the cache, and its scaling."""
    columns = [column for section in sections for column in section.columns]
    everything = np.arange(len(columns))

    def read(part: Origins) -> np.ndarray:
        reader = normalisation.reader(panel, part)
        return read_sections(sections, reader, normalisation.scales(reader), everything)

    size = max(CELLS_AT_ONCE // len(columns), 256)
    # A rough scaling first, so that single precision loses nothing to offsets or units.
    first = read(origins.sample(size))
    rough = Scaling.learn(first)
    rough = replace(rough, spread=np.where(rough.spread > 0, rough.spread, 1.0))
    small = len(origins) * len(columns) <= DOUBLE_PRECISION_CELLS
    x = np.empty((len(origins), len(columns)), np.float64 if small else np.float32, order="F")

    def fill(numbered: tuple[int, Origins]) -> tuple[np.ndarray, np.ndarray]:
        number, part = numbered
        values = rough.apply(first if len(origins) <= size else read(part))
        values[np.isnan(values)] = 0.0
        x[number * size : (number + 1) * size] = values
        return values.sum(axis=0), np.einsum("ij,ij->j", values, values)

    total, squares = np.sum(in_threads(fill, enumerate(origins.chunks(size))), axis=0)
    mean = total / len(x)
    spread = np.sqrt((squares / len(x) - mean**2).clip(0))
    spread[_rounding_only(columns, rough.undo(mean), spread * rough.spread)] = 0.0
    x -= mean.astype(x.dtype)
    x *= np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0).astype(x.dtype)
    return x, Scaling(rough.undo(mean), spread * rough.spread)


def _rounding_only(columns: Sequence[Column], mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Columns that vary by rounding error alone, as a season's mean does in an exact cycle."""
    size = np.abs(mean) * CONSTANT_SPREAD
    sources = np.array([c.source if c.aggregate == "mean" else "" for c in columns])
    for source in set(sources.tolist()) - {""}:
        of_source = sources == source
        size[of_source] = np.maximum(size[of_source], 1e-11 * spread[of_source].max())
    return spread <= size
