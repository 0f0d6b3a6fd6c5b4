"""Fits with less effort: because the user asks for that, or because time is limited."""

import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from lagwise.core.deadline import OutOfTime, seconds_left, time_allowed
from lagwise.core.errors import warn
from lagwise.core.notices import Notice
from lagwise.ensemble.search import QUICK_NETWORK
from lagwise.features.matrix import AUTO_ROWS
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.plan import EFFORTS, Plan
from lagwise.models import MLP
from lagwise.models.linear import LINEAR
from lagwise.selection import Sisal

# A time limit begins with the least effort, which has no networks and so need not load torch.
LEAST, QUICK = 0.05, EFFORTS["quick"]
# What each effort below the normal one does without.
LEFT_OUT = {
    LEAST: "networks, further members, pruning or most of the samples",
    QUICK: "the quantile network, further members, pruning or most of the samples",
}
# With time for so many fits of the least effort, the quick one is skipped.
AMPLE_TIME = 30
# Loading Lightning cannot be cut short, and takes up to about so long.
IMPORT_SECONDS = 4
TOO_SHORT = Notice(
    "time_limit", "time_limit is too short for even the quickest fit, which goes on beyond it."
)


def fit_in_time(fit: Callable[[Plan], Fitted], plan: Plan) -> Fitted:
    """Under a time limit, ever larger efforts are tried, and the last that ends in time is kept."""
    if math.isinf(left := seconds_left()):
        return fit(_lessened(plan, plan.effort))
    start, late = time.monotonic(), threading.Timer(left, warn, [[TOO_SHORT]])
    late.start()
    try:
        reached, fitted = LEAST, fit(_lessened(plan, LEAST))
    finally:
        late.cancel()
    took = time.monotonic() - start
    notes = [TOO_SHORT] if seconds_left() < 0 else []
    ample = seconds_left() > AMPLE_TIME * took
    for effort in [plan.effort] if ample else [QUICK, plan.effort]:
        needed = took if "lightning" in sys.modules else took + IMPORT_SECONDS
        if reached < effort <= plan.effort and needed < seconds_left():
            with suppress(OutOfTime), time_allowed(None, strict=True):
                reached, fitted = effort, fit(_lessened(plan, effort))
    if reached < plan.effort:
        notes.append(Notice("time_limit", f"time_limit left no time for {LEFT_OUT[reached]}."))
    fitted.notes.extend(notes)
    return fitted


def _lessened(plan: Plan, effort: float) -> Plan:
    """A model, a selector or a setting that the user has named stays as it is."""
    if effort == 1:
        return plan
    rows = plan.recipe.max_rows or round(effort * AUTO_ROWS)
    recipe = replace(plan.recipe, max_rows=rows, prune=plan.recipe.prune is True)
    if effort < plan.effort:
        # A local model that is named as the model is the first of the members.
        plan = replace(plan, members=() if plan.selects else plan.members[:1], pretrained=None)
    if vars(plan.selector) == vars(Sisal()):
        plan = replace(plan, selector=Sisal(keep="best", repeats=1))
    if plan.model == MLP() and plan.optimizer is None:
        plan = replace(plan, model=LINEAR if effort == LEAST else QUICK_NETWORK)
    return replace(plan, effort=effort, recipe=recipe)
