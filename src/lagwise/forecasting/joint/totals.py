"""Sums of forecasts over steps and over series, with the quantiles of their joint futures."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins, Panel, by_target
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.joint.futures import futures
from lagwise.forecasting.joint.hierarchy import moved
from lagwise.forecasting.joint.sums import Sums
from lagwise.forecasting.request import Request

# The column that makes a row a share of a group's total. It holds the terms that `_Quantiles` adds.
SHARE = "_share"


class _Quantiles:
    """Adds up futures as they come, and keeps a row's paths only until its last member has come.

    The terms of a sum are a 1, which counts its members; the mean; and each path.
    """

    def __init__(self, sums: Sums, probabilities: Sequence[float], kept: np.ndarray) -> None:
        self.sums, self.probabilities, self.kept = sums, probabilities, kept
        self.open: dict[int, np.ndarray] = {}
        shape = len(probabilities), len(sums.last_member), sums.spans.first.shape[1]
        self.quantiles = np.full(shape, np.nan)

    def add(self, part: slice, means: np.ndarray, values: np.ndarray) -> None:
        mean, paths = (self.sums.over_steps(own, part) for own in (means[:, :, None], values))
        terms = np.concatenate([np.ones_like(mean), mean, paths], axis=-1)
        for rows in self.sums.rows:
            for row, own in zip(rows[part].tolist(), terms, strict=True):
                self.open[row] = self.open.get(row, 0) + own
        ends = self.sums.last_member
        if done := [row for row in self.open if ends[row] < part.stop and not self.kept[row]]:
            terms = np.array([self.open.pop(row) for row in done])
            self.quantiles[:, done] = _quantiles(terms, self.probabilities)

    def shares(self) -> np.ndarray:
        """(rows, sums): the terms of those that were `kept`, and None for the others."""
        shares = np.full(self.quantiles.shape[1:], None)
        for row, terms in self.open.items():
            for place, own in enumerate(terms):
                shares[row, place] = own
        return shares


def _quantiles(terms: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """Those of the paths, centred on the sum of the forecasts' means where series are added.

    Rounding and bounds give each series' futures a slightly other mean. Over thousands of series
    that adds up to more than the interval's width.
    """
    members, means, paths = terms[..., 0], terms[..., 1], terms[..., 2:]
    if not len(probabilities):
        return np.empty((0, *means.shape))
    # The paths stand at the middles of equal shares, which are Hazen's positions.
    quantiles, own = np.quantile(paths, probabilities, -1, method="hazen"), paths.mean(axis=-1)
    floors = np.where(paths.min(axis=-1) < 0, -np.inf, 0)
    quantiles = moved(quantiles, own, (means - own) * (1 - 1 / members), floors)
    return np.where((paths % 1 == 0).all(axis=-1), quantiles.round(), quantiles)


def forecast_totals(
    fitted: Fitted,
    panel: Panel,
    origins: Origins,
    sums: Sequence[Sums],
    request: Request,
    paths: int,
    in_batches: bool = False,
) -> Iterator[dict[str, np.ndarray]]:
    """For each of the `sums`: `forecast`, which is the mean, and the requested quantiles.

    A table `in_batches` has more members of its groups elsewhere, so those get a `SHARE` instead.
    """
    request, targets = replace(request, point="mean"), by_target(fitted.outputs)
    probabilities = list(request.quantiles.values())
    found = [_Quantiles(own, probabilities, own.of_groups & in_batches) for own in sums]
    means = np.empty((len(origins), len(fitted.outputs)))
    for rows, part, values in futures(fitted, panel, origins, paths if probabilities else 0):
        means[rows] = part
        for own in found:
            places = targets[own.sums.target][0]
            own.add(rows, part[:, places], values[:, places])
    for own in found:
        mean = own.sums.of(means[:, targets[own.sums.target][0]])
        quantiles = own.quantiles + own.sums.over_series(own.sums.observed)
        columns = request.columns(np.array([mean, *quantiles]))
        yield columns | ({SHARE: own.shares()} if in_batches else {})


def joined_shares(tables: Iterable[pd.DataFrame], request: Request) -> pd.DataFrame:
    """The groups' totals, from each batch's rows that have a `SHARE`."""
    whole = None
    for table in tables:
        amounts = [name for name in ("observed", "forecast", SHARE) if name in table]
        names = list(table.columns[: table.columns.get_loc(amounts[0])])
        both = pd.concat([whole, table[names + amounts]], ignore_index=True)
        numbers = both.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
        order = np.argsort(numbers, kind="stable")
        starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        added = {name: np.add.reduceat(both[name].to_numpy()[order], starts) for name in amounts}
        whole = both.iloc[order[starts]].assign(**added).reset_index(drop=True)
    assert whole is not None
    quantiles = _quantiles(np.stack(whole.pop(SHARE)), list(request.quantiles.values()))
    values = np.array([whole["forecast"], *(quantiles + np.asarray(whole.get("observed", 0)))])
    return whole.assign(**replace(request, point="mean").columns(values))
