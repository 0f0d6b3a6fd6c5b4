"""Resampling plans: which rows each resample trains and validates on.

A plan holds 2-D arrays with one line of row numbers for each resample. Short lines are padded with
the number of rows, an index one past the last row.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Folds:
    """K-fold cross-validation: each resample holds out one line and trains on all other rows.

    Each run of `count` lines is one repeat, which holds out every row once.
    """

    held_out: np.ndarray
    count: int


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Bootstrap resamples that share one validation set, the single line of `held_out`.

    The lines of `training` are drawn with replacement, except the last: the original training rows.
    """

    training: np.ndarray
    held_out: np.ndarray


def repeated_folds(rows: int, repeats: int, folds: int, seed: int) -> Folds:
    folds = min(folds, rows)
    size = -(-rows // folds)
    order = np.full((repeats, size * folds), rows)
    order[:, :rows] = np.arange(rows)
    np.random.default_rng(seed).permuted(order[:, :rows], axis=1, out=order[:, :rows])
    lines = order.reshape(repeats, size, folds).swapaxes(1, 2).reshape(-1, size)
    return Folds(np.ascontiguousarray(lines), folds)


def contiguous_blocks(rows: int, folds: int) -> Folds:
    blocks = np.array_split(np.arange(rows), min(folds, rows))
    lines = np.full((len(blocks), len(blocks[0])), rows)
    for line, block in zip(lines, blocks, strict=True):
        line[: len(block)] = block
    return Folds(lines, len(blocks))


def bootstrap_pairs(rows: int, repeats: int, validation: float, seed: int) -> Bootstrap:
    """Draw from the older rows, and validate on the newest `validation` share."""
    train = rows - min(max(round(validation * rows), 1), rows - 1)
    draws = np.random.default_rng(seed).integers(train, size=(repeats, train))
    return Bootstrap(np.vstack([draws, np.arange(train)]), np.arange(train, rows)[None])
