"""SISAL's backward elimination, on one task's Gram matrices."""

from dataclasses import dataclass

import numpy as np

from lagwise.selection import gram_kernels
from lagwise.selection.grams import Grams

WIDTHS = {"quantile": gram_kernels.QUANTILE, "std": gram_kernels.STD, "median": gram_kernels.MEDIAN}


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
    rows, count = np.maximum(grams.training_rows, 1), grams.resamples
    low = min(max(round(count * quantile), 1), count - 1)
    high = max(round(count * (1 - quantile)), low + 1)
    ranking, validation, training = gram_kernels.backward_path(
        grams.training, rows, grams.held_out, count, WIDTHS[width], (low - 1, high - 1)
    )
    validated = grams.held_out_rows > 0
    validation = validation[:, validated] / grams.held_out_rows[validated]
    training /= rows[:count]
    return Path(
        ranking,
        validation.sum(axis=1).clip(0) / max(validated.sum(), 1),
        training.mean(axis=1).clip(0),
        training.std(axis=1, ddof=1),
    )
