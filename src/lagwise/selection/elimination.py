"""SISAL's backward elimination, on one task's Gram matrices."""

from dataclasses import dataclass

import numpy as np

from lagwise.selection import gram_kernels
from lagwise.selection.grams import Grams

# All three are shares of a standardised column's sum of squares.
LEAST_PIVOT = 1e-9
RIDGE_IF_COLLINEAR = 1e-6
DUPLICATE_GAP = 1e-10


@dataclass(frozen=True, eq=False)
class Path:
    """The result of backward elimination.

    `ranking` lists the inputs in reverse order of removal. Entry n of each error array is for the
    model on the first n inputs of `ranking`.
    """

    ranking: np.ndarray
    validation_error: np.ndarray
    training_error: np.ndarray
    training_spread: np.ndarray


def eliminate(grams: Grams, width: str, quantile: float) -> Path:
    """Repeatedly drop the input with the least significant coefficient, until none is left."""
    rows = np.maximum(grams.training_rows, 1)
    solved = grams.training.copy()
    redundant: list[int] = []
    if not gram_kernels.solve(solved, LEAST_PIVOT * rows.max()):
        redundant = _constants_and_duplicates(grams)
        solved = grams.training.copy()
        inputs = np.arange(1, len(solved))
        solved[inputs, inputs] += RIDGE_IF_COLLINEAR * rows
        gram_kernels.solve(solved, 0.0)

    places = np.arange(len(solved))
    ranking = np.empty(len(solved) - 1, dtype=int)
    validation = np.empty((len(solved), len(grams.held_out_rows)))
    training = np.empty((len(solved), grams.resamples))
    for count in range(len(solved) - 1, -1, -1):
        validation[count] = gram_kernels.squared_errors(solved, grams.held_out, places[: count + 1])
        training[count] = solved[0, 0, : grams.resamples]
        if count == 0:
            break
        if redundant:
            weakest = int(np.flatnonzero(places[: count + 1] == redundant.pop())[0])
        else:
            coefficients = solved[1 : count + 1, 0, : grams.resamples]
            weakest = 1 + int(significance(coefficients, width, quantile).argmin())
        ranking[count - 1] = places[weakest] - 1
        gram_kernels.drop(solved, weakest, count + 1)
        places[weakest] = places[count]

    validated = grams.held_out_rows > 0
    validation = validation[:, validated] / grams.held_out_rows[validated]
    training /= rows[: grams.resamples]
    return Path(
        ranking,
        validation.sum(axis=1).clip(0) / max(validated.sum(), 1),
        training.mean(axis=1).clip(0),
        training.std(axis=1, ddof=1),
    )


def significance(coefficients: np.ndarray, width: str, quantile: float) -> np.ndarray:
    """Each input's |median| / spread, from `coefficients` of shape (inputs, resamples)."""
    ordered = np.sort(coefficients, axis=1)
    count = ordered.shape[1]
    median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    if width == "quantile":
        low = min(max(round(count * quantile), 1), count - 1)
        high = max(round(count * (1 - quantile)), low + 1)
        spread = ordered[:, high - 1] - ordered[:, low - 1]
    else:
        centre = median if width == "median" else ordered.mean(axis=1)
        spread = np.sqrt(((ordered - centre[:, None]) ** 2).sum(axis=1) / (count - 1))
    # In an exact fit the spread is rounding noise; the floor stops it inflating the ratio.
    return np.abs(median) / np.maximum(spread, 1e-9)


def _constants_and_duplicates(grams: Grams) -> list[int]:
    """Gram indices of inputs that are constant, or that repeat an earlier one up to scale."""
    gram = (grams.training[:, :, -1] + grams.held_out[:, :, -1])[1:, 1:]
    squares = gram.diagonal()
    constant = squares <= LEAST_PIVOT
    repeats = np.tril(gram**2 >= (1 - DUPLICATE_GAP) * np.outer(squares, squares), -1)
    return (1 + np.flatnonzero(constant | (repeats & ~constant).any(axis=1))).tolist()
