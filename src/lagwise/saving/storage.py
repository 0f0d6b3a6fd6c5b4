"""The model file: what goes into it, and the checks on opening it. See docs/model-file.md."""

import hashlib
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import safetensors.numpy

import lagwise
from lagwise.data.encoding import encoded_columns
from lagwise.data.panel import Panel
from lagwise.data.time.merging import Rows
from lagwise.errors import LagwiseError
from lagwise.files import AnyPath, user_path
from lagwise.forecasting.fitted import Fitted
from lagwise.models.pretrained.weights import Weights, public_name
from lagwise.models.regressors import as_model
from lagwise.names import quoted
from lagwise.notices import Notice
from lagwise.records import records_in
from lagwise.runtime.compute import Compute
from lagwise.saving.migrations import MIGRATIONS
from lagwise.saving.serialisation import UnknownContent, from_tensors, require_known, to_tensors
from lagwise.settings.components import as_members, configured, unsavable

FORMAT = "lagwise"
FORMAT_VERSION = 5
# What `quoted` makes of a user's text. An apostrophe within a word opens no quotation.
QUOTATION = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")


def shareable_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without a cluster's address, and with a pretrained folder's name for its path.

    Both are private, and whoever opens a model file must not be sent to that cluster to refit.
    """
    trainer = replace(configured("trainer", settings["trainer"], Compute), ray=None)
    pretrained = settings["pretrained"] and public_name(settings["pretrained"])
    return {**settings, "trainer": trainer, "pretrained": pretrained}


def model_content(settings: Mapping[str, Any], fitted: Fitted, history: Panel) -> bytes:
    members = [as_model(one) for one in as_members(settings["members"])]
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
                if settings.get("pretrained") and (
                    weights := next(records_in(fitted, Weights), None)
                ):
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
    schema, series = history.schema, list(history.series)
    specs = [*encoded_columns(schema.of_table(0)), *filter(None, [schema.ignored_by])]
    roles = tuple(spec.role for spec in specs)
    for number, one in enumerate(series):
        if last := one.last_rows:
            like = Rows(last.ticks, last.values, roles, one.grid.dated, one.grid.zone, str)
            pooled = last.pooled(like, schema.placement, one.grid, schema.events)
            series[number] = replace(one, last_rows=pooled)
    return replace(history, series=series)


def _without_quotations(history: Panel) -> Panel:
    """Notes quote what was skipped, such as a footer that names its author. Used columns stay."""
    schema = history.schema
    columns = [name for spec in schema.channels for name in (spec.name, spec.source)]
    kept = {quoted(name) for name in (schema.time, *schema.ids, *columns)}
    notes = [
        Notice(
            note.kind, QUOTATION.sub(lambda found: found[0] if found[0] in kept else "'...'", note)
        )
        for note in history.notes
    ]
    return replace(history, notes=notes)


def _checksum(tensors: Mapping[str, np.ndarray], version: int) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        if version >= 3:
            digest.update(f"{name} {tensor.dtype.name} {list(tensor.shape)}\n".encode())
        digest.update(tensor.data)
    return digest.hexdigest()
