"""Joint futures, and the sums over steps and series whose quantiles they give.

A joint future puts each forecast's own quantiles in the order of the dependence's draws. That is
the reordering of Iman and Conover (1982), which leaves each margin exactly as it is.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, require_integer, require_seed
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import counting
from lagwise.core.threads import in_threads
from lagwise.data.gaps import quotient
from lagwise.data.groups import unlabelled
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.forecasting.dependence import MIN_PATHS, Scores, even_probabilities
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.hierarchy import moved
from lagwise.forecasting.prediction import at_latest_end
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing, Sums
from lagwise.forecasting.tables import forecast_table

VALUES_AT_ONCE = 4_000_000
PARTS_AT_ONCE = 4
MOST_PATHS = 100_000


def require_dependence(fitted: Fitted) -> None:
    fitted.require_intervals()
    if not fitted.dependence:
        raise LagwiseError(
            "This model is of an earlier release, which did not keep how its errors depend on each "
            "other. Fit it again for totals and joint futures."
        )


def require_joint_steps(outputs: Sequence[Output]) -> None:
    for places, _ in by_target(outputs).values():
        limits.require_within("A joint future", len(places), limits.MAX_JOINT_STEPS, "steps")


def require_sample(panel: Panel, outputs: Sequence[Output], paths: int, seed: int) -> None:
    require_integer("paths", paths, most=MOST_PATHS)
    require_seed(seed)
    require_joint_steps(outputs)
    rows = len(panel.series) * len(outputs) * paths
    advice = "Ask for fewer paths or series, or use totals."
    limits.require_within("The sample", rows, limits.MAX_ROWS, "rows", advice)


def futures(
    fitted: Fitted, panel: Panel, origins: Origins, paths: int, seed: int = 0
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """A few origins at a time: their means, and their futures as (origins, outputs, paths)."""
    scores = []
    if paths:
        require_joint_steps(fitted.outputs)
        scores = [
            Scores(fitted.dependence[target], panel, paths, seed)
            for target in by_target(fitted.outputs)
        ]
    request = Request(probabilities=tuple(even_probabilities(paths).tolist()), point="mean")
    reconciled = fitted.reconciled(panel, origins) if fitted.hierarchy else None

    def drawn(rows: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        if reconciled:
            means, moves = (array[rows] for array in reconciled)
            ordered = fitted.quantiles(panel, origins[rows], request, means, moves)
            means = means + moves
        else:
            both = fitted.unreconciled(panel, origins[rows], request)
            means, ordered = both[0], both[1:]
        values = np.empty((*means.shape, paths))
        if paths:
            ranked = np.hstack([of_target.at(origins[rows]).argsort() for of_target in scores])
            np.put_along_axis(values, ranked, np.moveaxis(ordered, 0, -1), -1)
        return rows, means, values

    size = max(VALUES_AT_ONCE // (max(paths, 1) * len(fitted.outputs)), 1)
    parts = [slice(start, start + size) for start in range(0, len(origins), size)]
    # A pretrained model uses all cores itself.
    together = 1 if fitted.costly else PARTS_AT_ONCE
    for start in counting(range(0, len(parts), together), "parts"):
        yield from in_threads(drawn, parts[start : start + together])


def sample_table(fitted: Fitted, panel: Panel, paths: int, seed: int) -> pd.DataFrame:
    """A row for each series, output and path, from the ends of a `prepared` panel."""
    require_sample(panel, fitted.outputs, paths, seed)
    require_dependence(fitted)
    blank = np.zeros(len(panel.series) * len(fitted.outputs))
    rows = forecast_table(panel, panel.ends, fitted.outputs, {"path": blank, "value": blank})
    # A few paths are picked from many, or they would hold only the middle quantiles.
    parts = futures(fitted, panel, panel.ends, max(paths, MIN_PATHS), seed)
    values = np.concatenate([drawn[:, :, :paths].ravel() for _, _, drawn in parts])
    row, path = np.divmod(np.arange(len(values)), paths)
    return rows.take(row).assign(path=path, value=values).reset_index(drop=True)


# The column that makes a row a share of a group's total. It holds the terms that `_Totals` adds.
SHARE = "_share"


class _Totals:
    """Adds up futures as they come, and keeps a row's paths only until its last member has come.

    The terms of a sum are a 1, which counts its members; the mean; and each path.
    """

    def __init__(self, sums: Sums, request: Request, in_batches: bool) -> None:
        self.sums, self.request, self.in_batches = sums, request, in_batches
        self.open: dict[int, np.ndarray] = {}
        self.estimates = np.empty((1 + len(request.quantiles), *sums.observed.shape))
        self.shares = np.full(sums.observed.shape, None)

    def add(self, part: slice, means: np.ndarray, values: np.ndarray) -> None:
        sums = self.sums
        mean = sums.terms(means[..., None], part)
        # A peak counts the members at each step, as some may have a day off.
        members = (
            sums.terms(np.ones_like(means)[..., None], part) if sums.peak else np.ones_like(mean)
        )
        terms = np.dstack([members, mean, sums.terms(values, part)])
        for rows in sums.rows:
            for row, row_terms in zip(rows[part].tolist(), terms, strict=True):
                self.open[row] = self.open.get(row, 0) + row_terms
        if done := [row for row in self.open if sums.last_member[row] < part.stop]:
            for row in filter(sums.is_group, done) if self.in_batches else ():
                self.shares[row] = list(self.open[row])
            terms = np.array([self.open.pop(row) for row in done])
            if sums.peak:
                peaks = sums.peaks(_centred(terms), done)
                estimates = np.array([peaks.mean(axis=-1), *_quantiles(peaks, self.request)])
            else:
                estimates = _estimates(terms, self.request) + sums.observed[done]
            self.estimates[:, done] = estimates

    def table(self) -> pd.DataFrame:
        columns = self.request.columns(self.estimates)
        return self.sums.table(columns | {SHARE: self.shares} if self.in_batches else columns)


def _estimates(terms: np.ndarray, request: Request) -> np.ndarray:
    """The sum of the means, then the paths' quantiles, centred on that where series are added.

    Rounding and bounds give each series' futures a slightly other mean. Over thousands of series
    that adds up to more than the interval's width.
    """
    members, means, paths = terms[..., 0], terms[..., 1], terms[..., 2:]
    if not request.quantiles:
        return means[None]
    quantiles, path_means = _quantiles(paths, request), paths.mean(axis=-1)
    floors = np.where(paths.min(axis=-1) < 0, -np.inf, 0)
    quantiles = moved(quantiles, path_means, (means - path_means) * (1 - 1 / members), floors)
    return np.array([means, *np.where((paths % 1 == 0).all(axis=-1), quantiles.round(), quantiles)])


def _centred(terms: np.ndarray) -> np.ndarray:
    """The paths, centred as in `_estimates`, and NaN at a step that has no member."""
    members, means, paths = np.split(terms, [1, 2], axis=-1)
    return paths + (means - paths.mean(axis=-1, keepdims=True)) * quotient(members - 1, members)


def _quantiles(paths: np.ndarray, request: Request) -> np.ndarray:
    """The paths stand at the middles of equal shares, which are Hazen's positions."""
    return np.quantile(paths, list(request.quantiles.values()), -1, method="hazen")


def forecast_totals(
    fitted: Fitted,
    panel: Panel,
    origins: Origins,
    sums: Sequence[Sums],
    request: Request,
    paths: int,
    in_batches: bool = False,
) -> pd.DataFrame:
    """The table of the `sums`, with `forecast`, which is the mean, and the requested quantiles.

    A table `in_batches` has more members of its groups elsewhere, so those rows get a `SHARE`.
    """
    totals = [_Totals(of_target, replace(request, point="mean"), in_batches) for of_target in sums]
    for drawn in futures(fitted, panel, origins, paths if request.quantiles or sums[0].peak else 0):
        for of_target in totals:
            of_target.add(*drawn)
    return pd.concat(map(_Totals.table, totals), ignore_index=True)


def joined_shares(tables: Iterable[pd.DataFrame], request: Request) -> pd.DataFrame:
    """The groups' totals, from each batch's rows that have a `SHARE`."""
    whole: Any = None
    for table in tables:
        both = pd.concat([whole, table], ignore_index=True)
        names = list(both.loc[:, :"step"])
        amounts = both.groupby(names, sort=False, dropna=False).transform("sum")
        whole = both[names].drop_duplicates().join(amounts)
    values = _estimates(np.stack(whole.pop(SHARE)), request) + np.asarray(whole.get("observed", 0))
    return whole.assign(**replace(request, point="mean").columns(values))


def planned_sums(
    summing: Summing, panel: Panel, outputs: Sequence[Output], warnings: list[Notice]
) -> list[Sums]:
    """Each target's sums from the ends of the series; in groups, of those that end last."""
    ends = panel.ends[at_latest_end(panel)] if summing.by else panel.ends
    sums = [Sums(summing, panel, ends, outputs, target) for target in by_target(outputs)]
    warnings += unlabelled(panel, summing.by or ())
    for of_target in sums:
        warnings += _period_warnings(of_target)
    return sums


def _period_warnings(sums: Sums) -> Iterator[Notice]:
    """What a reader must know of the period that does not end, and of the one that has begun."""
    panel = sums.panel
    whose = f" of {quoted(sums.target)}" if len(panel.schema.targets) > 1 else ""
    if (unfinished := ~sums.whole & (sums.last > 0)).any():
        first, last = sums.first[unfinished][0], sums.last[unfinished][0]
        period = f"The period{whose} from {sums.time(unfinished.any(axis=1).argmax(), first)}"
        fault = f"does not end within the horizon. To cover it, fit with horizon={sums.last.max()}."
        if len(sums.steps) < sums.steps[-1]:
            fault = f"needs steps {max(first, 1)} to {last}: see horizon and gap."
        if not sums.whole.any():
            raise LagwiseError(f"{period} {fault}")
        yield Notice("period_left_out", f"{period} is left out, as it {fault}")
    if not (before := sums.before.max(axis=1)).any():
        return
    start = sums.time(before.argmax(), 1 - before.max())
    yield Notice(
        "period_begun",
        f"The period{whose} from {start} has begun. Its total includes what was observed, "
        "which the column 'observed' gives.",
    )
    oldest = sums.newest + 1 - before
    if (short := oldest < 0).any():
        late, _ = panel.around(sums.origins[short])
        if any(series.truncated for series in late.series):
            raise LagwiseError(
                f"The model keeps too little of the history for the period from {start}. Pass the "
                "history, as data.path (history= in Python)."
            )
        which = "Series {series} begin" if panel.schema.ids else "The history begins"
        yield Notice(
            "period_begun",
            f"{which} within that period. Nothing is counted for the time before.",
            [series.id for series in late.series],
        )
    begun, missing = sums.begun(sums.origins), sums.amounts(sums.origins)[1]
    if gaps := int(missing[begun >= oldest.clip(0)[:, None]].sum()):
        yield Notice(
            "period_begun",
            "In that period, estimates stand in for {gaps:missing value}. Wild ones count as such.",
            gaps=gaps,
        )
