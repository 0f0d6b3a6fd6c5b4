"""What every kind of member offers. The ensemble's code knows nothing else of them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from lagwise.core.progress import Monitor
from lagwise.core.records import Component
from lagwise.data.panel import Output, Panel, by_target
from lagwise.features.candidates import Candidates
from lagwise.features.local_clock import LocalView
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Pipeline
from lagwise.forecasting.plan import Plan
from lagwise.regression.model import Training

__all__ = ["Context", "Member", "Method", "Pipeline"]


@dataclass(frozen=True)
class Context:
    """All that a fit needs beside the data. Only the `final` fit is saved.

    `weights` gives each method's weight in the ensemble, once validation has settled it.
    """

    plan: Plan
    candidates: Candidates
    outputs: tuple[Output, ...]
    training: Training
    monitor: Monitor
    final: bool = False
    weights: Sequence[tuple["Method", float]] = ()

    @property
    def targets(self) -> list[str]:
        return list(by_target(self.outputs))

    def for_targets(self, targets: Sequence[str]) -> "Context":
        return replace(
            self, outputs=tuple(output for output in self.outputs if output.target in targets)
        )

    def offering(self, **changes: Any) -> "Context":
        return replace(self, candidates=replace(self.candidates, **changes))

    def with_effort(self, effort: float) -> "Context":
        return replace(self, training=replace(self.training, effort=effort))


class Method(Component, ABC):
    """A way to forecast, with all its settings. A subclass is a frozen dataclass with `fit`."""

    # Whether it learns from training rows. If not, it serves series of any length.
    learns: ClassVar[bool] = False
    # Whether its forecasts are the same whatever rows it was fitted on, so need not be made twice.
    stateless: ClassVar[bool] = False
    # Whether it is left out unless validation shows it to be of use.
    optional: bool = False

    def most_origins(self, panel: Panel) -> int | None:
        """The most that it can afford to be validated on, if its forecasts are costly.

        Such a member is weighed against all the others together, and never replays its forecasts.
        """
        return None

    def prior(self, context: Context) -> float:
        """Its weight before validation, beside a local model's 1; if costly, all the others' 1."""
        return 1.0

    @abstractmethod
    def fit(self, panel: Panel, context: Context) -> Member:
        """A member that forecasts `context.outputs`, from any origins of any such series."""

    @classmethod
    def fit_together(cls, methods: Sequence[Self], panel: Panel, context: Context) -> list[Member]:
        """Override this where several methods of a kind can share work."""
        return [method.fit(panel, context) for method in methods]


def fit_members(methods: Sequence[Method], panel: Panel, context: Context) -> list[Member]:
    """A member for each method, in their order. Those of a kind split the time of shared work."""
    members: dict[int, Member] = {}
    panel = LocalView.of(panel, panel.ends, context.outputs).panel
    for kind in dict.fromkeys(type(method) for method in methods):
        alike = {number: method for number, method in enumerate(methods) if type(method) is kind}
        start = time.perf_counter()
        fitted = kind.fit_together([*alike.values()], panel, context)
        shared = time.perf_counter() - start - sum(member.seconds or 0 for member in fitted)
        timed = (member.taking(shared / len(fitted)) for member in fitted)
        members |= zip(alike, timed, strict=True)
    return [members[number] for number in range(len(methods))]
