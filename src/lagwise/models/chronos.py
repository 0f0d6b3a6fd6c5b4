"""Pretrained models of the Chronos family (Ansari and others, 2024 and 2025).

Their files are found in a folder or on the Hugging Face hub, and checked. `chronos-forecasting`
then runs them, on windows that share nothing.
"""

import hashlib
import json
import os
import re
import threading
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lagwise.core.errors import LagwiseError, ignoring, missing_extra, warn
from lagwise.core.files import AnyPath, stamp, user_path, write_file
from lagwise.core.notices import Notice
from lagwise.core.progress import counting
from lagwise.core.records import Record
from lagwise.core.threads import limited_threads, own_threads

# Nothing else is downloaded or read: no code, and no pickle.
FILES = ("config.json", "model.safetensors")
HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# By these, a config can have transformers fetch code, or read another file of weights.
REDIRECTING = re.compile(
    r"auto_map|custom_|quantization_config|transformers_weights|_implementation"
)
BUILT_IN = (None, "eager", "sdpa")
NAME_THE_FOLDER = "Give its folder as pretrained=, to `lagwise forecast` or `Forecaster.load`."

VALUES_AT_ONCE = 16_384
# A forecast is asked for again by its explanation, so the newest of this many numbers are kept.
REMEMBERED_CELLS = 20_000_000
# The first family draws samples, and has no quantiles of its own.
DECILES = [n / 10 for n in range(1, 10)]


def require_source(given: object) -> str:
    """A folder's absolute path, or a name on the hub."""
    if not isinstance(given, str | os.PathLike) or not str(given):
        raise LagwiseError(
            f"pretrained is a name such as amazon/chronos-2, or a folder; got {given!r}."
        )
    _require_extra()
    if (folder := user_path(given)).is_dir():
        return str(folder.resolve())
    if not (isinstance(given, str) and HUB_NAME.fullmatch(given)):
        raise LagwiseError(
            f"pretrained: there is no folder {given}, and that is no name such as amazon/chronos-2."
        )
    return given


def public_name(source: AnyPath) -> str:
    """A name on the hub as it is, and a folder's without its path."""
    folder = user_path(source)
    on_hub = HUB_NAME.fullmatch(os.fspath(source)) and not folder.is_dir()
    return os.fspath(source) if on_hub else folder.resolve().name


@dataclass(frozen=True)
class Weights(Record, tag="pretrained.weights"):
    """What a model file holds of a pretrained model.

    Attributes:
        source: A folder's absolute path, or a name on the hub. A file has only the folder's name.
        revision: The hub's commit, so that later changes there do not matter.
        checksum: The SHA-256 of FILES.
    """

    source: str
    revision: str | None
    checksum: str

    @classmethod
    def of(cls, source: str) -> "Weights":
        local = Path(source).is_absolute()
        folder = Path(source) if local else _from_hub(source, None)
        return cls(source, None if local else folder.name, _checksum(folder))

    @classmethod
    def found(cls, folder: AnyPath | None, source: str, **fields: Any) -> "Weights":
        """Those of a model file: in this `folder`, or in the one that this machine knows of."""
        weights = cls(source, **fields)
        if folder is not None:
            return cls(str(user_path(folder).resolve()), None, weights.checksum)
        if not (weights.revision or Path(source).is_absolute()):
            with suppress(OSError, ImportError):
                return replace(weights, source=weights._pointer().read_text("utf-8"))
        return weights

    def as_saved(self) -> Self:
        """A folder's path says too much of its owner, so it stays on this machine."""
        if (
            self.revision is None
            and (folder := Path(self.source)).is_absolute()
            and folder.is_dir()
        ):
            try:
                write_file(self._pointer(), self.source)
            except (OSError, ImportError, LagwiseError) as error:
                text = f"The place of {self.name} could not be noted: {error} {NAME_THE_FOLDER}"
                warn([Notice("pretrained", text)])
        return replace(self, source=self.name)

    def _pointer(self) -> Path:
        """The file, in Hugging Face's cache, that holds the path of a folder of these weights."""
        from huggingface_hub import cached_assets_path

        return cached_assets_path("lagwise") / re.sub(r"\W", "", self.checksum)

    @property
    def name(self) -> str:
        return self.source if self.revision else Path(self.source).name

    def folder(self) -> Path:
        """Where these very weights are."""
        _require_extra()
        folder = _from_hub(self.source, self.revision) if self.revision else Path(self.source)
        if not folder.is_dir():
            raise LagwiseError(f"There is no pretrained model at {self.source}. {NAME_THE_FOLDER}")
        if _checksum(folder) != self.checksum:
            raise LagwiseError(
                f"The pretrained model at {self.source} is not the one that this forecaster was "
                "fitted with: its checksum differs. Put those files back, or fit again."
            )
        return folder


def _require_extra() -> None:
    if find_spec("chronos") is None:
        raise missing_extra("A pretrained model", "pretrained")


def _from_hub(name: str, revision: str | None) -> Path:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = [try_to_load_from_cache(name, file, revision=revision) for file in FILES]
    if all(isinstance(path, str) for path in cached):
        return Path(str(cached[0])).parent
    text = f"Downloading {name} from the Hugging Face hub, once. None of your data is sent."
    warn([Notice("pretrained", text)])
    try:
        folder = Path(hf_hub_download(name, FILES[0], revision=revision)).parent
        # Before the large file, and from the same commit.
        _require_chronos(folder, name)
        hf_hub_download(name, FILES[1], revision=folder.name)
    except LagwiseError:
        raise
    except Exception as error:  # Those of the hub's client share no narrower base.
        cause = next(filter(None, map(str.strip, str(error).splitlines())), type(error).__name__)
        raise LagwiseError(
            f"Cannot download {name}, and there is no folder of that name: {cause}"
        ) from error
    return folder


def _require_chronos(folder: Path, name: str) -> None:
    try:
        config = json.loads((folder / FILES[0]).read_bytes())
    except ValueError:
        config = None
    if not (isinstance(config, dict) and "chronos_config" in config):
        raise LagwiseError(f"{name} holds no Chronos model: see its {FILES[0]}.")
    if _redirects(config) or (folder / "adapter_config.json").exists():
        raise LagwiseError(
            f"{name} asks for code or weights beyond {FILES[1]}, which lagwise does not load."
        )


def _redirects(config: Any) -> bool:
    if not isinstance(config, dict):
        return False
    pairs = config.items()
    return any((REDIRECTING.search(k) and v not in BUILT_IN) or _redirects(v) for k, v in pairs)


def _checksum(folder: Path) -> str:
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise LagwiseError(
            f"There is no {missing[0]} in {folder}. A pretrained model is read from "
            f"{' and '.join(FILES)} alone."
        )
    _require_chronos(folder, str(folder))
    return _digest(folder, tuple(stamp(folder / name) for name in FILES))


@lru_cache
def _digest(folder: Path, state: tuple) -> str:
    """Cached until the files' `state` changes, as reading them takes a second."""
    digest = hashlib.sha256()
    for name in FILES:
        with (folder / name).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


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
        self._remembered: OrderedDict[bytes, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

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
    digest = hashlib.sha256(repr((steps, [array.shape for array in window])).encode())
    for values in window:
        digest.update(values.tobytes())
    return digest.digest()
