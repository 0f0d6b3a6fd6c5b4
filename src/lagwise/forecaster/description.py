"""A fitted forecaster in a few lines."""

from collections import Counter

from lagwise.data.panel import Panel
from lagwise.errors import printable
from lagwise.forecasting.fitted import Fitted
from lagwise.names import counted, listing

MEMBERS_NAMED = 3
INPUTS_NAMED = 4


def description(fitted: Fitted, history: Panel) -> str:
    """It makes no forecast, so it is quick however many series there are."""
    schema, series = history.schema, history.series
    steps = [output.step for output in fitted.outputs if output.target == schema.targets[0]]
    if len(series) > 1:
        data = f"{len(series):,} series"
    else:
        data = f"up to {series[0].grid.show(series[0].length - 1)}"
    horizon = counted(len(steps), "step") if len(steps) == steps[-1] else f"steps {steps}"
    facts = {"data": [f"{schema.frequency.label}, {data}"], "horizon": [horizon]}
    if (error := fitted.validation_error) is not None:
        size = f"{error:,.0f}" if 100 <= error < 1e12 else f"{error:.3g}"
        facts["error"] = [f"{size} in validation ({'scaled ' * (len(series) > 1)}MAE)"]
    choices = fitted.choices
    more = len(choices) - MEMBERS_NAMED
    facts["model"] = choices[:MEMBERS_NAMED] + [f"and {more:,} more in leaderboard_"] * (more > 0)
    if inputs := _leading_inputs(fitted):
        facts["inputs"] = [f"{listing(inputs)} lead at step {steps[0]}"]
    if history.warnings:
        facts["warnings"] = [f"{len(history.warnings):,} in warnings_"]
    lines = [f"Forecaster of {listing(schema.targets)}"]
    for name, texts in facts.items():
        lines += [f"  {'' if n else name:<10}{printable(text)}" for n, text in enumerate(texts)]
    return "\n".join(lines)


def _leading_inputs(fitted: Fitted) -> list[str]:
    """Those that the heaviest trained members rank highest for the first output."""
    scores: Counter[str] = Counter()
    for ensemble in fitted.ensembles.values():
        for pipeline in ensemble.leading()[:1]:
            _, columns = next(pipeline.used())
            for place, column in enumerate(columns[:INPUTS_NAMED]):
                scores[column.name] += INPUTS_NAMED - place
    return [name for name, _ in scores.most_common(INPUTS_NAMED)]
