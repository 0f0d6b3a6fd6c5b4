"""Joint futures: each forecast's own quantiles, put in the order of the dependence's draws.

The reordering is that of Iman and Conover (1982). It leaves each margin exactly as it is.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lagwise.data import limits
from lagwise.data.panel import Origins, Panel, by_target
from lagwise.errors import LagwiseError
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.joint.dependence import Scores, even_probabilities
from lagwise.forecasting.request import NO_DISTRIBUTION, Request
from lagwise.forecasting.tables import forecast_table
from lagwise.runtime.progress import counting
from lagwise.runtime.threads import in_threads
from lagwise.thresholds import THRESHOLDS

VALUES_AT_ONCE = 4_000_000
PARTS_AT_ONCE = 4


def require_dependence(fitted: Fitted) -> None:
    if not all(model.intervals for model in fitted.ensembles.values()):
        raise LagwiseError(NO_DISTRIBUTION)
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
            means, moves = (own[rows] for own in reconciled)
            ordered = fitted.quantiles(panel, origins[rows], request, means, moves)
            means = means + moves
        else:
            both = fitted.unreconciled(panel, origins[rows], request)
            means, ordered = both[0], both[1:]
        values = np.empty((*means.shape, paths))
        for name, own in scores.items():
            places = targets[name][0]
            columns = slice(places[0], places[-1] + 1)
            ranked = own.at(origins[rows]).argsort(axis=-1)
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
    parts = futures(fitted, panel, panel.ends, max(paths, THRESHOLDS.paths[0]), seed)
    values = np.concatenate([own[:, :, :paths].ravel() for _, _, own in parts])
    table = rows.loc[rows.index.repeat(paths)].reset_index(drop=True)
    return table.assign(path=np.tile(np.arange(paths), len(rows)), value=values)
