"""The content of a path, an open file or standard input: unpacked, limited in size, and decoded."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import pickle
import re
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, TypeAlias, TypeGuard

import pyarrow as pa

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.files import STANDARD_STREAM, AnyPath, user_path
from lagwise.core.names import listing
from lagwise.io.parquet import read_folder
from lagwise.io.reading import WESTERN, Facts, ReadOptions, refusing_damage

_BLOCK = 1 << 24  # bytes
ZIP_MARK = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh.1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

# A file's bytes, or the table in a folder.
Content: TypeAlias = bytes | pa.Table

_DETECTED = (
    "ascii", "utf-8", "utf-8-sig", WESTERN,
    "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be",
)  # fmt: skip


@dataclass(frozen=True)
class Loaded:
    """A file's content, kept since a stream can be read only once."""

    path: str  # empty if it has none
    shown: str  # what messages call it
    content: Content
    decoded: bool = False  # it came as text, and is UTF-8 whatever the file was

    def checksum(self) -> str:
        return hashlib.sha256(pickle.dumps(self.content)).hexdigest()


File: TypeAlias = AnyPath | IO | Loaded


def is_file(table: object) -> TypeGuard[File]:
    return isinstance(table, AnyPath | Loaded) or callable(getattr(table, "read", None))


def load(file: File) -> Loaded:
    """An open file is read from where it stands, and left open."""
    if isinstance(file, Loaded):
        return file
    if file == STANDARD_STREAM:
        if sys.stdin is None or sys.stdin.isatty():
            raise LagwiseError("The path - means standard input: pipe a table into the command.")
        file, path, shown = getattr(sys.stdin, "buffer", sys.stdin), "", "Standard input"
    else:
        name = file if isinstance(file, AnyPath) else getattr(file, "name", "")
        path = os.fspath(name) if isinstance(name, AnyPath) else ""
        shown = path or "The open file"
    with refusing_damage(f"Cannot read {path or shown.lower()}"):
        if not isinstance(file, AnyPath):
            content, decoded = _from_open_file(file, shown), isinstance(file.read(0), str)
        elif user_path(path).is_dir():
            return Loaded(path, shown, read_folder(user_path(path)))
        else:
            content, decoded = _from_path(path), False
    with refusing_damage(f"Cannot unpack {shown}; it may be damaged or cut short"):
        return Loaded(path, shown, _unpacked(content, shown), decoded)


def _from_path(path: str) -> bytes:
    if "://" in path:
        raise LagwiseError(f"{path} is an address. Download the file, and give its path.")
    file = user_path(path)
    limits.require_within(path, file.stat().st_size, limits.MAX_FILE_BYTES, "bytes")
    with file.open("rb") as stream:
        return stream.read() if file.is_file() else _from_stream(stream, path)


def _from_open_file(file: IO, shown: str) -> bytes:
    try:
        if content := _from_stream(file, shown):
            return content
    except UnicodeDecodeError as error:
        raise LagwiseError(f"{shown} is not {error.encoding} text. Open it with 'rb'.") from None
    raise LagwiseError(f"{shown} is empty, or has been read to its end already.")


def _from_stream(stream: Any, shown: str) -> bytes:
    """Its size is known only at its end."""
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block.encode(errors="replace") if isinstance(block, str) else block)
        limits.require_within(f"{shown}, so far,", content.tell(), limits.MAX_FILE_BYTES, "bytes")
    return content.getvalue()


def _unpacked(content: bytes, shown: str) -> bytes:
    if content.startswith(ZIP_MARK):
        return _from_archive(content, shown)
    for mark, opener in _COMPRESSIONS.items():
        if re.match(mark, content):
            with opener(io.BytesIO(content)) as stream:
                return _from_stream(stream, shown)
    return content


def _from_archive(content: bytes, shown: str) -> bytes:
    """A workbook as it is, or the one file of any other zip archive."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(f"{shown}, unpacked,", size, limits.MAX_FILE_BYTES, "bytes")
        names = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return content
        if len(names) != 1:
            raise LagwiseError(
                f"{shown} should hold one table; it holds {listing(names) or 'none'}."
            )
        inner = archive.read(names[0])
    if inner.startswith(ZIP_MARK):
        raise LagwiseError(f"{shown} holds a workbook or another archive. Unpack it first.")
    return inner


def decode(content: bytes, options: ReadOptions, facts: Facts) -> str:
    """The text, with line feeds as its line ends.

    Code pages agree on digits, so a wrong one can only misspell names and categories.
    """
    import chardet

    if not (encoding := options.encoding):
        found = chardet.detect(
            content,
            max_bytes=len(content) + 1,
            include_encodings=_DETECTED,
            compat_names=False,
        )
        encoding = found["encoding"] or "utf-8"
        if encoding == WESTERN:
            encoding = options.code_page
            facts.note(
                f"The file is not Unicode, and was read as {encoding}: see data.encoding.",
                guess=True,
            )
    try:
        text = content.decode(encoding)
    except LookupError:
        raise LagwiseError(
            f"data.encoding must be a name such as utf-8 or cp1250; got {encoding!r}."
        ) from None
    except UnicodeError:
        raise LagwiseError(
            f"The file is not a table in {encoding} text, a workbook or Parquet. If it "
            "is other text, set data.encoding."
        ) from None
    text = re.sub(r"\r+\n?", "\n", text.replace("\r\n", "\n")) if "\r" in text else text
    text = re.sub(r"(?m)^```.*$", "", text) if "```" in text else text  # Markdown's fence
    return text.replace("\x00", "").replace("\ufeff", "").rstrip("\x1a")
