"""By what factor the known columns multiply sparse demand. A count model calls that the exposure.

The members cannot say: they aim at the median, which is mostly 0.
"""

from dataclasses import replace

import numpy as np

from lagwise.core.limits import TINY
from lagwise.data.gaps import quotient
from lagwise.data.panel import Panel
from lagwise.features.response import SEASONS_FOR_CHANGES, Response, known_on_grid
from lagwise.forecasting.blend import Blend
from lagwise.forecasting.conditions import ConditionRules
from lagwise.forecasting.errors import posterior_mode

# An effect may last so many steps, as where a dip follows a promotion.
REACH = 4
# The standard deviation of an effect's logarithm, over a term's whole range, before any evidence.
PRIOR_EFFECT = 2.0
MIN_STANDARD_ERRORS = 3.0
# Trained among sparse series, the members miss much of the effect on counts of up to about 3 too.
# So where there is an exposure, a few zeros make an erratic series intermittent.
SMALL_COUNTS = ConditionRules(min_zero_share=0.01)


def learn_exposure(panel: Panel, target: str, season: int) -> Response | None:
    """A Poisson regression over all series, on the terms that have a clear effect, if any has.

    Each group of a few values at one time of the season has a level of its own. So no term is
    credited with a series' size, its trend or its season.
    """
    if not (known := known_on_grid(panel, [target])):
        return None
    positive = (name for name in known if panel.channel(name).range()[0] > 0)
    response = Response.of(panel, target, (target, *positive), season, REACH)
    owner, x, y = response.groups(panel, SEASONS_FOR_CHANGES)
    # Counted in units of a series' usual demand, values scatter no more than Poisson counts do.
    parts = panel.channel(target).parts
    units = quotient(*np.transpose([np.nansum([part**2, abs(part)], axis=1) for part in parts]))
    # Groups overlap, but no value is to count more than once.
    repeats = max(y.size / panel.lengths.sum(), 1)
    counts = np.fmax(y / units[owner, None], 0) / repeats
    ranges = np.abs(x).max(axis=(0, 1)).clip(TINY)
    x /= ranges

    def derivatives(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = np.exp(x @ weights) * np.isfinite(y)
        shares /= shares.sum(axis=1, keepdims=True).clip(TINY)
        expected = shares * counts.sum(axis=1, keepdims=True)
        return (
            (x - shares[:, None] @ x).reshape(y.size, -1),
            (counts - expected).ravel(),
            expected.ravel(),
        )

    kept = _clear_effects(*derivatives(0 * ranges))
    if not kept:
        return None
    x, ranges = x[..., kept], ranges[kept]
    precision = np.eye(len(kept)) / PRIOR_EFFECT**2
    weights = posterior_mode(derivatives, 0 * ranges, precision, 1e-3, longest_step=1) / ranges
    terms = tuple(response.terms[number] for number in kept)
    return replace(response, terms=terms, weights=tuple(weights.tolist()))


def unexposed_mean(blend: Blend, exposure: Response | None) -> np.ndarray:
    """The blend's mean if its members are not told the exposure's columns, so none counts twice."""
    if exposure is None:
        return blend.mean
    untold = [
        series.with_values({name: series.values(name) * np.nan for name, *_ in exposure.terms})
        for series in blend.panel.series
    ]
    forecasts = replace(blend, panel=Panel(blend.panel.schema, untold), made=None).forecasts
    # A user's member may give no forecast without them.
    return blend.average(np.where(np.isfinite(forecasts), forecasts, blend.forecasts))


def _clear_effects(x: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> list[int]:
    """The terms that backward elimination leaves, by the score test."""
    kept = list(range(len(x.T)))
    precision, gradient = x.T * curvature @ x + np.eye(len(kept)) / PRIOR_EFFECT**2, slope @ x
    while kept:
        covariance = np.linalg.inv(precision[kept][:, kept])
        scores = np.abs(covariance @ gradient[kept]) / np.sqrt(covariance.diagonal())
        if scores.min() > MIN_STANDARD_ERRORS:
            break
        del kept[scores.argmin()]
    return kept
