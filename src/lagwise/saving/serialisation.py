"""Records as JSON and arrays, and back. See docs/model-file.md."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

# Their records are otherwise imported only by training.
import lagwise.forecasting.weighting
import lagwise.members.baselines
import lagwise.members.local
import lagwise.members.pretrained
import lagwise.models.networks.network  # noqa: F401
from lagwise.errors import LagwiseError
from lagwise.records import RECORD_TYPES, Record

TREE = "json"
# By tag, what takes the fields of a record in place of its class.
Readers = Mapping[str, Callable[..., Any]]


class UnknownContent(Exception):
    """The file is sound, but holds something that this release has no name for."""


def to_tensors(content: object) -> dict[str, np.ndarray]:
    encoder = _Encoder()
    tree = encoder.encode(content)
    tensors = {dtype: _packed(arrays) for dtype, arrays in encoder.arrays.items()}
    text = json.dumps(tree, separators=(",", ":"), allow_nan=False)
    return tensors | {TREE: np.frombuffer(text.encode(), dtype=np.uint8)}


def from_tensors(tensors: Mapping[str, np.ndarray], readers: Readers) -> Any:
    return _Decoder(tensors, readers).decode(json.loads(tensors[TREE].tobytes()))


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise UnknownContent(f"the {kind} {name!r}")


def _packed(arrays: Sequence[tuple[np.ndarray, list[Any]]]) -> np.ndarray:
    """Lay arrays end to end, and write each one's start into its node of the tree.

    One that repeats the end of another takes no room, so a table that many series share is held
    once, wherever each series begins in it.
    """
    backwards = [(array.tobytes()[::-1], array, node) for array, node in arrays]
    parts: list[np.ndarray] = []
    last, end = b"", 0
    # In this order, an array comes after those that end with it.
    for content, array, node in sorted(backwards, key=lambda item: item[0], reverse=True):
        if not (parts and last.startswith(content)):
            parts.append(array.ravel())
            last, end = content, end + array.size
        node[1] = end - array.size
    return np.concatenate(parts)


class _Encoder:
    """Arrays are gathered by type, as a model has thousands of small ones."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[tuple[np.ndarray, list[Any]]]] = defaultdict(list)
        self._numbers: dict[int, int] = {}

    def encode(self, value: object) -> Any:
        if isinstance(value, Record) and value.savable:
            return self._record(value)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | range):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return self._array(value)
        raise LagwiseError(
            f"A {type(value).__name__} cannot be saved. Make it a dataclass and a Record with a "
            "tag of its own."
        )

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        node = [array.dtype.name, None, list(array.shape)]
        self.arrays[array.dtype.name].append((array, node))
        return {"array": node}

    def _record(self, record: Any) -> dict[str, Any]:
        if id(record) in self._numbers:
            return {"same": self._numbers[id(record)]}
        saved = record.as_saved()
        values = {field.name: self.encode(getattr(saved, field.name)) for field in fields(saved)}
        self._numbers[id(record)] = len(self._numbers)
        return {"record": [record.tag, values]}


class _Decoder:
    def __init__(self, tensors: Mapping[str, np.ndarray], readers: Readers) -> None:
        self.readers = readers
        self.tensors = tensors
        self._records: list[Any] = []

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "record":
                return self._record(*content)
            case "same":
                return self._records[content]
            case "array":
                dtype, start, shape = content
                return self.tensors[dtype][start : start + math.prod(shape)].reshape(shape)
            case "tuple":
                return tuple(self.decode(content))
            case "dict":
                return {key: self.decode(item) for key, item in content.items()}
            case "float":
                return float(content)
        raise KeyError(kind)

    def _record(self, tag: str, values: dict[str, Any]) -> Any:
        build: Any = self.readers.get(tag)
        if build is None:
            require_known("record", [tag], RECORD_TYPES)
            build = RECORD_TYPES[tag]
            require_known(f"{tag} field", values, build.__dataclass_fields__)
        record = build(**{name: self.decode(item) for name, item in values.items()})
        self._records.append(record)
        return record
