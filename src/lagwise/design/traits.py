"""What kind of series a window is from, so that a model of many can treat each kind its own way."""

from dataclasses import dataclass

import numpy as np

from lagwise.design.reader import Reader
from lagwise.design.section import LocalScales, Section
from lagwise.features.base import Column

# Added to each ratio before its logarithm is taken, as an exact cycle has a ratio of 0.
LEAST_RATIO = 0.02


@dataclass(frozen=True, eq=False)
class Traits(Section, tag="section.traits"):
    """Of the newest `window` values: their share of zeros, and their size and changes over `spans`.

    The size and the changes are measured in changes over one step, and so have no unit.
    """

    target: str
    window: int
    spans: tuple[int, ...]

    @classmethod
    def of(cls, target: str, window: int, seasons: tuple[int, ...]) -> "Traits":
        spans = tuple(span for span in seasons or (window // 4,) if 1 < span < window)
        names = [f"share of zeros in {target}", f"steadiness of {target}"]
        names += [f"typical change of {target} over {span} steps" for span in spans]
        return cls(tuple(Column(name, target, 1) for name in names), target, window, spans)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        plain, owner = Reader(reader.panel, reader.origins), reader.origins.owner
        channel = plain.channel(self.target)
        now = reader.panel.newest(self.target, reader.origins)[:, None]
        zeros, mean = (
            sums.mean(owner, now - self.window + 1, now)
            for sums in (channel.zeros(), channel.sums())
        )
        step, *changes = (
            plain.typical_change(self.target, self.window, span) for span in (1, *self.spans)
        )
        step[step == 0] = np.nan
        ratios = [np.log(LEAST_RATIO + np.abs(size) / step) for size in (mean, *changes)]
        return np.hstack([zeros, *ratios])[:, keep]
