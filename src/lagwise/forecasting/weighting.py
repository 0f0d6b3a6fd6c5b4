"""Weights that follow each member's recent errors in the series that is being forecast."""

from dataclasses import dataclass

import numpy as np

from lagwise.forecasting.blend import Blend, Weighting


@dataclass(frozen=True, eq=False)
class ByRecentErrors(Weighting, tag="weighting.recent_errors"):
    """A weight is multiplied by (least recent error / the member's own) ** `power`.

    Attributes:
        power: How sharply a worse member loses its weight.
        half_life: In horizons, the age at which a forecast's errors count half.
        tolerance: After n values, the logarithm of that ratio is chance up to this over sqrt(n).
    """

    power: float
    half_life: float
    tolerance: float

    def factors(self, blend: Blend) -> np.ndarray:
        if blend.replay is None:
            return super().factors(blend)
        earlier, spacing = blend.earlier, blend.replay.spacing
        sizes = np.abs(blend.earlier_truth - blend.earlier_forecasts)
        seen = ~np.isnan(sizes).any(axis=0)
        sums = np.array(
            [earlier.known_sums(np.where(seen, own, 0).clip(0, 1e150)) for own in sizes]
        )
        optimism = np.array([member.optimism for member in blend.members])[:, None, None]
        sums += optimism * np.median(sums, axis=0) * earlier.trained_on
        decay = 0.5 ** (blend.replay.distances / (self.half_life * blend.steps[-1]))
        # Each replayed origin stands for the rows up to the next, and shows at most so many values.
        errors = np.log((sums @ (decay * spacing)).clip(1e-300))
        values = np.minimum(earlier.known_sums(seen), spacing) @ decay
        chance = self.tolerance / np.sqrt(values.clip(1e-300))
        return np.exp(-self.power * (errors - errors.min(axis=0) - chance).clip(0))
