"""The fitted feature stage: from origins to standardised inputs, and from outputs back to units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lagwise.core.records import Record
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.features.base import Column, mean_column
from lagwise.features.lags import Lags
from lagwise.features.reader import (
    LEVELS,
    Level,
    LocalScale,
    LocalScales,
    Reader,
    Section,
    columns_of,
    read_sections,
)
from lagwise.regression.problem import Scaling

# Standard deviations beyond which an input is cut off. Lags may follow a trend a long way; a
# generated column out there is more likely a function near its pole.
LAG_LIMIT = 1e4
GENERATED_LIMIT = 50.0
USUAL_ORIGINS = 2000


@dataclass(frozen=True)
class Normalisation(Record, tag="framing"):
    """How each target is made relative to its recent values, and its shortest season.

    `logarithms` are the known columns that are read as such. With `usual`, a target that has left
    the levels of training is read as if it had not, and its forecast is moved back out to it.
    """

    levels: dict[str, Level]
    seasons: dict[str, int]
    strict: bool = False
    logarithms: tuple[str, ...] = ()
    # For each column, how its recent level and typical change varied in training.
    usual: dict[str, Scaling] = field(default_factory=dict)
    # The recent level is read in two halves of the window, each of at least so many values.
    min_half_window: int = 14
    # A new level is so many standard deviations away, and so many times as far as other columns.
    new_level_ratio: float = 5.0

    def following(self, panel: Panel) -> "Normalisation":
        """With what is `usual` in a panel."""
        origins = Origins.between(np.zeros_like(panel.lengths), panel.lengths, most=USUAL_ORIGINS)
        reader = self.reader(panel, origins)
        usual = {name: Scaling.learn(self._recent(reader, name)) for name in panel.specs}
        return replace(self, usual=usual)

    def reader(self, panel: Panel, origins: Origins) -> Reader:
        transforms = {name: level.transform for name, level in self.levels.items()}
        transforms |= dict.fromkeys(self.logarithms, "log")
        return Reader(panel, origins, transforms, self.seasons, strict=self.strict)

    def scales(self, reader: Reader) -> LocalScales:
        return {name: self._local_scale(reader, name) for name in self.levels}

    def columns(self, target: str) -> list[Column]:
        """The means that a target's local scale reads."""
        level = self.levels[target]
        spans = [level.span, level.window][: LEVELS[level.mode]]
        return [mean_column(target, 1, span) for span in spans]

    def _local_scale(self, reader: Reader, target: str) -> LocalScale:
        level = self.levels[target]
        local = level.local_scale(reader, target)
        if not self.usual or level.mode not in ("none", "subtract"):
            return local
        bar = self._departure(reader, target) / self.new_level_ratio
        if not (moved := bar > 1).any():
            return local
        # A model follows by itself what another column explains.
        for name in self.usual.keys() - self.levels:
            moved[self._departure(reader, name) > bar] = False
        recent = self._recent(reader, target)
        usual = self.usual[target].mean
        scale = np.where(moved, recent[:, 2:] / usual[2], 1)
        offset = np.where(moved, recent - scale * usual, 0)[:, :2].mean(axis=1, keepdims=True)
        return replace(local, offset=offset if level.mode == "none" else local.offset, scale=scale)

    def _departure(self, reader: Reader, name: str) -> np.ndarray:
        """The standard deviations from the usual level. One spike moves only one of the halves."""
        scores = self.usual[name].apply(self._recent(reader, name))
        return np.abs(scores[:, :2]).min(axis=1, keepdims=True)

    def _recent(self, reader: Reader, name: str) -> np.ndarray:
        """The means of the halves, and the typical change, as (origins, 3)."""
        half = max(self.min_half_window, *(level.window // 2 for level in self.levels.values()))
        means = reader.means(name, np.array([1, half + 1]), np.array([half, 2 * half]))
        return np.hstack([means, reader.typical_change(name, 2 * half)])


@dataclass(frozen=True, eq=False)
class Inputs(Record, tag="inputs"):
    """Reads the columns of a design matrix at any origins, and scales them as in training."""

    normalisation: Normalisation
    sections: tuple[Section, ...]
    scaling: Scaling
    outputs: tuple[Output, ...]
    output_scaling: Scaling
    # The least and the greatest standardised value that each column is allowed, as two lines.
    limits: np.ndarray | None = None

    @cached_property
    def columns(self) -> list[Column]:
        return columns_of(self.sections)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        """The standardised columns `keep`, in ascending order. An unknown value is the mean."""
        values = self.scaling.take(keep).apply(read_sections(self.sections, reader, scales, keep))
        values[np.isnan(values)] = 0.0
        return values.clip(*self._limits[:, keep], out=values)

    def table(self, panel: Panel, origins: Origins) -> tuple[np.ndarray, np.ndarray]:
        """Every column and every output's truth at these origins, standardised."""
        reader = self.normalisation.reader(panel, origins)
        scales = self.normalisation.scales(reader)
        truth = self.output_scaling.apply(
            relative(panel.truth(origins, self.outputs), scales, self.outputs)
        )
        return self.read(reader, scales, np.arange(len(self.columns))), truth

    def of_outputs(self, places: Sequence[int]) -> "Inputs":
        """The same columns, for some of the outputs."""
        outputs = tuple(self.outputs[place] for place in places)
        scaling = self.output_scaling.take(np.array(places))
        return replace(self, outputs=outputs, output_scaling=scaling)

    def to_units(self, scales: LocalScales, standardised: np.ndarray) -> np.ndarray:
        """Forecasts of every output, as (origins, outputs), in the user's units."""
        values = self.output_scaling.undo(standardised)
        for target, (places, _) in self._targets.items():
            values[:, places] = scales[target].to_units(values[:, places])
        return values

    @cached_property
    def _targets(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return by_target(self.outputs)

    @cached_property
    def _limits(self) -> np.ndarray:
        widest = np.array(
            [
                LAG_LIMIT if isinstance(section, Lags) else GENERATED_LIMIT
                for section in self.sections
                for _ in section.columns
            ]
        )
        if self.limits is None:
            return np.array([-widest, widest])
        return self.limits.clip(-widest, widest)


def relative(truth: np.ndarray, scales: LocalScales, outputs: Sequence[Output]) -> np.ndarray:
    """Takes (origins, outputs) from the user's units to each target's local scale, in place."""
    for target, (places, _) in by_target(outputs).items():
        truth[:, places] = scales[target].from_units(truth[:, places])
    return truth
