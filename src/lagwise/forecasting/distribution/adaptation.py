"""Widens or narrows a series' intervals by how wrong its recent forecasts were."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagwise.forecasting.blend import Blend
from lagwise.forecasting.replay import Replay
from lagwise.records import Record
from lagwise.thresholds import THRESHOLDS

CELLS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Adaptation(Record, tag="distribution.adaptation"):
    """Errors are compared by their square roots, which heavy tails disturb little.

    Attributes:
        usual: The mean of those roots in validation.
        noise: The variance that one error gives the logarithm of a scale.
        optimism: The factor by which errors are too small on rows that were trained on.
        spread: How far the logarithm of the scale differed among series and over time.
    """

    usual: float
    noise: float
    optimism: float
    spread: float

    def recent_errors(self, blend: Blend, scale: Callable[..., np.ndarray]) -> np.ndarray:
        """The sums and the counts of the roots known at each origin: (2, origins, distances).

        They are those of the members under their present weights, over their expected `scale`.
        """
        earlier, recent = blend.earlier, np.empty((2, *blend.earlier.numbers.shape))
        at_once = max(CELLS_AT_ONCE // max(len(blend.origins) * len(blend.steps), 1), 1)
        for start in range(0, recent.shape[2], at_once):
            distances = slice(start, start + at_once)
            rows = earlier.numbers.T[distances]
            forecast = blend.average(blend.earlier_forecasts[:, rows])
            roots = np.sqrt(np.abs(blend.earlier_truth[rows] - forecast) / scale(forecast, rows))
            passed = np.arange(len(blend.steps)) < earlier.known_steps.T[distances, :, None]
            known = passed & np.isfinite(roots)
            recent[:, :, distances] = roots.sum(axis=2, where=known).T, known.sum(axis=2).T
        optimism = np.where(earlier.trained_on, self.optimism, 1.0)
        recent[0] *= optimism**0.5
        # The more a model flatters itself on its training rows, the less those errors count.
        return recent / optimism**2

    def factors(self, recent: np.ndarray, replay: Replay) -> np.ndarray:
        """What the expected scale is multiplied by, as (origins, 1), from `recent_errors`.

        Its logarithm is shrunk toward 0 as if it had the standard deviation `spread`.
        """
        (sums, counts), distances = recent, replay.distances
        # Origins that lie close together forecast the same values, which count once.
        distinct = np.minimum(counts, replay.spacing)
        logarithm = np.zeros(len(sums))
        for share, expected in ((1.0, self.spread), (THRESHOLDS.newest_replay_share, 0.0)):
            inside = distances <= distances[0] + share * np.ptp(distances)
            total, count = sums[:, inside].sum(axis=1), counts[:, inside].sum(axis=1)
            ratio = np.where(count > 0, total / (count * self.usual).clip(1e-300), 1.0)
            departure = 2 * np.log(ratio.clip(0.03)) - logarithm
            variance = self.noise / distinct[:, inside].sum(axis=1).clip(1e-9)
            believed = expected**2 + (
                departure**2 - THRESHOLDS.scale_standard_errors**2 * variance
            ).clip(0)
            logarithm += departure * believed / (believed + variance)
        return np.exp(logarithm)[:, None]
