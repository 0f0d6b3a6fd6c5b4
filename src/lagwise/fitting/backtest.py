"""Runs a backtest's schedule. Each refit repeats everything: scaling, selection and choices."""

from dataclasses import replace
from functools import partial

from lagwise.data.panel import Origins, Panel
from lagwise.data.splits import rows_before_tail
from lagwise.errors import LagwiseError
from lagwise.evaluation.backtest import Backtest, Schedule, evaluate, joined
from lagwise.fitting.series import fit_panel
from lagwise.forecasting.history import LEAST_ROWS
from lagwise.runtime.monitor import Monitor
from lagwise.runtime.parallel import spread
from lagwise.settings.plan import Plan


def testable(panel: Panel, plan: Plan, schedule: Schedule) -> Panel:
    """The series that have enough rows before their test part."""
    if schedule.test == 0:
        raise LagwiseError("data.test=0 leaves nothing to backtest on.")
    counts = panel.until(rows_before_tail(panel.lengths, schedule.test)).observed_counts()
    needed = plan.rows_needed(panel.schema)
    if counts.max() < needed:
        raise LagwiseError(
            f"Too few rows: {needed:,} observed values are needed for training, and "
            f"data.test={schedule.test} leaves {counts.max():,} of the "
            f"{panel.observed_counts().max():,} found. Lower data.test, horizon or lags."
        )
    return panel.only(counts >= LEAST_ROWS)


def run_backtest(
    panel: Panel, plan: Plan, schedule: Schedule, levels: tuple[float, ...], monitor: Monitor
) -> Backtest:
    panel = testable(panel, plan, schedule)
    rounds = schedule.rounds(panel, plan.steps_for(panel.schema)[-1])
    # With several refits it is they that are spread, and not the series within each.
    inner = replace(plan, compute=replace(plan.compute, jobs=1, ray=None)) if rounds[1:] else plan
    work = partial(_one_round, panel=panel, plan=inner, levels=levels)
    return joined(spread(work, rounds, plan.compute, monitor))


def _one_round(
    round_: tuple[Panel, Origins],
    monitor: Monitor,
    panel: Panel,
    plan: Plan,
    levels: tuple[float, ...],
) -> Backtest:
    training, origins = round_
    # Fresh panels, so that a long backtest does not keep every refit's cached channels.
    training = Panel(training.schema, training.series)
    return evaluate(fit_panel(training, monitor, plan), training, panel, origins, levels)
