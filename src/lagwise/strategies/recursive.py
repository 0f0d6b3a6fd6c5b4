"""The recursive strategy: one model of the next value, applied again and again."""

from collections.abc import Sequence

import numpy as np

from lagwise.data.panel import Output
from lagwise.features.design import Design
from lagwise.strategies.direct import DirectHead
from lagwise.strategies.pipelines import Pipeline, Recursive, StepModel


class RecursiveHead(DirectHead):
    """Trains as the direct strategy does, for step 1 alone."""

    @classmethod
    def batches(cls, outputs: Sequence[Output], multi_output: bool) -> list[Sequence[Output]]:
        return [outputs]

    @property
    def modelled(self) -> Sequence[Output]:
        return [Output(target, 1) for target in dict.fromkeys(o.target for o in self.outputs)]

    def pipeline(self, design: Design, models: tuple[StepModel, ...]) -> Pipeline:
        framing = design.inputs.framing
        reader = framing.reader(design.panel, design.origins.sample(2000))
        frames, travel = framing.frames(reader), []
        for output in self.modelled:
            track = reader.track(output.target)
            ranges = np.array([_range(part) for part in track.parts])[reader.origins.owner]
            scale = frames[output.target].scale[:, 0]
            scaled = ranges[scale > 0] / scale[scale > 0]
            travel.append(np.quantile(scaled, 0.99) if len(scaled) else 0.0)
        rows = int(np.median(design.panel.lengths))
        return Recursive(self.outputs, design.inputs, models, np.array(travel), rows)


def _range(values: np.ndarray) -> float:
    observed = values[~np.isnan(values)]
    return float(np.ptp(observed)) if len(observed) else 0.0
