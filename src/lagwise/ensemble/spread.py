"""How much a member's own quantiles count in the ensemble's, by their loss in validation."""

from collections.abc import Sequence

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.sampling import sample
from lagwise.data.panel import Output
from lagwise.ensemble.folds import FAILED, Fold, errors_over
from lagwise.forecasting.errors import MAX_ERRORS_FITTED
from lagwise.forecasting.member import Member
from lagwise.forecasting.request import Request

DECILES = Request(probabilities=tuple(np.linspace(0.1, 0.9, 9)))
# A member's `spread` before validation, and how much that counts beside a horizon's worth of it.
EVEN_SPREAD, SPREAD_PRIOR = (0.5, 1.0), 0.25


def own_quantiles(member: Member, fold: Fold) -> np.ndarray | None:
    """Its median and DECILES at the fold's origins, if it has a distribution."""
    return member.quantiles(fold.panel, fold.origins, np.array([0.5, *DECILES.probabilities]))


def learn_spread(
    folds: Sequence[Fold],
    outputs: Sequence[Output],
    others: Sequence[np.ndarray],
    own: Sequence[np.ndarray],
    horizons: float,
) -> np.ndarray:
    """A member's `spread`, from each fold's median and DECILES: the `others`' and its `own`.

    For the nearer and the further half of the steps, it has the least quantile loss that stays near
    an even share.
    """
    from scipy.optimize import minimize

    def cost(spread: np.ndarray, rest: np.ndarray, member: np.ndarray) -> float:
        share, stretch = spread
        errors = (rest + share * (stretch * (member - member[0]) - (rest - rest[0])))[1:].T
        loss = (errors * ((errors > 0) - np.array(DECILES.probabilities))).sum()
        return horizons * np.log(loss + TINY) + np.square(spread - EVEN_SPREAD).sum() * SPREAD_PRIOR

    ends = []
    for half in slice(len(outputs) // 2 + 1), slice(len(outputs) // 2, None):
        rest, member = (
            errors_over(folds, [values[:, :, half] for values in part], outputs[half])
            for part in (others, own)
        )
        drawn = np.flatnonzero(np.abs(member[0]) < FAILED)
        drawn = drawn[sample(len(drawn), MAX_ERRORS_FITTED)]
        given = rest[:, drawn], member[:, drawn]
        ends.append(minimize(cost, EVEN_SPREAD, given, bounds=[(0, 1), (0, None)]).x)
    return np.array(ends)
