"""Runs a backtest's schedule. Each refit repeats everything: scaling, selection and choices."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.frequency import Length, as_duration, require_length
from lagwise.core.notices import Notice
from lagwise.core.parallel import spread
from lagwise.core.progress import Monitor
from lagwise.core.records import records_in
from lagwise.data.panel import Origins, Panel
from lagwise.data.splits import (
    Split,
    at_one_time,
    check_tail,
    require_moment,
    rows_before,
    rows_before_tail,
    spaced_origins,
)
from lagwise.ensemble.series import fit_panel
from lagwise.evaluation.backtest import Backtest, evaluate
from lagwise.features.calendar import DAY_OF_WEEK, Calendar
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.new_series import MIN_VALUES
from lagwise.forecasting.plan import Plan
from lagwise.forecasting.prediction import ending_together
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing, Sums
from lagwise.forecasting.totals import require_joint_steps

# Beyond this many held-out forecasts, a training run draws its origins at random.
MOST_SCORED = 500_000
# It draws no more than so many if a member is costly.
MOST_COSTLY_ORIGINS = 200
SCORED = "In {} scored: "

# One fit's training data, and the origins that it serves.
Round = tuple[Panel, Origins]


@dataclass(frozen=True)
class Schedule:
    """When a backtest forecasts and fits: the arguments of `Forecaster.backtest`.

    Series that are to be added up are forecast `together`, from the same times.
    """

    test: Any = 0.2
    stride: Length | None = 1
    refit: int | None = None
    window: Length | None = None
    at: object = None
    together: bool = False

    @classmethod
    def of(
        cls, test: Any, stride: Any = 1, refit: Any = None, window: Any = None, at: object = None
    ) -> "Schedule":
        """From a user's arguments."""
        if not isinstance(test, str | date):
            check_tail("data.test", test)
        if (refit := None if refit in (0, "never") else refit) is not None:
            require_integer("backtest.refit", refit)
        stride, window = (
            None if length is None else require_length(f"backtest.{name}", length)
            for name, length in (("stride", stride), ("window", window))
        )
        return cls(test, stride, refit, window, at)

    def for_sums(self, panel: Panel, summing: Summing | None) -> "Schedule":
        """`together` if there is a hierarchy, or totals of several series."""
        grouped = panel.schema.hierarchy or (summing and summing.by is not None)
        if grouped:
            # This refuses series that have no times in common.
            ending_together(panel, 0, [])
        return replace(self, together=bool(grouped))

    def cuts(self, panel: Panel) -> np.ndarray:
        tail = self.test
        if duration := as_duration(tail):
            tail = panel.schema.frequency.steps_in(duration)
        elif isinstance(tail, str | date):
            option = "data.test is a share, a count of rows, a duration"
            return rows_before(panel, require_moment(option, tail, panel.series[0].grid))
        cuts = rows_before_tail(panel.lengths, tail)
        return at_one_time(panel, cuts) if self.together else cuts

    def before_tail(self, panel: Panel) -> Panel:
        return panel.until(self.cuts(panel))

    def testable(self, panel: Panel, plan: Plan, warnings: list[Notice]) -> Panel:
        """The series that have enough rows before their tail. `warnings` names the others."""
        if self.test == 0:
            raise LagwiseError("data.test=0 leaves nothing to backtest on.")
        counts, needed = self.before_tail(panel).observed_counts(), plan.rows_needed(panel.schema)
        if (left := counts.max()) < needed:
            found = panel.observed_counts().max()
            shorter = ["data.test"] if self.test != 1 and found > needed else []
            advice = plan.advice_on_rows(panel.schema, left, *shorter)
            raise LagwiseError(
                f"Too few rows: {needed:,} observed values are needed for training, and "
                f"data.test={self.test} leaves {left:,} of the {found:,} found. {advice}"
            )
        short = counts < MIN_VALUES
        warnings += panel.notices(
            short,
            "not_scored",
            f"Series {{series}} were not scored: they have fewer than {MIN_VALUES} observed values "
            "before the test tail.",
        )
        return panel.only(~short)

    def rounds(self, panel: Panel, plan: Plan, warnings: list[Notice]) -> list[Round]:
        """Origins go on while a whole horizon fits, but each series that is scored has one.

        Of series that are forecast `together`, one that ends early stays for as long as it lasts.
        """
        lengths, steps, frequency = (
            panel.lengths,
            plan.steps_for(panel.schema),
            panel.schema.frequency,
        )
        cuts = self.cuts(panel)
        split = Split.at(panel, cuts, shared=plan.shared)
        warnings += _of_shared_cut(panel, cuts, split.training)
        first = split.start - 1
        stop = at_one_time(panel, lengths - steps[-1]) if self.together else lengths - steps[-1]
        stop = np.minimum(np.maximum(stop, first + 1), lengths - 1)
        stride = self.stride or steps[-1] - frequency.steps_in(plan.gap)
        every = spaced_origins(panel, first, stop, stride, self.at)
        if not len(every):
            raise LagwiseError(f"data.test={self.test} holds no origin with a horizon after it.")
        # Each origin's number in its series.
        numbers = np.arange(len(every)) - every.owner.searchsorted(every.owner)
        span, rounds = self.refit or len(every), []
        for number in range(0, numbers.max() + 1, span):
            if number:
                firsts, cuts = every[numbers == number], lengths.copy()
                cuts[firsts.owner] = firsts.position + 1
                split = Split.at(panel, cuts, shared=plan.shared)
            ends, origins = split.training, every[numbers // span == number // span]
            starts = (ends - frequency.steps_in(self.window or lengths.max())).clip(0)
            if len(origins := origins[origins.position >= ends[origins.owner] - 1]):
                rounds.append((panel.between(starts, ends).only(ends > 0), origins))
        return rounds


def run_backtest(
    panel: Panel,
    plan: Plan,
    schedule: Schedule,
    request: Request,
    monitor: Monitor,
    summing: Summing | None = None,
) -> Backtest:
    schedule, warnings = schedule.for_sums(panel, summing), list[Notice]()
    panel = schedule.testable(panel, plan, warnings)
    if summing:
        # What cannot be added up is refused before any fit.
        outputs = plan.outputs(panel.schema)
        Sums(summing, panel, panel.ends, outputs, panel.schema.target)
        require_joint_steps(outputs if request.quantiles else ())
    rounds = schedule.rounds(panel, plan, warnings)
    # With several refits it is they that are spread, and not the series within each.
    inner = replace(plan, compute=replace(plan.compute, jobs=1, ray=None)) if rounds[1:] else plan
    inner = replace(inner, time_limit=plan.time_limit and plan.time_limit / len(rounds))
    work = partial(_one_round, inner, schedule.before_tail(panel), panel, request, summing)
    return _joined(spread(work, rounds, plan.compute, monitor), warnings)


def hold_out(
    panel: Panel,
    plan: Plan,
    test: float | str,
    request: Request,
    monitor: Monitor,
    summing: Summing | None = None,
) -> tuple[Fitted, Backtest]:
    """One fit without the `test` tail, and its scores from every origin in that tail."""
    schedule, warnings = Schedule(test).for_sums(panel, summing), list[Notice]()
    panel = schedule.testable(panel, plan, warnings)
    ((training, origins),) = schedule.rounds(panel, plan, warnings)
    most = max(MOST_SCORED // len(plan.steps_for(panel.schema)), len(panel.series))
    fitted = fit_panel(training, monitor, plan)
    if fitted.costly:
        most = min(most, MOST_COSTLY_ORIGINS)
    drawn = panel.sample_of_times(origins, most) if schedule.together else origins.sample(most)
    if len(drawn) < len(origins):
        warnings.append(
            Notice(
                "sample",
                f"The scores are of {len(drawn):,} of {len(origins):,} origins, drawn at random.",
            )
        )
    scores = evaluate(fitted, schedule.before_tail(panel), panel, drawn, request, summing)
    return fitted, _joined([(scores, fitted.notes)], warnings)


def end_of_training(panel: Panel, test: float) -> float:
    """The newest time that `hold_out` learns from. Rows with no times have no such moment."""
    if panel.schema.time is None:
        return -np.inf
    rows = Split.at(panel, Schedule(test).cuts(panel)).training
    return float(panel.ticks(Origins(panel.ends.owner, rows - 1)[rows > 0]).max())


def score_once(
    fitted: Fitted, panel: Panel, test: float, earliest: float, request: Request
) -> Backtest | None:
    """From one random origin in each series' `test` tail, and none before the `earliest` time."""
    schedule, horizon = Schedule(test), max(output.step for output in fitted.outputs)
    first = schedule.cuts(panel) - 1
    if np.isfinite(earliest):
        first = np.maximum(first, panel.nearest(np.array([earliest]))[:, 0])
    scorable = schedule.before_tail(panel).observed_counts() >= MIN_VALUES
    if not (scorable := scorable & (first < panel.lengths - 1)).any():
        return None
    panel, first = panel.only(scorable), first[scorable]
    drawn = np.random.default_rng(0).integers(first, np.maximum(panel.lengths - horizon, first + 1))
    origins = Origins(panel.ends.owner, drawn)
    return evaluate(fitted, schedule.before_tail(panel), panel, origins, request)


def beside_saved(holdout: Backtest, scored: Fitted, saved: Fitted) -> Backtest:
    """The held-out scores, whose warnings say how the scored fit differs from the saved one."""
    shared = {note.within(SCORED.format("the fit that was")) for note in saved.notes}
    warnings = [warning for warning in holdout.warnings if warning not in shared]
    if lacking := sorted(_ingredients(saved) - _ingredients(scored)):
        warnings.append(
            Notice(
                "simpler_fit",
                "The scores are those of a simpler forecast than the saved one: the fit without "
                f"the test tail did without {', '.join(lacking)}. A smaller data.test brings them "
                "closer.",
            )
        )
    return replace(holdout, warnings=warnings)


def _ingredients(fitted: Fitted) -> set[str]:
    """What a fit has only if the data is long enough."""
    found = set()
    for ensemble in fitted.ensembles.values():
        for lookback in ensemble.lookbacks.values():
            if not lookback.dense:
                found |= {f"the season of {season:,} steps" for season in lookback.seasons}
        for pipeline in ensemble.leading():
            found.add("a trained model")
            for calendar in records_in(pipeline.inputs, Calendar):
                found |= {f"the {name}" for name in calendar.cycles if name != DAY_OF_WEEK}
    return found


def _one_round(
    plan: Plan,
    reference: Panel,
    panel: Panel,
    request: Request,
    summing: Summing | None,
    round_: Round,
    monitor: Monitor,
) -> tuple[Backtest, list[Notice]]:
    training, origins = round_
    # A fresh panel, so that a long backtest does not keep every refit's cached channels.
    fitted = fit_panel(Panel(training.schema, training.series), monitor, plan)
    return evaluate(fitted, reference, panel, origins, request, summing), fitted.notes


def _joined(results: Sequence[tuple[Backtest, list[Notice]]], warnings: list[Notice]) -> Backtest:
    """The rounds as one backtest, whose warnings hold the notes of their fits."""
    parts, notes = zip(*results, strict=True)
    for note, count in Counter(chain(*notes)).items():
        fits = (
            f"{count:,} of the {len(parts):,} fits that were" if parts[1:] else "the fit that was"
        )
        warnings.append(note.within(SCORED.format(fits)))

    def joined(name: str, join: Callable[[list], Any] = np.concatenate) -> Any:
        pieces = [getattr(part, name) for part in parts]
        return None if pieces[0] is None else join(pieces)

    tables = partial(pd.concat, ignore_index=True)
    return Backtest(
        joined("forecasts", tables),
        joined("scale"),
        parts[0].season,
        list(dict.fromkeys(warnings + [warning for part in parts for warning in part.warnings])),
        joined("crps"),
        joined("ranks"),
        joined("totals", tables),
        parts[0].compared,
    )


def _of_shared_cut(panel: Panel, cuts: np.ndarray, rows: np.ndarray) -> Iterator[Notice]:
    reason = "so that no series is scored on a time that the model learned from in another"
    if left_out := (cuts - rows).clip(0).sum():
        yield Notice(
            "shared_cut",
            "The series' test tails begin at different times. The fit that was scored left out "
            f"{left_out:,} of the {cuts.sum():,} rows before them, {reason}.",
        )
    yield from panel.notices(
        (rows > cuts) & (rows < panel.lengths),
        "shared_cut",
        f"Series {{series}} were scored on part of the tail, {reason}.",
    )
    yield from panel.notices(
        rows == panel.lengths,
        "not_scored",
        f"Series {{series}} end early and were not scored, {reason}.",
    )
