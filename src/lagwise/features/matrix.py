"""Builds the windowed design matrix: one matrix for all outputs, and each one's columns in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.limits import MAX_CANDIDATES
from lagwise.core.threads import in_threads
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.any_step import Cells, Moved, Steps
from lagwise.features.base import Column
from lagwise.features.calendar import Calendar
from lagwise.features.candidates import Candidates, Terms
from lagwise.features.generated import Components, Generated
from lagwise.features.inputs import Inputs, Normalisation, relative
from lagwise.features.lags import Lags, Traits
from lagwise.features.reader import Section, columns_of, read_sections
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

# A section, and whether each of its columns is protected.
Part = tuple[Section, list[bool]]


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
    first = np.full_like(panel.lengths, candidates.history(panel) - 1)
    draw = partial(Origins.between, first, panel.lengths - 1, seed=seed)
    sections, offered, protected = _sections(
        panel, candidates, normalisation, outputs, draw(most=TRIAL_ROWS), seed, any_step
    )
    columns = columns_of(sections)
    origins = draw(most=(most := most_rows(max_rows, len(columns), auto_rows)))
    if any_step:
        origins = Cells.of(origins, steps, most)

    x, scaling, y = _matrices(panel, origins, normalisation, sections, outputs)
    if panel.many_series:
        # Read series by series, which is far quicker. A column at a time needs no second matrix.
        order = panel.time_order(origins)
        origins = origins[order]
        in_threads(lambda column: np.copyto(column, column.take(order)), [*x.T, *y.T])
    output_scaling = Scaling.learn(y)
    limits = _limits(x, columns, normalisation) if candidates.robust else None

    def varying(numbers: list[int]) -> np.ndarray:
        return np.array(numbers, dtype=int)[scaling.spread[numbers] > 0]

    tasks = tuple(Task(varying(given), place) for place, given in enumerate(offered))
    return Design(
        Inputs(normalisation, sections, scaling, tuple(outputs), output_scaling, limits),
        Problem(x, output_scaling.apply(y).astype(x.dtype, order="F"), tasks),
        [varying(kept if candidates.automatic or any_step else []) for kept in protected],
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
    # Traits, and whatever describes the step itself, bypass the selector.
    further = [
        (section, [isinstance(section, Traits) or not column.lag for column in section.columns])
        for section in _beyond_lags(panel, candidates, outputs)
    ]
    if any_step:
        wanted, further = _for_any_step(panel, candidates, outputs[0], further)
    else:
        wanted = [candidates.terms(panel, output) for output in outputs]
    numbers = {term: number for number, term in enumerate(dict.fromkeys(chain(*wanted)))}
    offered = [[numbers[term] for term in terms] for terms in wanted]
    protected = [[numbers[term] for term in terms if terms[term]] for terms in wanted]
    static = {spec.name for spec in panel.schema.channels if spec.role == "static"}
    sections: list[Section] = [Lags.of(list(numbers), static)]
    if candidates.families or candidates.pca is not None:
        offered = _add_generated(
            sections, offered, panel, candidates, normalisation, outputs[0].target, drawn, seed
        )
    seasons = candidates.lookbacks[panel.schema.target].seasons
    for section, protects in further:
        start = len(columns_of(sections))
        sections.append(section)
        for output, given, kept in zip(outputs, offered, protected, strict=True):
            if getattr(section, "target", output.target) == output.target:
                places = section.for_step(candidates.main_step(output), seasons)
                given += [start + place for place in places]
                kept += [start + place for place in places if protects[place]]
    if (most := max(map(len, offered))) > MAX_CANDIDATES:
        raise LagwiseError(
            f"{most:,} candidate inputs for one step are more than the limit of "
            f"{MAX_CANDIDATES:,}. Lower lags, or use fewer columns or features."
        )
    return tuple(sections), offered, protected


def _beyond_lags(
    panel: Panel, candidates: Candidates, outputs: Sequence[Output]
) -> Iterator[Section]:
    """The sections of earlier years, traits, the known columns' effect, and the dates."""
    steps, targets = sorted(set(map(candidates.main_step, outputs))), by_target(outputs)
    for target, (_, target_steps) in targets.items():
        if candidates.yearly_week and panel.specs[target].frequency is None:
            yield Yearly.of(target, target_steps.tolist(), candidates.yearly_week)
    for target in targets if candidates.traits else ():
        lookback = candidates.lookbacks[target]
        yield Traits.of(target, lookback.window, lookback.seasons, candidates.age)
    if response := candidates.response:
        yield Expected.of(response.fitted(panel), steps, candidates.lookbacks[response.target].span)
    seasons = candidates.lookbacks[panel.schema.target].seasons
    if panel.schema.country is not None:
        yield Holidays.of(panel, candidates.holidays, steps, seasons)
    if candidates.days:
        yield Days.of(candidates.days, steps, seasons)
    if candidates.calendar and (seconds := panel.schema.frequency.seconds) is not None:
        yield Calendar.of(seconds, candidates.rows, steps)


def _for_any_step(
    panel: Panel, candidates: Candidates, last: Output, further: list[Part]
) -> tuple[list[Terms], list[Part]]:
    """The terms that are read at the origin; and the parts that move with the step, or name it."""
    at_origin, moving, protected = candidates.any_step_terms(panel, last)
    parts: list[Part] = [
        (section if isinstance(section, Traits) else Moved.of(section, last.step), protects)
        for section, protects in further
    ]
    for period, terms in moving:
        parts.append((Moved.of(Lags.of(terms), period), [term in protected for term in terms]))
    steps = Steps.of(sorted(dict(moving).keys() - {1}))
    parts.append((steps, [True] * len(steps.columns)))
    return [{term: term in protected for term in at_origin}], parts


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

    columns = columns_of(sections)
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


def _limits(x: np.ndarray, columns: Sequence[Column], normalisation: Normalisation) -> np.ndarray:
    """Each column's range in training, with as much again on either side.

    A target's plain values have no limit, since a linear model follows a trend through them.
    """
    low, high = x.min(axis=0), x.max(axis=0)
    plain = {name for name, level in normalisation.levels.items() if level.mode == "none"}
    free = [column.source in plain for column in columns]
    return np.where(free, [[-np.inf], [np.inf]], [2 * low - high, 2 * high - low])


def _matrices(
    panel: Panel,
    origins: Origins,
    normalisation: Normalisation,
    sections: Sequence[Section],
    outputs: Sequence[Output],
) -> tuple[np.ndarray, Scaling, np.ndarray]:
    """The standardised inputs, their scaling, and the truths in their local scales.

    They are read in pieces that fit the cache, and laid out column by column.
    """
    columns, step = columns_of(sections), outputs[0].step

    def read(part: Origins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reader = normalisation.reader(panel, part)
        scales = normalisation.scales(reader)
        values = read_sections(sections, reader, scales, np.arange(len(columns)))
        truth = panel.truth(part.later(getattr(part, "step", step) - step), outputs)
        return values, np.isfinite(truth), relative(truth, scales, outputs)

    size = max(CELLS_AT_ONCE // len(columns), 256)
    # A rough scaling first, so that single precision loses nothing to offsets or units.
    first = read(origins.sample(size))
    rough = Scaling.learn(first[0])
    rough = replace(rough, spread=np.where(rough.spread > 0, rough.spread, 1.0))
    small = len(origins) * len(columns) <= DOUBLE_PRECISION_CELLS
    x = np.empty((len(origins), len(columns)), np.float64 if small else np.float32, order="F")
    y = np.empty((len(origins), len(outputs)), order="F")
    observed = np.empty_like(y, bool)

    def fill(numbered: tuple[int, Origins]) -> tuple[np.ndarray, np.ndarray]:
        number, part = numbered
        rows = slice(number * size, (number + 1) * size)
        values, observed[rows], y[rows] = first if len(origins) <= size else read(part)
        values = rough.apply(values)
        values[np.isnan(values)] = 0.0
        x[rows] = values
        return values.sum(axis=0), np.einsum("ij,ij->j", values, values)

    mean, squares = np.sum(in_threads(fill, enumerate(origins.chunks(size))), axis=0) / len(x)
    _require_truths(outputs, observed)
    # Where nearly every window was flat, all that can be learned is to stay at the level.
    y[observed & (np.isfinite(y).sum(axis=0) < LEAST_TARGETS)] = 0.0
    spread = np.sqrt((squares - mean**2).clip(0))
    spread[_rounding_only(columns, rough.undo(mean), spread * rough.spread)] = 0.0
    x -= mean.astype(x.dtype)
    x *= (1 / np.where(spread > 0, spread, np.inf)).astype(x.dtype)
    return x, Scaling(rough.undo(mean), spread * rough.spread), y


def _require_truths(outputs: Sequence[Output], observed: np.ndarray) -> None:
    for output, count in zip(outputs, observed.sum(axis=0), strict=True):
        if count < LEAST_TARGETS:
            raise LagwiseError(
                f"Too few rows: {LEAST_TARGETS} observed values of {output.target!r} are needed "
                f"to train step {output.step}, and {count} were found after a whole window."
            )


def _rounding_only(columns: Sequence[Column], mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Columns that vary by rounding error alone, as a season's mean does in an exact cycle."""
    size = np.abs(mean) * CONSTANT_SPREAD
    sources = np.array([c.source if c.aggregate == "mean" else "" for c in columns])
    for source in set(sources.tolist()) - {""}:
        of_source = sources == source
        size[of_source] = np.maximum(size[of_source], 1e-11 * spread[of_source].max())
    return spread <= size
