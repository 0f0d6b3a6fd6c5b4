"""A power of each window's values that evens out its changes, after Box and Cox (1964)."""

import numpy as np

from lagwise.runtime.compiling import compiled


def likely_power(values: np.ndarray, least: float) -> np.ndarray:
    """The mean of 1 and `least`, each weighed by its likelihood for a random walk with drift.

    From (windows, rows), with NaN before a series begins, to (windows, 1). It is 1 for a window
    that is not all positive.
    """
    power, plain = np.ones((len(values), 1)), _scatter(values)
    # A straight line has no scatter to even out.
    eligible = ~(values <= 0).any(axis=1) & (plain > 0)
    values, plain = values[eligible], plain[eligible]
    changed = np.isfinite(values[:, :-1])
    transformed = _scatter(values**least / least).clip(1e-300)
    # The Jacobian puts both likelihoods in the units of the plain values.
    jacobian = (least - 1) * np.log(values[:, 1:]).sum(axis=1, where=changed)
    log_odds = changed.sum(axis=1) * (np.log(plain) - np.log(transformed)) + jacobian
    # The logistic function, in a form that cannot overflow.
    probability = (1 + np.tanh(log_odds / 2)) / 2
    power[eligible, 0] -= (1 - least) * probability
    return power


def raised(values: np.ndarray, power: np.ndarray) -> np.ndarray:
    """It keeps the sign, so that a falling series may still cross zero."""
    if not len(rows := np.flatnonzero(power != 1)):
        return values
    values, own = values.copy(), values[..., rows, :]
    values[..., rows, :] = np.copysign(np.abs(own) ** power[rows], own)
    return values


@compiled
def _scatter(values: np.ndarray) -> np.ndarray:
    """The summed distance of each window's changes from their mean."""
    scatter = np.zeros(len(values))
    for window in range(len(values)):
        own, first = values[window], 0
        while first < len(own) and np.isnan(own[first]):
            first += 1
        for row in range(first + 1, len(own)):
            mean = (own[-1] - own[first]) / (len(own) - 1 - first)
            scatter[window] += abs(own[row] - own[row - 1] - mean)
    return scatter
