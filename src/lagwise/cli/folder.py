"""The files in a run's folder, and the care of those that an earlier run left there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lagwise.files import LEFTOVERS, writing

CONFIG_FILE = "config.yaml"
# Written last: a run is finished if, and only if, its folder has this file.
METRICS_FILE = "metrics.json"
MODEL_FILE = "model.lagwise"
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
        with writing(earlier):
            earlier.mkdir(exist_ok=True)
            _remove(earlier, names)
            _move(folder, earlier, names)
    try:
        yield
    except BaseException as error:
        with suppress(OSError):
            _remove(folder, [METRICS_FILE])
            if displaces and isinstance(error, Exception):
                _remove(folder, names)
                _move(earlier, folder, names[::-1])
                earlier.rmdir()
        raise
    _discard(earlier, names)
    _discard(folder / CHECKPOINTS, ["[0-9a-f]" * 20 + ".ckpt", LEFTOVERS])
    with suppress(OSError):
        _remove(folder, [LEFTOVERS])


def _files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern) if path.is_file()]


def _move(source: Path, destination: Path, patterns: Sequence[str]) -> None:
    for path in _files(source, patterns):
        path.replace(destination / path.name)


def _remove(folder: Path, patterns: Sequence[str]) -> None:
    for path in _files(folder, patterns):
        path.unlink()


def _discard(folder: Path, patterns: Sequence[str]) -> None:
    with suppress(OSError):
        _remove(folder, patterns)
        folder.rmdir()
