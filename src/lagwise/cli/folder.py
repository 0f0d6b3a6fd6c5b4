"""The files in a run's folder, and the care of those that an earlier run left there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lagwise.errors import warn
from lagwise.files import LEFTOVERS, write_file, writing

CONFIG_FILE = "config.yaml"
# Written last: a run is finished if, and only if, its folder has this file.
METRICS_FILE = "metrics.json"
MODEL_FILE = "model.lagwise"
REPORT_FILE = "report.html"
CHECKPOINTS = "checkpoints"
EARLIER_RUN = "earlier_run"
EVENTS = "events.out.tfevents.*"


@contextmanager
def superseding(folder: Path, results: Sequence[str]) -> Iterator[None]:
    """Keep an earlier run's files apart until the new run is finished.

    A run that is stopped leaves them apart, so that they cannot pass for its own. A run that fails
    puts them back. The folder may be any of the user's, so only files of known names are touched.
    """
    names, earlier = (METRICS_FILE, *results, CONFIG_FILE, EVENTS), folder / EARLIER_RUN
    displaces = (folder / METRICS_FILE).exists()
    if displaces:
        _set_apart(folder, earlier, names)
    try:
        yield
    except BaseException as error:
        _discard(folder, [METRICS_FILE])
        if displaces and isinstance(error, Exception):
            _put_back(earlier, folder, names, cleared=_discard(folder, names))
        raise
    _discard(folder, [LEFTOVERS])
    _discard(earlier, names)
    _discard(folder / CHECKPOINTS, ["[0-9a-f]" * 20 + ".ckpt", LEFTOVERS])
    for emptied in (earlier, folder / CHECKPOINTS):
        with suppress(OSError):
            emptied.rmdir()


def _set_apart(folder: Path, earlier: Path, patterns: Sequence[str]) -> None:
    """All the files, or none."""
    with writing(earlier):
        earlier.mkdir(exist_ok=True)
    for path in _files(earlier, patterns):
        with writing(path):
            path.unlink()
    try:
        for path in _files(folder, patterns):
            with writing(path):
                path.replace(earlier / path.name)
    except BaseException:
        _put_back(earlier, folder, patterns)
        raise


def _put_back(earlier: Path, folder: Path, patterns: Sequence[str], cleared: bool = True) -> None:
    """Every file that can be moved. The scores come last, and only if they mark a whole run."""
    whole = cleared
    for path in _files(earlier, patterns[::-1]):
        try:
            if whole or path.name != METRICS_FILE:
                path.replace(folder / path.name)
        except OSError:
            whole = False
    if not whole:
        warn([f"Not all of the earlier run could be put back. The rest is in {earlier}."])
    with suppress(OSError):
        earlier.rmdir()


def _discard(folder: Path, patterns: Sequence[str]) -> bool:
    """Remove every file that can be removed, and return whether that was all."""
    for path in _files(folder, patterns):
        with suppress(OSError):
            path.unlink()
    return not _files(folder, patterns)


def _files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern) if path.is_file()]


def write_result(path: Path, text: str | None) -> None:
    """With no text, remove what an earlier run in the same folder left."""
    if text is None:
        with writing(path):
            path.unlink(missing_ok=True)
    else:
        write_file(path, text)
