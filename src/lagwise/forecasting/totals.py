"""Joint futures, and the sums over steps and series whose quantiles they give.

A joint future puts each forecast's own quantiles in the order of the dependence's draws. That is
the reordering of Iman and Conover (1982), which leaves each margin exactly as it is.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage, counting
from lagwise.core.threads import in_threads
from lagwise.data.groups import unlabelled
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.forecasting import prediction
from lagwise.forecasting.dependence import MIN_PATHS, Scores, even_probabilities
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.hierarchy import moved
from lagwise.forecasting.prediction import at_latest_end
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing, Sums
from lagwise.forecasting.tables import forecast_table

VALUES_AT_ONCE = 4_000_000
PARTS_AT_ONCE = 4


def require_dependence(fitted: Fitted) -> None:
    fitted.require_intervals()
    if not fitted.dependence:
        raise LagwiseError(
            "This model is of an earlier release, which did not keep how its errors depend on each "
            "other. Fit it again for totals and joint futures."
        )


def futures(
    fitted: Fitted, panel: Panel, origins: Origins, paths: int, seed: int = 0
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """A few origins at a time: their means, and their futures as (origins, outputs, paths)."""
    targets = by_target(fitted.outputs)
    if paths:
        most = max(len(steps) for _, steps in targets.values())
        limits.require_within("A joint future", most, limits.MAX_JOINT_STEPS, "steps")
    scores = {
        name: Scores(fitted.dependence[name], panel, paths, seed) for name in targets if paths
    }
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
        for name, target_scores in scores.items():
            places = targets[name][0]
            columns = slice(places[0], places[-1] + 1)
            ranked = target_scores.at(origins[rows]).argsort(axis=-1)
            np.put_along_axis(
                values[:, columns], ranked, np.moveaxis(ordered, 0, -1)[:, columns], -1
            )
        return rows, means, values

    size = max(VALUES_AT_ONCE // (max(paths, 1) * len(fitted.outputs)), 1)
    parts = [slice(start, start + size) for start in range(0, len(origins), size)]
    # A pretrained model uses all cores itself.
    together = 1 if fitted.costly else PARTS_AT_ONCE
    for start in counting(range(0, len(parts), together), "parts"):
        yield from in_threads(drawn, parts[start : start + together])


def sample_table(fitted: Fitted, panel: Panel, paths: int, seed: int) -> pd.DataFrame:
    """A row for each series, output and path, from the ends of a `prepared` panel."""
    blank = np.zeros((len(panel.series), len(fitted.outputs)))
    rows = forecast_table(panel, panel.ends, fitted.outputs, {"path": blank, "value": blank})
    advice = "Ask for fewer paths or series, or use totals."
    limits.require_within("The sample", len(rows) * paths, limits.MAX_ROWS, "rows", advice)
    # A few paths are picked from many, or they would hold only the middle quantiles.
    parts = futures(fitted, panel, panel.ends, max(paths, MIN_PATHS), seed)
    values = np.concatenate([drawn[:, :, :paths].ravel() for _, _, drawn in parts])
    table = rows.loc[rows.index.repeat(paths)].reset_index(drop=True)
    return table.assign(path=np.tile(np.arange(paths), len(rows)), value=values)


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
        mean, paths = (self.sums.over_steps(array, part) for array in (means[:, :, None], values))
        terms = np.concatenate([np.ones_like(mean), mean, paths], axis=-1)
        for rows in self.sums.rows:
            for row, row_terms in zip(rows[part].tolist(), terms, strict=True):
                self.open[row] = self.open.get(row, 0) + row_terms
        ends = self.sums.last_member
        if done := [row for row in self.open if ends[row] < part.stop and not self.kept[row]]:
            terms = np.array([self.open.pop(row) for row in done])
            self.quantiles[:, done] = _quantiles(terms, self.probabilities)

    def shares(self) -> np.ndarray:
        """(rows, sums): the terms of those that were `kept`, and None for the others."""
        shares = np.full(self.quantiles.shape[1:], None)
        for row, terms in self.open.items():
            for place, sum_terms in enumerate(terms):
                shares[row, place] = sum_terms
        return shares


def _quantiles(terms: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """The paths' quantiles, centred on the sum of the forecasts' means where series are added.

    Rounding and bounds give each series' futures a slightly other mean. Over thousands of series
    that adds up to more than the interval's width.
    """
    members, means, paths = terms[..., 0], terms[..., 1], terms[..., 2:]
    if not len(probabilities):
        return np.empty((0, *means.shape))
    # The paths stand at the middles of equal shares, which are Hazen's positions.
    quantiles, path_means = (
        np.quantile(paths, probabilities, -1, method="hazen"),
        paths.mean(axis=-1),
    )
    floors = np.where(paths.min(axis=-1) < 0, -np.inf, 0)
    quantiles = moved(quantiles, path_means, (means - path_means) * (1 - 1 / members), floors)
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
    accumulators = [
        _Quantiles(target_sums, probabilities, target_sums.of_groups & in_batches)
        for target_sums in sums
    ]
    means = np.empty((len(origins), len(fitted.outputs)))
    for rows, part, values in futures(fitted, panel, origins, paths if probabilities else 0):
        means[rows] = part
        for accumulator in accumulators:
            places = targets[accumulator.sums.target][0]
            accumulator.add(rows, part[:, places], values[:, places])
    for accumulator in accumulators:
        mean = accumulator.sums.of(means[:, targets[accumulator.sums.target][0]])
        quantiles = accumulator.quantiles + accumulator.sums.over_series(accumulator.sums.observed)
        columns = request.columns(np.array([mean, *quantiles]))
        yield columns | ({SHARE: accumulator.shares()} if in_batches else {})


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


def predict_totals(
    fitted: Fitted,
    panel: Panel,
    origin: object,
    summing: Summing,
    request: Request,
    warnings: list[Notice],
    in_batches: bool = False,
) -> pd.DataFrame:
    require_dependence(fitted)
    recorded = prediction.cut(fitted, panel, origin, warnings, together=summing.by is not None)
    recorded = recorded if summing.by is None else recorded.only(at_latest_end(recorded))
    sums = planned_sums(summing, recorded, fitted.outputs, warnings)
    ready = prediction.shortened(fitted, prediction.checked(fitted, recorded, warnings))
    begin_stage("adding up")
    paths = fitted.dependence[panel.schema.targets[0]].paths
    columns = forecast_totals(fitted, ready, ready.ends, sums, request, paths, in_batches)
    tables = [target_sums.table(values) for target_sums, values in zip(sums, columns, strict=True)]
    return pd.concat(tables, ignore_index=True)


def planned_sums(
    summing: Summing,
    panel: Panel,
    outputs: Sequence[Output],
    warnings: list[Notice],
) -> list[Sums]:
    """Each target's sums from the ends of the series."""
    targets = by_target(outputs).items()
    sums = [Sums(summing, panel, panel.ends, target, steps) for target, (_, steps) in targets]
    warnings += unlabelled(panel, summing.by or ())
    warnings += [warning for target_sums in sums for warning in _of_periods(target_sums)]
    return sums


def _of_periods(sums: Sums) -> list[Notice]:
    """What a reader must know of the period that has begun, and of the one that does not end."""
    spans, panel, warnings = sums.spans, sums.panel, []
    whose = f" of {quoted(sums.target)}" if len(panel.schema.targets) > 1 else ""
    if (unfinished := ~spans.whole & (spans.last > 0)).any():
        origin, place = np.argwhere(unfinished)[0]
        period = f"The period{whose} from {_show(sums, origin, spans.first[origin, place])}"
        advice = f"To cover it, fit with horizon={spans.last[unfinished].max()}."
        if not spans.whole.any():
            raise LagwiseError(f"{period} does not end within the horizon. {advice}")
        warnings.append(
            Notice(
                "period_left_out",
                f"{period} is left out, as it does not end within the horizon. {advice}",
            )
        )
    if not (before := sums.rows_before.max(axis=1)).any():
        return warnings
    first = _show(sums, before.argmax(), 1 - before.max())
    warnings.append(
        Notice(
            "period_begun",
            f"The period{whose} from {first} has begun. Its total includes what was observed, "
            "which the column 'observed' gives.",
        )
    )
    channel, rows = panel.channel(sums.target), panel.newest(sums.target, sums.origins) + 1
    if (short := rows < before).any():
        if any(series.truncated for series in panel.only(short).series):
            raise LagwiseError(
                f"The model keeps too little of the history for the period from {first}. Pass the "
                "history, as data.path (history= in Python)."
            )
        which = "The history begins" if panel.schema.id is None else "Series {series} begin"
        warnings.append(
            Notice(
                "period_begun",
                f"{which} within that period. Nothing is counted for the time before.",
                panel.ids(short),
            )
        )
    recorded = sums.before(channel.observed)
    inside = np.arange(recorded.shape[1]) < np.minimum(rows, before)[:, None]
    if gaps := int((np.isnan(recorded) & inside).sum()):
        warnings.append(
            Notice(
                "period_begun",
                "In that period, estimates stand in for {gaps:missing value}.",
                gaps=gaps,
            )
        )
    return warnings


def _show(sums: Sums, origin: int, step: int) -> str:
    series = sums.panel.series[origin]
    newest = int(sums.panel.newest(sums.target, sums.origins)[origin])
    return (series.channels[sums.target].grid or series.grid).show(newest + step)
