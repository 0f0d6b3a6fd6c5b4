"""The fitted feature stage: from origins to standardised inputs, and from outputs back to units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.scaling import Scaling
from lagwise.features.base import Column, mean_column
from lagwise.features.lags import Lags
from lagwise.features.level import Level
from lagwise.features.reader import Reader
from lagwise.features.section import Frames, Section, read_sections
from lagwise.records import Record

# Standard deviations beyond which an input is cut off. Lags may follow a trend a long way; a
# generated column out there is more likely a function near its pole.
LAG_LIMIT = 1e4
GENERATED_LIMIT = 50.0


@dataclass(frozen=True)
class Framing(Record, tag="framing"):
    """How each target is framed, and its first season."""

    levels: dict[str, Level]
    seasons: dict[str, int]

    def reader(self, panel: Panel, origins: Origins) -> Reader:
        roots = tuple(name for name, level in self.levels.items() if level.root)
        return Reader(panel, origins, roots, self.seasons)

    def frames(self, reader: Reader) -> Frames:
        return {name: level.frame(reader, name) for name, level in self.levels.items()}

    def columns(self, target: str) -> list[Column]:
        """The means that a target's frame reads."""
        level = self.levels[target]
        spans = {"none": [], "subtract": [level.span]}.get(level.mode, [level.span, level.window])
        return [mean_column(target, 1, span) for span in spans]


@dataclass(frozen=True, eq=False)
class Inputs(Record, tag="inputs"):
    framing: Framing
    sections: tuple[Section, ...]
    scaling: Scaling
    outputs: tuple[Output, ...]
    output_scaling: Scaling

    @cached_property
    def columns(self) -> list[Column]:
        return [column for section in self.sections for column in section.columns]

    def read(self, reader: Reader, frames: Frames, keep: np.ndarray) -> np.ndarray:
        """The standardised columns `keep`, in ascending order. An unknown value is the mean."""
        values = self.scaling.take(keep).apply(read_sections(self.sections, reader, frames, keep))
        values[np.isnan(values)] = 0.0
        return values.clip(-self._limits[keep], self._limits[keep], out=values)

    def to_units(self, frames: Frames, standardised: np.ndarray) -> np.ndarray:
        """Forecasts of every output, as (origins, outputs), in the user's units."""
        values = self.output_scaling.undo(standardised)
        for target, (places, _) in self._targets.items():
            values[:, places] = frames[target].to_units(values[:, places])
        return values

    @cached_property
    def _targets(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return by_target(self.outputs)

    @cached_property
    def _limits(self) -> np.ndarray:
        limits = [LAG_LIMIT if isinstance(s, Lags) else GENERATED_LIMIT for s in self.sections]
        return np.repeat(limits, [len(section.columns) for section in self.sections])


def relative_truth(reader: Reader, frames: Frames, outputs: Sequence[Output]) -> np.ndarray:
    """What came true, in each target's frame."""
    truth = reader.panel.truth(reader.origins, outputs)
    for target, (places, _) in by_target(outputs).items():
        truth[:, places] = frames[target].from_units(truth[:, places])
    return truth
