"""Finds a pretrained model's files, in a folder or on the Hugging Face hub, and checks them."""

import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from lagwise.core.errors import LagwiseError, missing_extra, warn
from lagwise.core.files import AnyPath, stamp, user_path, write_file
from lagwise.core.records import Record

# Nothing else is downloaded or read: no code, and no pickle.
FILES = ("config.json", "model.safetensors")
HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# By these, a config can have transformers fetch code, or read another file of weights.
REDIRECTING = re.compile(
    r"auto_map|custom_|quantization_config|transformers_weights|_implementation"
)
BUILT_IN = (None, "eager", "sdpa")
NAME_THE_FOLDER = "Give its folder as pretrained=, to `lagwise forecast` or `Forecaster.load`."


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
        if weights.revision or Path(source).is_absolute():
            return weights
        with suppress(OSError, ImportError):
            return replace(weights, source=weights._pointer().read_text("utf-8"))
        return weights

    def as_saved(self) -> Self:
        """A folder's path says too much of its owner, so it stays on this machine."""
        if self.revision is None and Path(self.source).is_absolute() and Path(self.source).is_dir():
            try:
                write_file(self._pointer(), self.source)
            except (OSError, ImportError, LagwiseError) as error:
                warn([f"The place of {self.name} could not be noted: {error} {NAME_THE_FOLDER}"])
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
    warn([f"Downloading {name} from the Hugging Face hub, once. None of your data is sent."])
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


@lru_cache(maxsize=8)
def _digest(folder: Path, state: tuple) -> str:
    """Cached until the files' `state` changes, as reading them takes a second."""
    digest = hashlib.sha256()
    for name in FILES:
        with (folder / name).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
