"""Fourier coefficients of each window, at the frequencies that are strongest in training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.features.base import Column, Window, Windows
from lagwise.features.windowed import WindowBlock, WindowFamily, read, window_column
from lagwise.sampling import sample

PARTS = ("amplitude", "cosine", "sine")
SPECTRUM_ROWS = 4_000
# A frequency with less than this share of the strongest one's power holds only rounding error.
NEGLIGIBLE_POWER = 1e-20


@dataclass(frozen=True, eq=False)
class FFTBlock(WindowBlock, tag="block.fft"):
    """For each column, its frequency in cycles per window and its index in `PARTS`."""

    cycles: np.ndarray
    parts: np.ndarray

    def _compute_window(self, window: Window, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
        cycles = self.cycles[keep]
        # Scale so that a unit sinusoid has amplitude 1. The Nyquist term is not doubled.
        scale = np.where(2 * cycles == window.length, 1, 2) / window.length
        wave = _spectrum(values)[:, cycles] * scale
        return np.choose(self.parts[keep], (np.abs(wave), wave.real, -wave.imag))


@dataclass(frozen=True, kw_only=True)
class FFT(WindowFamily, tag="features.fft"):
    """The amplitude, cosine and sine coefficients of each window at its dominant frequencies.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        frequencies: How many frequencies to keep: those with the most power in training.
    """

    frequencies: int = 4

    def check(self) -> None:
        super().check()
        self._require_integer("frequencies")

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> FFTBlock:
        chosen = self._choose(windows, shortest=2)
        self._limit_columns(
            len(PARTS) * sum(min(self.frequencies, window.length // 2) for window in chosen)
        )
        rows = sample(len(target), SPECTRUM_ROWS, seed)
        columns: list[Column] = []
        numbers = []
        for window in chosen:
            for cycles in self._strongest(read(values, window, rows)):
                period = window.length / cycles
                # At a period of two values the sine is always zero.
                for part, name in enumerate(PARTS[:2] if period == 2 else PARTS):
                    columns.append(window_column(f"{name} at period {period:.6g}", window))
                    numbers.append((cycles, part))
        return FFTBlock(
            tuple(columns), chosen, *np.array(numbers, dtype=np.int64).reshape(-1, 2).T.copy()
        )

    def _strongest(self, values: np.ndarray) -> np.ndarray:
        power = np.square(np.abs(_spectrum(values)[:, 1:])).sum(axis=0)
        strongest = np.argsort(-power, kind="stable")[: self.frequencies]
        return 1 + np.sort(strongest[power[strongest] > NEGLIGIBLE_POWER * power.max()])


def _spectrum(values: np.ndarray) -> np.ndarray:
    # Only frequency 0 depends on the offset, and removing it keeps the others precise.
    return np.fft.rfft(values - values[:, :1], axis=1)
