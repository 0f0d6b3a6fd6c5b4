"""The model file: what goes into it, its encoding, and its checks. See docs/model-file.md."""

import hashlib
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import safetensors.numpy

import lagwise

# Their records are otherwise imported only by training.
import lagwise.ensemble.baselines
import lagwise.ensemble.pretrained
import lagwise.models.networks.network
from lagwise.app.migrations import MIGRATIONS
from lagwise.core.errors import LagwiseError
from lagwise.core.files import AnyPath, user_path
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.core.parallel import Compute
from lagwise.core.records import RECORD_TYPES, Record, records_in
from lagwise.data.columns import encoded_columns
from lagwise.data.panel import Panel
from lagwise.data.rows import Rows
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.plan import unsavable
from lagwise.models.chronos import Weights, public_name
from lagwise.models.regressors import as_model
from lagwise.settings import as_components, configured

FORMAT = "lagwise"
FORMAT_VERSION = 5
# What `quoted` makes of a user's text. An apostrophe within a word opens no quotation.
QUOTATION = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
TREE = "json"
# By tag, what takes the fields of a record in place of its class.
Readers = Mapping[str, Callable[..., Any]]


class UnknownContent(Exception):
    """The file is sound, but holds something that this release has no name for."""


def to_tensors(content: object) -> dict[str, np.ndarray]:
    """Arrays are gathered by type, as a model has thousands of small ones."""
    arrays: dict[str, list[tuple[np.ndarray, list[Any]]]] = defaultdict(list)
    numbers: dict[int, int] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        match value:
            case Record() if id(value) in numbers:
                return {"same": numbers[id(value)]}
            case Record(savable=True):
                saved: Any = value.as_saved()
                values = {field.name: encode(getattr(saved, field.name)) for field in fields(saved)}
                numbers[id(value)] = len(numbers)
                return {"record": [value.tag, values]}
            case float() if not math.isfinite(value):
                return {"float": repr(value)}
            case None | int() | float() | str():
                return value
            case list() | range():
                return list(map(encode, value))
            case tuple():
                return {"tuple": list(map(encode, value))}
            case Mapping():
                return {"dict": {key: encode(item) for key, item in value.items()}}
            case np.ndarray() if value.dtype.kind in "biuf":
                node = [value.dtype.name, None, value.shape]
                arrays[value.dtype.name].append((value, node))
                return {"array": node}
        raise LagwiseError(
            f"A {type(value).__name__} cannot be saved. Make it a dataclass and a Record with a "
            "tag of its own."
        )

    tree = encode(content)
    tensors = {dtype: _packed(of_type) for dtype, of_type in arrays.items()}
    text = json.dumps(tree, separators=(",", ":"), allow_nan=False)
    return tensors | {TREE: np.frombuffer(text.encode(), dtype=np.uint8)}


def from_tensors(tensors: Mapping[str, np.ndarray], readers: Readers) -> Any:
    records: list[Any] = []

    def decode(node: Any) -> Any:
        match node:
            case list():
                return list(map(decode, node))
            case {"record": [tag, values]}:
                return read_record(tag, values)
            case {"array": [dtype, start, shape]}:
                return tensors[dtype][start : start + math.prod(shape)].reshape(shape)
            case {"tuple": items}:
                return tuple(decode(items))
            case {"same": number}:
                return records[number]
            case {"dict": items}:
                return {key: decode(item) for key, item in items.items()}
            case {"float": text}:
                return float(text)
            case dict():
                raise KeyError(*node)
        return node

    def read_record(tag: str, values: dict[str, Any]) -> Any:
        build: Any = readers.get(tag)
        if build is None:
            require_known("record", [tag], RECORD_TYPES)
            build = RECORD_TYPES[tag]
            require_known(f"{tag} field", values, build.__dataclass_fields__)
        records.append(build(**{name: decode(item) for name, item in values.items()}))
        return records[-1]

    return decode(json.loads(tensors[TREE].tobytes()))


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


def shareable_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without a cluster's address, and with a pretrained folder's name for its path.

    Both are private, and whoever opens a model file must not be sent to that cluster to refit.
    """
    trainer = replace(configured("trainer", settings["trainer"], Compute), ray=None)
    pretrained = settings["pretrained"] and public_name(settings["pretrained"])
    return {**settings, "trainer": trainer, "pretrained": pretrained}


def model_content(settings: Mapping[str, Any], fitted: Fitted, history: Panel) -> bytes:
    members = [as_model(member) for member in as_components(settings["members"])]
    model = as_model(settings["model"])
    if reason := unsavable([model, *members]):
        raise LagwiseError(reason)
    settings = shareable_settings(settings) | {"model": model, "members": tuple(members)}
    state = {"fitted": fitted, "history": _pooled(_without_quotations(history))}
    tensors = to_tensors({"settings": settings, "state": state})
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "written_by": lagwise.__version__,
        "sha256": _checksum(tensors, FORMAT_VERSION),
    }
    return safetensors.numpy.save(tensors, metadata)


def load_model(
    path: str | os.PathLike, known_settings: Collection[str], pretrained: AnyPath | None = None
) -> tuple[dict[str, Any], Fitted, Panel]:
    """The settings, what was learned, and the end of the data.

    `pretrained` is a folder to look for its pretrained model in.
    """
    path = user_path(path)
    if not path.is_file():
        raise LagwiseError(f"There is no model file at {path}.")
    damaged = f"{path} is truncated, damaged, or not a lagwise model file"
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if metadata.get("format") != FORMAT:
                raise LagwiseError(f"{path} is not a lagwise model file.")
            version = int(metadata["format_version"])
            if version > FORMAT_VERSION:
                raise LagwiseError(
                    f"{path} has format version {version}, and this lagwise reads up to version "
                    f"{FORMAT_VERSION}. Upgrade lagwise."
                )
            tensors = {name: file.get_tensor(name) for name in names}
        if metadata["sha256"] != _checksum(tensors, version):
            raise LagwiseError(f"{damaged}: its checksum does not match.")
        readers = MIGRATIONS.get(version, {}) | {Weights.tag: partial(Weights.found, pretrained)}
        match from_tensors(tensors, readers):
            case {
                "settings": dict(settings),
                "state": {"fitted": Fitted() as fitted, "history": Panel() as history, **state},
                **parts,
            }:
                require_known("setting", settings, known_settings)
                require_known("part", map(str, parts | state), ())
                weights = settings.get("pretrained") and next(records_in(fitted, Weights), None)
                if weights:
                    settings["pretrained"] = weights.source
                return settings, fitted, history
        raise LagwiseError(f"{damaged}: it lacks the settings, the fitted model or its history.")
    except UnknownContent as content:
        raise LagwiseError(
            f"{path} holds {content}, which is unknown here. It was written by lagwise "
            f"{metadata.get('written_by')}, and this is {lagwise.__version__}. Upgrade lagwise or, "
            "for a component of your own, import the module that defines it."
        ) from None
    except LagwiseError:
        raise
    except OSError as error:
        raise LagwiseError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError) as error:
        raise LagwiseError(f"{damaged}.") from error


def _pooled(history: Panel) -> Panel:
    """Rows that are added up, such as orders, are not given away one by one."""
    schema, all_series = history.schema, list(history.series)
    specs = [*encoded_columns(schema.of_table(0)), *filter(None, [schema.ignored_by])]
    roles = tuple(spec.role for spec in specs)
    for number, series in enumerate(all_series):
        if last := series.last_rows:
            like = Rows(last.ticks, series.grid.dated, series.grid.zone, last.values, roles, str)
            pooled = last.pooled(like, schema.placement, series.grid, schema.events)
            all_series[number] = replace(series, last_rows=pooled)
    return replace(history, series=all_series)


def _without_quotations(history: Panel) -> Panel:
    """Notes quote what was skipped, such as a footer that names its author. Used columns stay."""
    schema = history.schema
    columns = [name for spec in schema.channels for name in (spec.name, spec.source)]
    kept = {quoted(name) for name in (schema.time, *schema.ids, *columns)}

    def hidden(found: re.Match[str]) -> str:
        return found[0] if found[0] in kept else "'...'"

    notes = [Notice(note.kind, QUOTATION.sub(hidden, note)) for note in history.notes]
    return replace(history, notes=notes)


def _checksum(tensors: Mapping[str, np.ndarray], version: int) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        if version >= 3:
            digest.update(f"{name} {tensor.dtype.name} {list(tensor.shape)}\n".encode())
        digest.update(tensor.data)
    return digest.hexdigest()
