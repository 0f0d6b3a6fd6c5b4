"""A forecaster's settings, checked and resolved into objects."""

import math
from dataclasses import dataclass

from lagwise.data.panel import Output
from lagwise.data.schema import Schema
from lagwise.errors import LagwiseError
from lagwise.features.base import Family
from lagwise.optim.settings import Optimizer
from lagwise.regression.model import Model
from lagwise.selection.base import Selector
from lagwise.tuning.settings import Compute, Recipe

STRATEGIES = ("direct", "recursive", "dirrec")


@dataclass(frozen=True)
class Plan:
    """`steps` is None for the frequency's own horizon, and `lags` None for "auto"."""

    steps: tuple[int, ...] | None
    lags: int | None
    strategy: str
    selector: Selector
    model: Model
    optimizer: Optimizer | None
    seed: int
    families: tuple[Family, ...]
    pca: float | None
    recipe: Recipe
    compute: Compute
    shared: bool

    def steps_for(self, schema: Schema) -> tuple[int, ...]:
        return self.steps or tuple(range(1, schema.frequency.default_horizon + 1))

    def outputs(self, schema: Schema) -> tuple[Output, ...]:
        """The main target's steps. A target at another rate covers the same stretch of time."""
        steps = self.steps_for(schema)
        outputs = []
        for target in schema.targets:
            own, frequency = steps, schema.channel(target).frequency
            if frequency is not None:
                if self.strategy == "recursive":
                    raise LagwiseError(
                        f"strategy=recursive moves all targets on together, but {target!r} comes "
                        "from another table at its own rate. Use direct or dirrec."
                    )
                rate = (schema.frequency.seconds or 1) / (frequency.seconds or 1)
                own = tuple(range(1, math.ceil(steps[-1] * rate - 1e-9) + 1))
            outputs += [Output(target, step) for step in own]
        return tuple(outputs)
