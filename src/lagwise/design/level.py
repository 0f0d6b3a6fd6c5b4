"""Taking a target relative to its recent level, which lets bounded networks follow a trend."""

from dataclasses import dataclass

import numpy as np

from lagwise.data.panel_channel import transformed, untransformed
from lagwise.design.reader import Reader
from lagwise.records import Record

# Each way, and how many means it reads.
LEVELS = {"none": 0, "subtract": 1, "divide": 2, "standardise": 2}
TRANSFORMS = {"none": "plain values", "sqrt": "square roots", "log": "logarithms"}


@dataclass(frozen=True, eq=False)
class LocalScale:
    """One target's offset and scale at each origin, as (origins, 1)."""

    offset: np.ndarray
    scale: np.ndarray
    transform: str

    def relative(self, values: np.ndarray) -> np.ndarray:
        """Of values from a Reader. Where the window was flat there is no scale, and so NaN."""
        return (values - self.offset) / np.where(self.scale > 0, self.scale, np.nan)

    def from_units(self, values: np.ndarray) -> np.ndarray:
        return self.relative(transformed(values, self.transform))

    def to_units(self, relative: np.ndarray) -> np.ndarray:
        return untransformed(relative * self.scale + self.offset, self.transform)


@dataclass(frozen=True)
class Level(Record, tag="level"):
    """How one target is made relative to its recent values.

    Except under "none", the mean of its last `span` values is subtracted. "divide" then divides by
    the mean of the last `window` values, and "standardise" by their mean absolute change. Nothing
    here is learned, so a model can forecast series that it has never seen.
    """

    mode: str
    transform: str
    span: int
    window: int

    def local_scale(self, reader: Reader, target: str) -> LocalScale:
        origins = reader.origins
        offset, scale = np.zeros((len(origins), 1)), np.ones((len(origins), 1))
        if self.mode != "none":
            means = reader.means(target, np.array([1, 1]), np.array([self.span, self.window]))
            offset = means[:, :1]
            if self.mode == "divide":
                scale = np.abs(means[:, 1:])
        if self.mode == "standardise":
            scale = np.nan_to_num(reader.typical_change(target, self.window))
        return LocalScale(offset, scale, self.transform)

    def __str__(self) -> str:
        recent = f"less the mean of the last {self.span}"
        words = {
            "none": "",
            "subtract": f" {recent}",
            "divide": f" {recent}, over the mean of the last {self.window}",
            "standardise": f" {recent}, over the typical change in the last {self.window}",
        }
        return TRANSFORMS[self.transform] + words[self.mode]
