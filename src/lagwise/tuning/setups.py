"""One way to fit a forecaster, and the fitting of several such ways with their work shared."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from lagwise.data.panel import Output, Panel
from lagwise.features.design import Blueprint
from lagwise.regression.model import Model
from lagwise.regression.training import Training
from lagwise.strategies.blend import Member
from lagwise.strategies.pipelines import Pipeline
from lagwise.strategies.rules import Rule
from lagwise.tuning.monitor import Monitor
from lagwise.tuning.plan import Plan

SCREENING_ROWS = 10_000
SCREENING_EFFORT = 0.35
WIDTHS = {None: "the selected inputs", "best": "SISAL's wider set", "all": "all candidates"}


@dataclass(frozen=True, eq=False)
class Setup:
    """A model on a framing of the target and a cut of the ranking."""

    model: Model
    level: str
    root: bool
    width: str | None = None


# A string names one of the rules that need no fitting.
Way = Setup | str


@dataclass(frozen=True)
class Fitter:
    plan: Plan
    blueprint: Blueprint
    outputs: tuple[Output, ...]
    monitor: Monitor
    effort: float = 1.0
    notes: list[str] = field(default_factory=list)

    def for_screening(self, steps: int) -> "Fitter":
        """A cheap stand-in: a few steps of the main target, and no chain of DirRec models."""
        own = [output for output in self.outputs if output.target == self.outputs[0].target]
        places = {int((number + 0.5) * len(own) / steps) for number in range(steps)}
        strategy = "direct" if self.plan.strategy == "dirrec" else self.plan.strategy
        few = [own[place] for place in sorted(places)]
        if strategy == "recursive":
            few += [output for output in self.outputs if output not in own]
        rows = min(self.blueprint.max_rows or SCREENING_ROWS, SCREENING_ROWS)
        return replace(
            self,
            plan=replace(self.plan, strategy=strategy),
            blueprint=replace(self.blueprint, max_rows=rows),
            outputs=tuple(few),
            effort=SCREENING_EFFORT,
        )

    def fit(self, panel: Panel, ways: Sequence[Way]) -> list[Member]:
        """Setups with one framing share its design matrix and its selection."""
        members: dict[Way, Member] = {}
        framings: dict[tuple[str, bool], list[Setup]] = {}
        for way in ways:
            if isinstance(way, str):
                rule = Rule.of(way, self.outputs, self.blueprint.candidates.reaches)
                members[way] = Member(way, 1.0, (rule,))
            else:
                framings.setdefault((way.level, way.root), []).append(way)
        for setups in framings.values():
            members.update(zip(setups, self._fit_alike(panel, setups), strict=True))
        return [members[way] for way in ways]

    def _fit_alike(self, panel: Panel, setups: Sequence[Setup]) -> list[Member]:
        from lagwise.features.datamodule import DesignModule
        from lagwise.strategies.head import Variant
        from lagwise.tuning.trainer import HEADS, fit_head, resolve_device

        plan, compute = self.plan, self.plan.compute
        device = resolve_device(compute.accelerator, compute.precision)
        training = Training(
            plan.optimizer, plan.seed, device, compute.precision, self.effort, self.notes.append
        )
        framing = self.blueprint.framing(panel, setups[0].level, setups[0].root)
        variants = [Variant(setup.model, setup.width) for setup in setups]
        kind = HEADS[plan.strategy]
        batches: list[list[Pipeline]] = []
        for outputs in kind.batches(self.outputs, plan.model.multi_output):
            head = kind(outputs, plan.selector, variants, training)
            data = DesignModule(panel, self.blueprint, framing, head.modelled)
            fit_head(head, data, self.monitor)
            batches.append(head.pipelines)
        level = framing.levels[panel.schema.targets[0]]
        return [
            Member(f"{_name(setup.model)} on {WIDTHS[setup.width]}, as {level}", 1.0, pipelines)
            for setup, pipelines in zip(setups, zip(*batches, strict=True), strict=True)
        ]


def _name(model: Model) -> str:
    name, decay = model.tag.removeprefix("model."), getattr(model, "weight_decay", None)
    return f"{name} (weight decay {decay:g})" if decay and isinstance(decay, float) else name
