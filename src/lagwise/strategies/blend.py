"""A weighted average of pipelines."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel
from lagwise.features.base import Column
from lagwise.records import Record
from lagwise.strategies.pipelines import Floors, Pipeline, Stepwise


@dataclass(frozen=True, eq=False)
class Member(Record, tag="member"):
    """Pipelines that were fitted alike, and that together give each output once, in order."""

    description: str
    weight: float
    pipelines: tuple[Pipeline, ...]

    def forecast(self, panel: Panel, origins: Origins, floors: Floors) -> np.ndarray:
        return np.hstack([each.forecast(panel, origins, floors) for each in self.pipelines])


@dataclass(frozen=True, eq=False)
class Blend(Record, tag="blend"):
    """The members come heaviest first, and their weights sum to 1."""

    members: tuple[Member, ...]
    floors: dict[str, float]

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(output for each in self.members[0].pipelines for output in each.outputs)

    def forecast(self, panel: Panel, origins: Origins) -> np.ndarray:
        leader = self.members[0].forecast(panel, origins, self.floors)
        # Averaged as differences from the leader, so members that agree give their value exactly.
        others = (
            member.weight * (member.forecast(panel, origins, self.floors) - leader)
            for member in self.members[1:]
        )
        return leader + sum(others)

    def leading(self) -> list[Stepwise]:
        """The pipelines of the heaviest member that was trained, if any was."""
        for member in self.members:
            if trained := [each for each in member.pipelines if isinstance(each, Stepwise)]:
                return trained
        return []

    def used(self) -> Iterator[tuple[Output, list[Column]]]:
        """Every input that any member reads: the leader's in its order, then the others'."""
        merged: dict[Output, dict[str, Column]] = {}
        for member in self.members:
            for pipeline in member.pipelines:
                for output, columns in pipeline.used():
                    merged.setdefault(output, {}).update((c.name, c) for c in columns)
        return ((output, list(columns.values())) for output, columns in merged.items())
