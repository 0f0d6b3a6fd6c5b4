"""Writing files whole or not at all, and never over what a command reads."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lagwise.core.errors import CannotWrite, LagwiseError

# What a process that is killed while it writes leaves behind.
LEFTOVERS = "." + "[0-9a-f]" * 12 + ".partial"
STANDARD_STREAM = "-"  # in place of a path: standard input or output

STDIN, STDOUT = 0, 1

AnyPath = str | os.PathLike
# What a command reads or writes: pairs of an option's name and its path.
NamedPaths = Iterable[tuple[str, AnyPath]]


def user_path(path: AnyPath) -> Path:
    """With `~` as the home folder, which a shell leaves as it is within `key=~/run`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on "~$book.xlsx"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk or an unwritable folder into a message."""
    try:
        yield
    except OSError as error:
        # Windows refuses to move or replace a file that is open.
        held = isinstance(error, PermissionError) and path.is_file()
        advice = " If another program has it open, close it." if held else ""
        raise CannotWrite(f"Cannot write {path}: {error.strerror or error}.{advice}") from error


@contextmanager
def replacing(given: AnyPath, like: Path | None = None) -> Iterator[Path]:
    """Give a temporary path, whose content takes the place of a file only once it is whole.

    A link is followed, and a pipe or a device is written to. The file keeps its permissions. A new
    one gets those of the file that it is `like`.
    """
    with writing(path := user_path(given)):
        require_writable(given)
        if path.exists() and (not path.is_file() or _identity(path) == _identity(STDOUT)):
            with tempfile.TemporaryDirectory() as folder:
                yield (temporary := Path(folder, "content"))
                with temporary.open("rb") as content, path.open("ab") as stream:
                    shutil.copyfileobj(content, stream)
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".{secrets.token_hex(6)}.partial")
        earlier = next((file for file in (target, like) if file and file.is_file()), None)
        try:
            temporary.touch(0o600 if earlier else 0o666)
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            if earlier:
                _copy_permissions(earlier, temporary)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_file(path: AnyPath, content: str | bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def require_writable(given: AnyPath) -> None:
    path = user_path(given)
    if path.is_dir() or os.fspath(given).endswith(("/", os.sep, "/.")):
        raise CannotWrite(f"Cannot write {given}: that names a folder. Name a file in it.")
    # Renaming over it would work, but its owner has asked for it to be kept.
    if path.exists() and not os.access(path, os.W_OK):
        raise CannotWrite(f"Cannot write {given}: the file is read-only.")


def require_apart(inputs: NamedPaths, outputs: NamedPaths) -> None:
    """Refuse an output that is an input, lies in a folder that is one, or is another output."""
    taken, folders = dict[Hashable, str](), dict[Hashable, str]()
    for option, given in inputs:
        path, use = user_path(given), f"reads as {option}"
        taken[_identity(STDIN if given == STANDARD_STREAM else path)] = use
        if path.is_dir():
            taken |= dict.fromkeys(map(_identity, path.rglob("*")), use)
            folders[_identity(path)] = option
    for option, given in outputs:
        path = user_path(given)
        if given == STANDARD_STREAM:
            identity = _identity(STDOUT)
        else:
            with writing(path):
                require_writable(given)
            # A terminal and /dev/null have no content to lose.
            identity = object() if path.is_char_device() else _identity(path)
        if identity in taken:
            raise LagwiseError(
                f"{option} would write to {given}, which this command {taken[identity]}. "
                "Give it another name."
            )
        taken[identity] = f"also writes as {option}"
        place = Path(os.path.realpath(path))
        while given != STANDARD_STREAM and place.name and not is_hidden(place):
            place = place.parent
            if table := folders.get(_identity(place)):
                raise LagwiseError(
                    f"{option} would write {given} into the folder that {table} names, where it "
                    "would pass for a part of that table. Name a place outside it."
                )


def stamp(file: Path) -> tuple[int, ...] | None:
    """A value that changes with the file, even under a copy that keeps its size and its time."""
    with suppress(OSError):
        status = file.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def is_hidden(path: Path) -> bool:
    """As in Spark, a name that begins with . or _ is no part of the table in a folder."""
    return path.name.startswith((".", "_")) and "=" not in path.name


def _identity(file: Path | int) -> Hashable:
    """A key that is equal for any path or link to a file. A number is an open file's descriptor."""
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return file if isinstance(file, int) else os.path.normcase(os.path.realpath(file))
    # One terminal or socket serves as both standard streams.
    two_way = stat.S_ISCHR(status.st_mode) or stat.S_ISSOCK(status.st_mode)
    return file if two_way else (status.st_dev, status.st_ino)


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    # Only root may give a file away, and Windows has no chown.
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):
            os.chown(target, owner, status.st_gid)
    shutil.copystat(source, target)
    os.utime(target)
