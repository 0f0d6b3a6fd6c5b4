"""The totals that a run gives unasked."""

import re

import numpy as np

from lagwise.data.limits import MAX_JOINT_STEPS
from lagwise.data.panel import Panel
from lagwise.forecasting.joint.sums import Summing

# Words in the name of an amount for each step, and words that make it a state or a ratio instead.
AMOUNTS = {
    *("sales", "sold", "demand", "units", "quantity", "qty", "orders", "revenue", "turnover"),
    *("spend", "expenses", "shipments", "deliveries", "visits", "visitors", "arrivals", "calls"),
    *("admissions", "tickets", "bookings", "transactions", "trips", "rentals", "passengers"),
    *("births", "deaths", "cases", "clicks", "views", "downloads", "consumption", "production"),
    *("kwh", "mwh", "gwh", "rainfall", "precipitation"),
}
STATES = {
    *("price", "rate", "ratio", "share", "percent", "pct", "index", "average", "avg", "mean"),
    *("median", "per", "peak", "max", "min", "stock", "level", "balance", "open", "active"),
    *("cumulative", "cum", "running", "ytd", "growth", "log", "mw", "kw", "gw"),
}


def adds_up(panel: Panel) -> bool:
    """Whether the main target is plainly an amount: by how it was read, or by its name."""
    schema = panel.schema
    if schema.aggregate == "sum" or schema.cumulative or schema.hierarchy:
        return True
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", schema.targets[0])
    words = set(re.findall("[a-z]+", spaced.lower()))
    # Demand within a day is as often a power as an amount.
    power = "demand" in words and not schema.frequency.on_calendar
    return bool(words & AMOUNTS) and not (words & STATES or power or schema.aggregate)


def usual_summing(panel: Panel, steps: list[int]) -> Summing | None:
    """The horizon's total, of each series and of all, where it means something."""
    if not (adds_up(panel) and 1 < len(steps) == steps[-1] <= MAX_JOINT_STEPS):
        return None
    return Summing("horizon", usual_groupings(panel))


def usual_groupings(panel: Panel) -> tuple[tuple[str, ...], ...] | None:
    """The levels of a hierarchy, or all series if they end together; and then each series."""
    schema = panel.schema
    if len(panel.series) == 1 or (np.ptp(panel.ticks(panel.ends)) and not schema.hierarchy):
        return None
    levels = [level for level in schema.hierarchy or [()] if {*level} != {*schema.ids}]
    return (*levels, schema.ids)
