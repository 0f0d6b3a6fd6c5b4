"""Totals from the end of each series, with all that their reader should be warned of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lagwise.data.groups import unlabelled
from lagwise.data.panel import Output, Panel, by_target
from lagwise.errors import LagwiseError
from lagwise.forecasting import prediction
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.joint.futures import require_dependence
from lagwise.forecasting.joint.sums import Summing, Sums
from lagwise.forecasting.joint.totals import forecast_totals
from lagwise.forecasting.origin import at_latest_end
from lagwise.forecasting.request import Request
from lagwise.names import quoted
from lagwise.notices import Notice
from lagwise.runtime.progress import begin_stage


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
    tables = [own.table(values) for own, values in zip(sums, columns, strict=True)]
    return pd.concat(tables, ignore_index=True)


def planned_sums(
    summing: Summing,
    panel: Panel,
    outputs: Sequence[Output],
    warnings: list[Notice],
) -> list[Sums]:
    """Each target's from the ends of the series."""
    targets = by_target(outputs).items()
    sums = [Sums(summing, panel, panel.ends, target, steps) for target, (_, steps) in targets]
    warnings += unlabelled(panel, summing.by or ())
    warnings += [warning for own in sums for warning in _of_periods(own)]
    return sums


def _of_periods(sums: Sums) -> list[Notice]:
    """What a reader must know of the period that has begun, and of the one that does not end."""
    spans, panel, warnings = sums.spans, sums.panel, []
    whose = f" of {quoted(sums.target)}" * (len(panel.schema.targets) > 1)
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
    first = _show(sums, origin := before.argmax(), 1 - before.max())
    warnings.append(
        Notice(
            "period_begun",
            f"The period{whose} from {first} has begun. Its total includes what was observed, "
            "which the column 'observed' gives.",
        )
    )
    channel, rows = panel.channel(sums.target), panel.newest(sums.target, sums.origins) + 1
    if (short := rows < before).any():
        if any(one.truncated for one in panel.only(short).series):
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
