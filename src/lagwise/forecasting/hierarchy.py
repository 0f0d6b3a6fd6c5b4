"""Forecasts the groups of a hierarchy, and moves the series' forecasts to agree with them.

This is MinT (Wickramasuriya, Athanasopoulos and Hyndman, 2019) with a diagonal covariance. It is
solved for the groups' discrepancies, so the only system is sparse and has a row for each group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from lagwise.core.limits import TINY
from lagwise.core.records import Record
from lagwise.data.groups import Membership, group_names, schema_of_groups, summed
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.rows import places_of_equals
from lagwise.data.series import Series
from lagwise.forecasting.request import Request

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
    # It is positive definite. Without pivoting, groups of very different sizes cost no precision.
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return weighted.T @ factors.solve(discrepancies)


# The mean, and quantiles whose distance is the size of its error.
MEAN_AND_SPREAD = Request(probabilities=(0.02, 0.98), point="mean")
# How far each way of reconciling trusts a group's forecast, against the sum of its members'.
TRUST = (0.0, 0.25, 1.0, 4.0)


class Model(Protocol):
    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def unreconciled(self, panel: Panel, origins: Origins, request: Request) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Hierarchy(Record, tag="hierarchy"):
    """A `model` of the groups' sums, which reads so many `rows`, and a weight for each `TRUST`.

    A group consists of those of its `established` series that are forecast from the same time.
    """

    model: Model
    rows: int
    weights: np.ndarray

    def moves(
        self, panel: Panel, origins: Origins, outputs: Sequence[Output], estimates: np.ndarray
    ) -> np.ndarray:
        """What each way of reconciling adds to the means: (ways, origins, outputs).

        `estimates` are the series' `MEAN_AND_SPREAD`. A forecast gives way in proportion to the
        size of its error, up to twice its share of the groups'. The square would suit independent
        errors, but a group's discrepancy is mostly an error that its members share.
        """
        moves = np.zeros((len(TRUST), *estimates.shape[1:]))
        groups, moments, summing = self.groups(panel, origins)
        if not len(moments):
            return moves
        group_estimates = self.model.unreconciled(groups, moments, MEAN_AND_SPREAD)
        for target, (group_places, _) in by_target(self.model.outputs).items():
            places, _ = by_target(outputs)[target]
            means, spread = _mean_and_spread(estimates[..., places])
            group_means, group_spread = _mean_and_spread(group_estimates[..., group_places])
            # A group that was flat has no spread, but must not count as certain.
            group_spread = np.maximum(group_spread, 1e-6 * (summing @ spread)).clip(TINY)
            discrepancies = group_means - summing @ means
            # A small amount errs much for its size, but has only a small part in a shared error.
            level = np.abs(means).mean(axis=1)
            of_spread, of_level = (summing.T @ (summing @ sizes) for sizes in (spread, level))
            spread = np.minimum(spread, 2 * level * of_spread / of_level.clip(TINY))
            for way, trust in zip(moves[1:], TRUST[1:], strict=True):
                way[:, places] = corrections(summing, discrepancies, spread, group_spread / trust)
        return moves

    def groups(self, panel: Panel, origins: Origins) -> "tuple[Panel, Origins, csr_array]":
        """The groups' series, their origins, and a matrix that sums the `origins` into those."""
        from scipy.sparse import csr_array

        names = [group_names(panel, level) for level in panel.schema.hierarchy]
        ahead = max(output.step for output in self.model.outputs)
        series, moments, pairs = list[Series](), list[tuple[int, int]](), [np.empty((2, 0), int)]
        for table in _cohorts(panel, origins, self.rows):
            ends = origins[table[-1]]
            groups = Membership.of([level_names[ends.owner] for level_names in names])
            back = ends.position[0] - origins.position[table[:, 0]]
            sums = summed(panel, ends, groups, self.rows + back[0], ahead) if groups.names else []
            for rows, distance in zip(table, back.tolist(), strict=True):
                pairs.append(np.array([len(moments) + groups.group, rows[groups.member]]))
                positions = (max(group_sum.length - 1 - distance, 0) for group_sum in sums)
                moments += enumerate(positions, start=len(series))
            series += sums
        places = np.hstack(pairs)
        summing = csr_array((np.ones(places.shape[1]), places), (len(moments), len(origins)))
        owner, position = np.array(moments, dtype=int).reshape(-1, 2).T
        order = np.argsort(owner, kind="stable")
        groups_panel = Panel(schema_of_groups(panel.schema), series)
        return groups_panel, Origins(owner, position)[order], summing[order]


def moved(
    values: np.ndarray, means: np.ndarray, moves: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Quantiles whose `means` move. Above a floor they are stretched, so that a 0 stays one."""
    above = means - floors
    stretched = np.isfinite(floors) & (above > 0)
    return values + moves * np.divide(values - floors, above, np.ones_like(values), where=stretched)


def established(panel: Panel, origins: Origins, rows: int) -> np.ndarray:
    """Which of the origins of one time have had a value other than 0 in the older half of `rows`.

    The sum's history lacks a newer series, so the sum's forecast would leave too little for it.
    """
    span, newest = min(rows, origins.position.max() + 1), origins.position[:, None]
    zeros = panel.channel(panel.schema.target).zeros()
    return zeros.mean(origins.owner, newest + 1 - span, newest - span // 2)[:, 0] < 1


def _cohorts(panel: Panel, origins: Origins, rows: int) -> Iterator[np.ndarray]:
    """The established origins' numbers, in tables of (times, series) with the same series."""
    alike: dict[bytes, list[np.ndarray]] = {}
    for numbers in places_of_equals(panel.ticks(origins)):
        if len(members := numbers[established(panel, origins[numbers], rows)]):
            alike.setdefault(origins.owner[members].tobytes(), []).append(members)
    return map(np.array, alike.values())


def _mean_and_spread(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means, low, high = estimates
    return means, (high - low).mean(axis=1)
