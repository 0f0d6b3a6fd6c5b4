"""Runs any family of Chronos through `chronos-forecasting`, on windows that share nothing."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from lagwise.core.errors import LagwiseError, ignoring
from lagwise.core.progress import counting
from lagwise.core.threads import limited_threads, own_threads
from lagwise.models.pretrained.weights import Weights

VALUES_AT_ONCE = 16_384
# A forecast is asked for again by its explanation, so the newest of this many numbers are kept.
REMEMBERED_CELLS = 20_000_000
# The first family draws samples, and has no quantiles of its own.
DECILES = [n / 10 for n in range(1, 10)]


class Window(NamedTuple):
    """The oldest values first, with NaN in gaps. `future` has the first of the `past` columns.

    Attributes:
        target: (rows,).
        past: (columns, rows).
        future: (known columns, steps).
    """

    target: np.ndarray
    past: np.ndarray
    future: np.ndarray


class Chronos:
    """A loaded model. It gives the quantiles at `probabilities`, from `rows` values at most."""

    def __init__(self, weights: Weights) -> None:
        folder = weights.folder()
        import torch
        from chronos import BaseChronosPipeline
        from transformers.utils import logging

        shows_bars = logging.is_progress_bar_enabled()
        logging.disable_progress_bar()
        try:
            self._pipeline = BaseChronosPipeline.from_pretrained(
                str(folder),
                dtype=torch.float32,
                local_files_only=True,
                use_safetensors=True,
                trust_remote_code=False,
            )
        except Exception as error:  # A damaged config or file fails in arbitrary ways.
            raise LagwiseError(
                f"Cannot load the pretrained model {weights.name}: {error}"
            ) from error
        finally:
            if shows_bars:
                logging.enable_progress_bar()
        self._samples = not hasattr(self._pipeline, "quantiles")
        self.probabilities = DECILES if self._samples else list(self._pipeline.quantiles)
        self.rows = int(self._pipeline.model_context_length)
        # The families that can learn across series are those that read other columns.
        self.reads_columns = "cross_learning" in signature(self._pipeline.predict).parameters
        self._remembered, self._lock = OrderedDict[bytes, np.ndarray](), threading.Lock()

    def quantiles(self, windows: Sequence[Window], steps: int) -> np.ndarray:
        """As (windows, steps, probabilities)."""
        keys = [_key(window, steps) for window in windows]
        with self._lock, own_threads() as threads, limited_threads(threads):
            new = {k: w for k, w in zip(keys, windows, strict=True) if k not in self._remembered}
            for batch in counting(self._batches(new), "batches of the pretrained model"):
                found = self._run([new[key] for key in batch], steps)
                self._remembered.update(zip(batch, found, strict=True))
            result = np.array([self._remembered[key] for key in keys], dtype=float)
            while len(self._remembered) * steps * len(self.probabilities) > REMEMBERED_CELLS:
                self._remembered.popitem(last=False)
        return np.sort(result, axis=2)

    def _batches(self, windows: dict[bytes, Window]) -> list[list[bytes]]:
        """Of like length, to save padding. Samples are drawn for one window at a time."""
        batches: list[list[bytes]] = []
        for key in sorted(windows, key=lambda key: len(windows[key].target)):
            size = (len(windows[key].target) + 64) * (1 + len(windows[key].past))
            if not batches or self._samples or (len(batches[-1]) + 1) * size > VALUES_AT_ONCE:
                batches.append([])
            batches[-1].append(key)
        return batches

    def _run(self, windows: Sequence[Window], steps: int) -> list[np.ndarray]:
        import torch

        inputs: list[Any] = [torch.tensor(window.target, dtype=torch.float32) for window in windows]
        options = {}
        if self.reads_columns:
            # A forecast must not depend on which other series are forecast with it.
            options["cross_learning"] = False
            inputs = [
                {
                    "target": target,
                    "past_covariates": _named(past),
                    "future_covariates": _named(future),
                }
                for target, (_, past, future) in zip(inputs, windows, strict=True)
            ]
        # It warns of long horizons at each call. Validation has weighed it on those too.
        with torch.no_grad(), torch.random.fork_rng([]), ignoring(UserWarning, "chronos"):
            torch.manual_seed(0)
            found, _ = self._pipeline.predict_quantiles(
                inputs, steps, self.probabilities, **options
            )
        return [quantiles.reshape(steps, -1).numpy().copy() for quantiles in found]


load = lru_cache(maxsize=1)(Chronos)


def _named(columns: np.ndarray) -> dict[str, np.ndarray]:
    return {
        f"column {number:04}": column for number, column in enumerate(columns.astype(np.float32))
    }


def _key(window: Window, steps: int) -> bytes:
    digest = hashlib.blake2b(
        repr((steps, [array.shape for array in window])).encode(), digest_size=16
    )
    for values in window:
        digest.update(values.tobytes())
    return digest.digest()
