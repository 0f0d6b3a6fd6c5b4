"""Makes the forecasts of series agree with those of their groups, by weighted least squares.

This is MinT (Wickramasuriya, Athanasopoulos and Hyndman, 2019) with a diagonal covariance. It is
solved for the groups' discrepancies, so the only system is sparse and has a row for each group.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def corrections(
    summing: "csr_array", discrepancies: np.ndarray, of_series: np.ndarray, of_groups: np.ndarray
) -> np.ndarray:
    """What to add to the series' forecasts, as (series, steps).

    Args:
        summing: (groups, series), with 1 for each member.
        discrepancies: (groups, steps): each group's forecast less the sum of its members'.
        of_series: That diagonal for the series: how readily each gives way.
        of_groups: The same for the groups. It must be positive.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    weighted = summing @ diags_array(of_series)
    system = weighted @ summing.T + diags_array(of_groups)
    # With a diagonal of ones, groups of very different sizes cost no precision.
    scale = diags_array(system.diagonal() ** -0.5)
    factors = splu((scale @ system @ scale).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return weighted.T @ (scale @ factors.solve(scale @ discrepancies))
