"""Writing files whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lagwise.errors import CannotWrite, LagwiseError

# What a process that is killed while it writes leaves behind.
LEFTOVERS = "." + "[0-9a-f]" * 12 + ".partial"
STANDARD_STREAM = "-"  # in place of a path: standard input or output


def user_path(path: str | os.PathLike) -> Path:
    """With `~` as the home folder, which a shell leaves as it is within `key=~/run`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on "~$book.xlsx"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk or an unwritable folder into a message."""
    try:
        yield
    except LagwiseError:
        raise
    except Exception as error:
        # Lightning's logger, for one, wraps the system's error in one of its own.
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        # Windows refuses to move or replace a file that is open.
        held = isinstance(cause, PermissionError) and path.is_file()
        advice = " If another program has it open, close it." if held else ""
        raise CannotWrite(f"Cannot write {path}: {cause.strerror or cause}.{advice}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` only once it is safely written."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(user_path(path)) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)
