"""Options that cannot be honoured in full on a given panel, each with the reason."""

from collections.abc import Iterator

from lagwise.core.names import counted, listing
from lagwise.core.notices import Notice
from lagwise.data.panel import Panel
from lagwise.data.schema import columns_of
from lagwise.features.calendar import DAY, YEAR, Calendar, steps_in_year
from lagwise.features.candidates import Candidates
from lagwise.forecasting.plan import Plan
from lagwise.selection import Forward

# In years. Two of whole weeks are a few days short, and a rounding error must not tip either.
TWO_YEARS, ANOTHER_TIME_OF_YEAR = 727.9 * DAY / YEAR, 59.9 * DAY / YEAR


def caveats(panel: Panel, plan: Plan, candidates: Candidates) -> Iterator[Notice]:
    schema, rows, horizon = panel.schema, candidates.rows, candidates.horizon
    past = columns_of(spec for spec in schema.channels if spec.role == "past")
    if plan.strategy == "recursive" and horizon > 1 and past:
        yield Notice(
            "recursion",
            f"Recursion has no future values of {listing(past)}, so it reads only values at "
            f"least {horizon} steps before the one that it forecasts.",
        )
    if horizon > rows - 2:
        yield Notice(
            "long_horizon",
            f"The horizon of {schema.frequency.duration(horizon)} is about as long as the "
            f"history of {schema.frequency.duration(rows)}, or longer. The far steps could "
            "not be validated, so their intervals are extrapolated.",
        )
    year = steps_in_year(schema.frequency) or 1
    if rows < TWO_YEARS * year and horizon >= ANOTHER_TIME_OF_YEAR * year:
        yield Notice(
            "no_yearly_pattern",
            "The forecast reaches into another time of year, but under 2 years of history "
            "cannot show a yearly pattern twice. If there is one, the forecast may miss it.",
        )
    for target, (low, high) in plan.bounds(panel).items():
        parts = panel.channel(target).parts
        if outside := sum(int(((part < low) | (part > high)).sum()) for part in parts):
            yield Notice(
                "out_of_bounds",
                f"{target!r} has {counted(outside, 'value')} outside recipe.bounds.",
            )
    for text in _idle_options(panel, plan, rows):
        yield Notice("no_effect", text)


def _idle_options(panel: Panel, plan: Plan, rows: int) -> Iterator[str]:
    schema = panel.schema
    if plan.recipe.calendar is True:
        if (seconds := schema.frequency.seconds) is None:
            yield "recipe.calendar=true has no effect, as the data has no dates."
        elif not Calendar.of(seconds, rows, [1]).columns:
            yield (
                "recipe.calendar=true has no effect, as the data is too short or too coarse to "
                "show a day, a week or a year."
            )
    if plan.recipe.prune is True and not plan.recipe.validate:
        yield "recipe.prune=true has no effect, as it needs recipe.validate."
    trained = (plan.model, vars(plan.selector).get("model"), *plan.members)
    if plan.optimizer and not any(getattr(part, "takes_optimizer", False) for part in trained):
        yield "The optimizer has no effect, as this model is not trained by one."
    alone = not (plan.selects or plan.members[1:] or plan.pretrained)
    unread = any(spec.role in ("past", "static") or spec.table for spec in schema.channels)
    if alone and (unread or plan.families or plan.lags):
        yield (
            "Other columns, features and lags have no effect, as a local model reads "
            "only the target and the known columns of its table."
        )
    if not panel.many_series and any(spec.role == "static" for spec in schema.channels):
        yield "data.static has no effect, as a model of one series has none to tell apart."
    if isinstance(plan.selector, Forward) and not plan.selector.validation.refit:
        yield "selector.validation.refit has no effect, as a selector keeps no model."
    if not plan.shared and schema.id is None:
        yield "shared=false has no effect, as there is one series. data.id names many."
