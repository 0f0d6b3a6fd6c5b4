"""A regression model on selected inputs, as a member of the ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from lagwise.data.panel import Output, Panel
from lagwise.design.inputs import Normalisation
from lagwise.design.matrix import AUTO_ROWS
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Pipeline, Recursive, Stepwise
from lagwise.members.base import Context, Method
from lagwise.members.selected.jobs import JobRunner, LightningRunner
from lagwise.members.selected.saliency import Pilot
from lagwise.members.selected.strategies import fit_direct, fit_dirrec
from lagwise.regression.model import Model
from lagwise.selection import KeepAll
from lagwise.settings.windows import Windows
from lagwise.thresholds import THRESHOLDS

# Far steps need other columns than near ones. Fitting so many at a time keeps the matrix small.
OUTPUTS_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class SelectedMethod(Method):
    """A `model` for each step, on the inputs that the plan's selector keeps.

    Attributes:
        normalisation: How the targets are made relative to their recent level.
        width: Where the selector's ranking is cut, as in `Selection.widened`.
        inputs: If set, it reads only so many inputs: those that the leader needs most.
        leader: The method that inputs are selected and ranked for. By default, this one.
        share: Its share of the prior weight that all trained members have together.
    """

    model: Model
    normalisation: Normalisation
    width: str | None = None
    inputs: int | None = None
    leader: "SelectedMethod | None" = None
    share: float = 1.0

    learns = True

    def prior(self, context: Context) -> float:
        rows = context.training.rows or 0
        return self.share * THRESHOLDS.trained_prior * rows / (rows + THRESHOLDS.trained_prior_rows)

    def fit(self, panel: Panel, context: Context) -> Member:
        return self.fit_together([self], panel, context)[0]

    @classmethod
    def fit_together(cls, methods: Sequence[Self], panel: Panel, context: Context) -> list[Member]:
        """All follow the first one's leader. Those of one normalisation share a design matrix."""
        leader = methods[0].leader or methods[0]
        pilot, members = Pilot(leader.model, leader.width), dict[Self, Member]()
        for first in methods:
            if first not in members:
                alike = [one for one in methods if one.normalisation == first.normalisation]
                parts = [_pipelines(alike, pilot, panel, own, context) for own in _parts(context)]
                for one, timed in zip(alike, zip(*parts, strict=True), strict=True):
                    pipelines, seconds = zip(*timed, strict=True)
                    member = Member.of(one.model, one.width, pipelines, one.inputs)
                    members[one] = member.taking(sum(seconds))
        return [members[one] for one in methods]


def _parts(context: Context) -> list[tuple[Output, ...]]:
    """The outputs, in parts that can be fitted apart."""
    outputs = context.outputs
    if context.plan.strategy != "direct" or context.plan.model.multi_output:
        return [outputs]
    count = -(-len(outputs) // OUTPUTS_AT_ONCE)
    size = -(-len(outputs) // count)
    return [outputs[start : start + size] for start in range(0, len(outputs), size)]


def _pipelines(
    alike: Sequence[SelectedMethod],
    pilot: Pilot,
    panel: Panel,
    outputs: tuple[Output, ...],
    context: Context,
) -> list[tuple[Pipeline, float]]:
    """Each method's pipeline, and the seconds that its model took."""
    plan, normalisation = context.plan, alike[0].normalisation
    rows = AUTO_ROWS if context.final else THRESHOLDS.validation_rows
    windows = Windows(plan, panel, context.candidates, normalisation, outputs, rows)
    models = [(one.model, one.width, one.inputs) for one in alike]
    selector = (type(plan.selector), plan.selector.get_params())
    weight = sum(weight for one, weight in context.weights if one in alike)
    training = replace(context.training, weight=weight)
    settings = (selector, models, pilot.model, pilot.width, training)
    saves_networks = context.final and any(method.model.takes_optimizer for method in alike)
    runner = LightningRunner if saves_networks else JobRunner
    train = runner(windows, settings, context.monitor, context.final)
    design = train.design
    fit = fit_dirrec if plan.strategy == "dirrec" else fit_direct
    needed = _needs_selection(alike, pilot, design.inputs.outputs[0], context)
    fitted = fit(design, plan.selector if needed else KeepAll(), models, pilot, training, train)
    pipelines = (
        Recursive.of(outputs, design, steps)
        if plan.strategy == "recursive"
        else Stepwise(outputs, design.inputs, steps)
        for steps in fitted
    )
    return list(zip(pipelines, train.seconds, strict=True))


def _needs_selection(
    alike: Sequence[SelectedMethod], pilot: Pilot, output: Output, context: Context
) -> bool:
    """Not if the pilot has settled every method's inputs, and nobody will read the selection."""
    if context.final or context.plan.strategy == "dirrec" or not pilot.has_ranked(output):
        return True
    return any(one.inputs is None for one in alike)
